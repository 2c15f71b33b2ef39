"""A project that excludes heads goes by words, geometry and pixels."""

import numpy as np
import pydicom
import pytest

from edgenode.deid import profile
from edgenode.deid.instance import may_show_head
from edgenode.deid.pixels import heads, triage
from edgenode.deid.project import copier, ledger, projects
from edgenode.deid.withheld import Withheld
from tests.deid.copies import copy_bytes, copy_of, source_of
from tests.deid.drawing import real
from tests.deid.project.harness import ADMIN, new_local_node, store
from tests.support import samples, shared

pytestmark = pytest.mark.usefixtures("no_text_search", "with_ocr")
NO_HEADS = profile.Profile(exclude_heads=True)


def relabelled(dataset, part):
    for keyword in (
        "StudyDescription",
        "SeriesDescription",
        "ProtocolName",
        "PerformedProcedureStepDescription",
    ):
        dataset.pop(keyword, None)
    for element in [element for element in dataset if element.VR == "SQ"]:
        del dataset[element.tag]
    dataset.BodyPartExamined = part
    return dataset


def section(width, depth, level=0, **attributes):
    """An axial CT slice of an oval body, with its sizes in millimetres."""
    y, x = np.mgrid[-250:250:4, -250:250:4]
    pixels = np.where((2 * x / width) ** 2 + (2 * y / depth) ** 2 < 1, 1040, 0).astype("<u2")
    geometry = {
        "PixelSpacing": [4, 4],
        "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        "RescaleIntercept": -1000,
    }
    values = {"ImagePositionPatient": [0, 0, level], "StudyDescription": "", "BodyPartExamined": "CHEST"}
    return samples.instance(
        rows=125, PixelData=pixels.tobytes(), RescaleSlope=1, **geometry, **values | attributes
    )


@pytest.mark.parametrize(
    ("body_part", "description", "withheld"),
    [
        ("HEAD", "", True),
        ("", "TAC de cráneo", True),
        ("", "", True),
        ("CHEST", "Neck and chest", True),
        ("NECKCHESTABDPELV", "CT chest", True),
        ("ABDOMEN", "PET WB", True),
        ("CHEST", "КТ головного мозга", True),
        ("CHEST", "头颅CT平扫", True),
        ("CHEST", "თავის ტომოგრაფია", True),
        ("ABDOMEN", "Polytrauma", True),
        ("", "КТ грудной клетки", False),
        ("KNEE", "", False),
    ],
)
def test_the_header_must_name_another_part_in_words_that_are_understood(body_part, description, withheld):
    source = samples.instance(BodyPartExamined=body_part, StudyDescription=description)
    if withheld:
        with pytest.raises(Withheld, match=triage.HEAD):
            copy_bytes(source, NO_HEADS, mask=[(0, 0, 1, 1)])
    assert copy_of(source, NO_HEADS, approved=withheld).PixelData == source.PixelData


@pytest.mark.parametrize("label", ["CHEST", "KNEE"])
def test_a_head_is_known_by_its_pixels_under_a_wrong_label(label):
    assert may_show_head(source_of(relabelled(real("693_UNCR.dcm"), label)))


def test_real_trunks_and_a_limb_are_not_taken_for_heads():
    trunks = [real("MR-SIEMENS-DICOM-WithOverlays.dcm"), real("CT_small.dcm"), section(340, 240)]
    assert not any(may_show_head(source_of(relabelled(one, "ABDOMEN"))) for one in trunks)
    assert not may_show_head(source_of(section(120, 125, BodyPartExamined="KNEE")))


def test_real_scans_of_the_head_are_known_from_below_and_from_the_side():
    for path in shared.files("ct-head")[:20:4]:
        assert may_show_head(source_of(relabelled(pydicom.dcmread(path), "CHEST"))), path
    sideways = {path.name: path for path in shared.files("vendor-files")}
    head, hand = (source_of(sideways[name]) for name in ("cine-test.dcm", "IM-0001-0001.dcm"))
    assert (heads.by_pixels({}, head.image), heads.by_pixels({}, hand.image)) == (True, False)


@pytest.mark.parametrize(
    ("slices", "released"),
    [
        ([(340, 240, 0), (340, 240, 300)], 2),
        ([(340, 240, 0), (340, 240, 300), (150, 190, 450)], 0),
        ([(340, 240, 0), (340, 240, 1100)], 0),
    ],
)
def test_a_series_that_reaches_the_head_or_is_too_long_is_withheld_whole(tmp_path, slices, released):
    ids = {"StudyInstanceUID": samples.uid(), "SeriesInstanceUID": samples.uid()}
    with new_local_node(tmp_path) as local:
        projects.create(local, "lung", profile=NO_HEADS, by=ADMIN)
        store(local, [section(*one, **ids) for one in slices])
        copier.update(local, "lung")
        counts = ledger.counts(local, "lung")
        assert (counts.released, counts.withheld) == (released, len(slices) - released)
