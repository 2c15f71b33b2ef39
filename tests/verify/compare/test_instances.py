"""Comparing two copies of one instance."""

import copy

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydicom import Dataset, dcmread
from pydicom.data import get_testdata_file
from pydicom.uid import ExplicitVRBigEndian, ImplicitVRLittleEndian

from edgenode.model.errors import BadConfig
from edgenode.settings.verify import VerifySettings
from edgenode.verify.compare import instances
from edgenode.verify.compare.expected import compile_expected
from edgenode.verify.compare.findings import Pixel, Value
from tests.support import needs, samples

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def compare(tmp_path_factory):
    folder = tmp_path_factory.mktemp("copies")

    def compare(left, right, expected=()):
        files = folder / "left", folder / "right"
        for file, source in zip(files, (left, right), strict=True):
            file.write_bytes(samples.part10(source))
        return instances.compare(("A", "B"), files, compile_expected(expected))

    return compare


def twins(**options):
    original = samples.instance(**options)
    return original, copy.deepcopy(original)


def item(**attributes):
    dataset = Dataset()
    dataset.update(attributes)
    return dataset


@pytest.mark.parametrize("name", ["CT_small.dcm", "examples_rgb_color.dcm", "examples_overlay.dcm"])
@pytest.mark.parametrize(
    "tool",
    ["dcmconv +ti", "dcmconv +tb", "dcmconv +td", "dcmconv +g -e", "dcmcrle", "dcmcjpls", "dcmcjpeg +e1"],
)
def test_a_lossless_change_of_syntax_by_dcmtk_is_no_difference(compare, tmp_path, name, tool):
    original = get_testdata_file(name)
    needs.run_dcmtk(*tool.split(), original, tmp_path / "changed")
    assert samples.digest(tmp_path / "changed") != samples.digest(original)
    assert compare(original, tmp_path / "changed", VerifySettings().expected).differences == []


def test_lossy_compression_is_a_difference(compare, tmp_path):
    original = get_testdata_file("examples_rgb_color.dcm")
    needs.run_dcmtk("dcmcjpeg", "+eb", "+un", original, tmp_path / "lossy")
    found = compare(original, tmp_path / "lossy", VerifySettings().expected).differences
    assert "LossyImageCompression" in {finding.keyword for finding in found}
    assert found[-1].kind == "pixels"


def test_an_element_is_named_with_tag_vr_length_and_both_values(compare):
    left, right = twins(PatientName="Núñez^Eva")
    right.PatientName = "Nunez^Eve"
    (finding,) = compare(left, right).differences
    assert (finding.kind, finding.tag, finding.keyword) == ("element", "(0010,0010)", "PatientName")
    assert (finding.left, finding.right) == (Value("PN", 12, "Núñez^Eva"), Value("PN", 10, "Nunez^Eve"))


def test_nested_absent_retyped_and_bulk_elements_are_found(compare):
    left, right = twins(RequestAttributesSequence=[item(StudyID="1"), item(StudyID="2")])
    right.RequestAttributesSequence[1].StudyID = "3"
    right.ReferencedStudySequence = [item(StudyID="9")]
    left.ReferencedStudySequence = []
    del right.KVP
    right["StudyID"].VR = "LO"
    left.EncapsulatedDocument, right.EncapsulatedDocument = bytes(3 << 20), bytes((3 << 20) - 1) + b"\1"
    found = {finding.tag: finding for finding in compare(left, right).differences}
    assert list(found) == [
        "(0008,1110)",
        "(0018,0060)",
        "(0020,0010)",
        "(0040,0275)[1].(0020,0010)",
        "(0042,0011)",
    ]
    assert (found["(0018,0060)"].left.text, found["(0018,0060)"].right) == ("120", None)
    assert found["(0020,0010)"].detail == "the VR"


def test_another_spelling_of_the_same_value_is_no_difference(compare):
    left, right = twins(PatientName="Núñez^Eva", SliceThickness="1.50", PatientComments="")
    right.SpecificCharacterSet, right.PatientName, right.SliceThickness = "ISO_IR 100", "Núñez^Eva^^", "1.5"
    del right.PatientComments
    outcome = compare(left, right, ["SpecificCharacterSet"])
    assert (outcome.differences, outcome.expected) == ([], 1)


def test_the_same_bytes_under_another_character_set_are_another_name(compare):
    left, right = twins(SpecificCharacterSet="ISO_IR 100", PatientName=b"\xc8\xe2\xe0\xed")
    right.SpecificCharacterSet = "ISO_IR 144"
    assert [f.keyword for f in compare(left, right, ["SpecificCharacterSet"]).differences] == ["PatientName"]


def test_a_private_element_is_read_by_the_vr_that_either_copy_states(compare):
    left, right = twins()
    right.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian
    for dataset, number in ((left, 7), (right, 8)):
        block = dataset.private_block(0x0029, "SYNTHETIC", create=True)
        block.add_new(1, "US", number)
        block.add_new(2, "SQ", [item(StudyID="1")])
    (finding,) = compare(left, right).differences
    assert (finding.tag, finding.left.text, finding.right.text) == ("(0029,1001)", "7", "8")
    for entry in ("private", "(0029,xxxx)", "00291001"):
        assert compare(left, right, [entry]).differences == []


def test_an_expected_difference_that_names_nothing_is_refused():
    with pytest.raises(BadConfig, match="PatientNmae"):
        compile_expected(["PatientNmae"])


@given(st.integers(0, 2), st.integers(0, 7), st.integers(0, 4), st.booleans())
def test_one_changed_pixel_is_named_exactly(compare, frame, row, column, big_endian):
    left, right = twins(rows=8, columns=5, frames=3)
    pixels = left.pixel_array.copy()
    was = int(pixels[frame, row, column])
    pixels[frame, row, column] += 1
    if big_endian:
        right.file_meta.TransferSyntaxUID = ExplicitVRBigEndian
    right.PixelData = pixels.astype(">u2" if big_endian else "<u2").tobytes()
    (finding,) = compare(left, right).differences
    assert (finding.frame, finding.pixels) == (frame + 1, [Pixel(row, column, [was], [was + 1])])


def test_a_changed_pixel_is_found_under_compression(compare, tmp_path):
    original = get_testdata_file("examples_rgb_color.dcm")
    changed = dcmread(original)
    pixels = changed.pixel_array.copy()
    was = pixels[100, 200].tolist()
    pixels[100, 200] = np.array(was) ^ [0, 1, 0]
    changed.PixelData = pixels.tobytes()
    needs.run_dcmtk("dcmcjpls", *samples.write([changed], tmp_path), tmp_path / "packed")
    (finding,) = compare(original, tmp_path / "packed").differences
    assert finding.pixels == [Pixel(100, 200, was, pixels[100, 200].tolist())]


def test_pixels_that_cannot_be_decoded_are_compared_as_bytes(compare):
    left, right = twins(BitsAllocated=24)
    assert compare(left, right).differences == []
    right.PixelData = right.PixelData[:-1] + b"\xff"
    assert "cannot be decoded" in compare(left, right).differences[0].detail


def test_a_truncated_copy_is_never_called_equal(compare):
    whole = samples.part10(samples.instance())
    (finding,) = compare(whole, whole[:-20]).differences
    assert (finding.kind, finding.archive) == ("unchecked", "B")


@pytest.mark.parametrize(
    ("attributes", "keyword", "words"),
    [
        ({"Modality": None}, "Modality", "required"),
        ({"HighBit": None}, "HighBit", "required"),
        ({"StudyInstanceUID": "1.2.03"}, "StudyInstanceUID", "not a valid UI"),
        ({"StudyInstanceUID": "1.2.3", "SeriesInstanceUID": "1.2.3"}, "SeriesInstanceUID", "repeats"),
        ({"StudyDate": "20241331"}, "StudyDate", "not a valid DA"),
        ({"StudyID": "x" * 17}, "StudyID", "longer"),
        ({"RequestAttributesSequence": [item(StudyID="a\tb")]}, "StudyID", "not a valid SH"),
    ],
)
def test_a_breach_of_the_standard_is_told_but_is_no_difference(compare, attributes, keyword, words):
    outcome = compare(*twins(**attributes))
    (violation,) = outcome.violations
    assert (violation.keyword, violation.archive, outcome.differences) == (keyword, "", [])
    assert words in violation.detail


def test_a_wrong_vr_is_laid_to_the_archive_that_has_it(compare):
    left, right = twins()
    assert compare(left, right).violations == []
    right["StudyID"].VR = "LO"
    assert [(v.archive, v.keyword) for v in compare(left, right).violations] == [("B", "StudyID")]
