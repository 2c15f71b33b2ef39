import io
import json
from datetime import datetime
from functools import cache

import numpy as np
import pytest
from pydicom import dcmread
from pydicom.data import get_testdata_file
from pydicom.uid import JPEG2000

from edgenode.archive import reading_copies, retrieve
from edgenode.archive.local_node import LocalNode
from edgenode.clinical import reports
from edgenode.dicom import lossy, part10, syntaxes
from edgenode.dicom.header import read_header
from edgenode.dicom.scanner import Scanner
from edgenode.model.errors import NotHeld
from tests.support import harm, inside, samples, scans, wait
from tests.web.console.harness import serving
from tests.web.dicomweb.caller import AS_STORED, Caller, parts, path_of

RATIOS = {"CR": 10}


@cache
def chest():
    """A part of a real radiograph, of 15 bits."""
    return dcmread(get_testdata_file("RG1_UNCR.dcm")).pixel_array[600:1112, 600:1112]


def radiograph(pixels=None, **attributes):
    pixels = chest() if pixels is None else pixels
    given = {"Modality": "CR", "BitsStored": 15, "HighBit": 14, "PixelSpacing": [0.2, 0.2]} | attributes
    return samples.instance(rows=512, PixelData=pixels.tobytes(), **given)


def header_of(dataset):
    return read_header(io.BytesIO(samples.dataset_bytes(dataset)), syntaxes.EXPLICIT).json


@pytest.mark.parametrize(
    ("bits", "is_signed", "dtype"),
    [(15, 0, "<u2"), (12, 0, "<u2"), (12, 1, "<i2"), (16, 1, "<i2"), (8, 0, "u1")],
)
def test_another_decoder_gets_nearly_the_same_values_from_a_copy(bits, is_signed, dtype):
    pixels = (chest().astype(int) * 2**bits // 2**15 - (is_signed << bits - 1)).astype(dtype)
    depth = {"BitsAllocated": 8 * pixels.itemsize, "BitsStored": bits, "HighBit": bits - 1}
    original = radiograph(pixels, PixelRepresentation=is_signed, **depth)
    scanner = Scanner(io.BytesIO(samples.dataset_bytes(original)), syntaxes.EXPLICIT)
    data, ratio = lossy.copy_of(scanner, syntaxes.EXPLICIT, header_of(original), 10)
    copy = dcmread(
        io.BytesIO(part10.file_meta(original.SOPClassUID, original.SOPInstanceUID, JPEG2000) + data)
    )
    assert ratio == pytest.approx(10, 0.03) == pixels.nbytes / len(copy.PixelData)
    assert (copy.LossyImageCompression, copy.LossyImageCompressionRatio) == ("01", ratio)
    assert (copy.ImageType[0], copy.PixelSpacing, copy.BitsStored) == ("DERIVED", [0.2, 0.2], bits)
    error = copy.pixel_array.astype(int) - pixels
    assert abs(error.mean()) < 0.5 and error.std() < 0.03 * pixels.std() + 0.5


@pytest.fixture
def local(tmp_path):
    with LocalNode.create(tmp_path / "node", {"node": {"name": "clinic", "role": "clinic"}}) as local:
        yield local


def made(local, dataset):
    (stored,) = scans.ingested(local.archive, [dataset])
    local.archive.index.catch_up()
    instance = retrieve.by_digest(local.archive, stored.study, stored.digest)
    reading_copies.make(local.archive, instance, RATIOS, lambda: True)
    return instance, local.archive.index.transfer_order.reading_copies(stored.study)


@pytest.mark.parametrize(
    "attributes",
    [
        {"LossyImageCompression": "01"},
        {"LossyImageCompressionRatio": 8},
        {"LossyImageCompressionMethod": "ISO_10918_1"},
        {"Modality": "CT"},
        {"pixels": np.zeros((512, 512), "<u2")},
    ],
    ids=["flag", "ratio", "method", "modality", "packs well"],
)
def test_some_images_get_no_copy(local, attributes):
    assert made(local, radiograph(**attributes))[1] == []


def test_a_lossy_syntax_or_an_overlay_among_the_pixels_rules_a_copy_out():
    header = header_of(radiograph())
    assert lossy.uncompressed_bytes(header, syntaxes.EXPLICIT) == 512 * 512 * 2
    assert not lossy.uncompressed_bytes(header, syntaxes.JPEG_EXTENDED)
    assert not lossy.uncompressed_bytes(header | {"60000100": {"vr": "US", "Value": [16]}}, syntaxes.EXPLICIT)


def test_a_copy_is_erased_with_its_image_and_never_served_beside_it(local):
    instance, (copy,) = made(local, radiograph())
    assert local.archive.index.transfer_order.sheets_showing(instance.study, [instance.digest]) == {
        copy.digest
    }
    assert reading_copies.for_reading(local.archive, [instance]) == [instance]
    assert reading_copies.by_digest(local.archive, instance.study, copy.digest) == instance
    assert reading_copies.with_notice(local, instance.study, {"findings": "Clear."}) == {"findings": "Clear."}


def test_the_viewer_gets_a_copy_only_while_the_original_is_absent(tmp_path):
    with serving(tmp_path / "node") as console:
        archive, (instance, (copy,)) = console.archive, made(console.local, radiograph())
        client, path = console.client("radiologist"), f"/studies/{instance.study}"
        assert [one["digest"] for one in client.get(f"{path}/images").json()["images"]] == [instance.digest]
        harm.evict(archive, [(instance.study, instance.digest)])
        (listed,) = client.get(f"{path}/images").json()["images"]
        assert (listed["digest"], listed["source"], listed["held"]) == (instance.digest, copy.digest, True)
        frame = client.get(f"{path}/instances/{copy.digest}/frames/1").content
        info = json.loads(frame[4 : 4 + int.from_bytes(frame[:4], "little")])
        assert info["lossy"] and (info["rows"], info["scales"][0]["spacing"]) == (512, [0.2, 0.2])
        assert archive.index.objects.get(instance.study, instance.digest).demanded
        with pytest.raises(NotHeld), retrieve.opened(archive, instance):  # as for C-MOVE and research
            pass


def test_a_radiograph_is_read_from_its_copy_until_the_original_replaces_it(network):
    # Outside its bulk window, the clinic holds the original back for as long as the test needs.
    settings = {"packing": {"reading_copies": True}, "link": {"bulk_windows": [shut_window()]}}
    hub, clinic = network.node("hub", "regional"), network.node("clinic", settings=settings)
    inside.connect(clinic, hub)
    clinic.store(original := radiograph())
    wait.until(lambda: inside.report(hub)["instances"]["readable"], "the copy is at the hub")
    assert not inside.held(hub) and inside.link(clinic, "hub")["send"]["objects"]
    assert not hub.digests()

    caller = Caller(hub, hub.token("viewer"))
    reply = caller.get(path_of(original), AS_STORED)
    copy = dcmread(io.BytesIO(parts(reply)[0][1]))
    assert "JPEG 2000, 10:1" in reply.headers["Warning"] and copy.file_meta.TransferSyntaxUID == JPEG2000
    assert abs(copy.pixel_array.astype(int) - chest()).mean() < 100
    (metadata,) = json.loads(caller.get(path_of(original) + "/metadata", "application/dicom+json").content)
    assert (metadata["00282110"]["Value"], metadata["00282112"]["Value"]) == (["01"], [10])

    inside.wait_for(hub, [original])  # whoever reads a copy has asked for the original
    reply = caller.get(path_of(original), AS_STORED)
    assert "Warning" not in reply.headers and samples.dataset_bytes(original) in reply.content
    hub.cli("case", "sign", original.StudyInstanceUID, "--author", "Dr Ana Silva", "--impression", "Normal.")
    key = inside.key("clinic", [original])
    for node in (hub, clinic):
        with LocalNode(node.folder) as local:
            archive = local.archive
            (report,) = wait.until(lambda archive=archive: reports.reports_of(archive, archive.study(key)))
            assert "lossy copies (JPEG 2000, 10:1)" in report.sections["findings"]
            (copy,) = archive.index.transfer_order.reading_copies(key)
            wait.until(lambda archive=archive, copy=copy: not archive.blobs.present([copy.digest]))
            assert copy.digest not in {one.digest for one in archive.index.objects.absent(key)}
    assert not inside.link(clinic, "hub")["send"]["objects"]


def shut_window():
    hour = (datetime.now().hour + 12) % 24
    return f"{hour}:00-{hour}:30"
