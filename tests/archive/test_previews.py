import io

import numpy as np
import pytest
from PIL import Image
from pydicom import dcmread
from pydicom.data import get_testdata_file

from edgenode.archive import packing, previews
from edgenode.archive.ingest import attach
from edgenode.archive.local_node import LocalNode
from edgenode.archive.preview_builder import add_previews
from edgenode.model import canonical
from tests.support import samples, scans


@pytest.fixture
def archive(tmp_path):
    with LocalNode.create(tmp_path / "node", {"node": {"name": "clinic", "role": "clinic"}}) as local:
        yield local.archive


def preview(archive, datasets, before=lambda study, digests: None):
    stored = scans.ingested(archive, datasets)
    study, digests = stored[0].study, [each.digest for each in stored]
    before(study, digests)
    add_previews(archive, study, [(d, datasets[0].file_meta.TransferSyntaxUID) for d in digests])
    return study, digests


def picture(archive, study, digest):
    return np.asarray(Image.open(io.BytesIO(previews.preview_of(archive, study, digest)))).astype(int)


@pytest.mark.parametrize(
    "source", [4, "US1_UNCR.dcm", "MR-SIEMENS-DICOM-WithOverlays.dcm", "RG3_J2KI.dcm", "eCT_Supplemental.dcm"]
)
def test_previews_cost_at_most_a_twentieth_of_the_packed_bytes(archive, source):
    datasets = scans.ct_series(source) if isinstance(source, int) else [dcmread(get_testdata_file(source))]
    study, digests = preview(archive, datasets)
    for digest in digests:
        packing.replace_raw_with_packed(archive, digest)
    (document,) = archive.documents(study, "preview")
    cost = document.objects[0].size + len(canonical.encode(document.as_json()))
    assert cost <= 0.05 * sum(archive.blobs.stored_bytes(digests).values())
    assert previews.previewed(archive, study, digests) == set(digests)


def test_each_instance_gets_its_own_tile_with_the_notice_below_it(archive):
    datasets = scans.ct_series(3)
    datasets[1].PhotometricInterpretation = "MONOCHROME1"
    study, digests = preview(archive, datasets)
    pictures = [picture(archive, study, digest) for digest in digests]
    assert [each[4, 4].mean() > 128 for each in pictures] == [False, True, False]
    banner = pictures[0][-20:]
    assert ((banner[..., 0] - banner[..., 2]) > 60).sum() > 300  # yellow letters


def test_a_preview_outlives_its_image_but_not_a_retraction(archive):
    study, digests = preview(archive, scans.ct_series(2))
    archive.blobs.delete(digests)
    archive.write_receipts([(study, digest) for digest in digests], "evicted")
    archive.write("retraction", study, {"action": "retract", "digests": digests[:1]})
    assert [previews.preview_of(archive, study, digest) is not None for digest in digests] == [False, True]
    sheet = archive.documents(study, "preview")[0].objects[0].digest
    assert archive.index.transfer_order.sheets_showing(study, digests[:1]) == {sheet}


def test_images_retracted_meanwhile_are_not_pictured(archive):
    def retract(study, digests):
        archive.write("retraction", study, {"action": "erase"})

    study, _ = preview(archive, scans.ct_series(1), retract)
    assert not archive.documents(study, "preview")


@pytest.mark.parametrize(
    "options", [{"rows": 16}, {"rows": 256, "PixelData": None}, {"PixelData": b"short!"}]
)
def test_what_is_tiny_or_no_image_gets_no_preview(archive, options):
    study, digests = preview(archive, [samples.instance(**options)])
    assert not archive.documents(study, "preview")
    assert previews.preview_of(archive, study, digests[0]) is None


@pytest.mark.parametrize("grid", [[1, 64, 64], [0, 0, 0], "wide"])
def test_a_malformed_preview_is_no_preview(archive, grid):
    (stored,) = scans.ingested(archive, [samples.instance()])
    fields = {"grid": grid, "tiles": [stored.digest[:16]]}
    attach(archive, "preview", stored.study, fields, io.BytesIO(b"<svg onload=alert(1)>"))
    assert previews.preview_of(archive, stored.study, stored.digest) is None
