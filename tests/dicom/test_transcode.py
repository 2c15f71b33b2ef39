import io

import numpy as np
import pydicom
import pytest
from pydicom.encaps import encapsulate

from edgenode.dicom import part10
from edgenode.dicom.layout import Undecodable
from edgenode.dicom.syntaxes import DEFLATED, EXPLICIT, IMPLICIT
from edgenode.dicom.transcode import TARGETS, transcode
from tests.dicom.corpus import FILES
from tests.dicom.handmade import image_of, open_file
from tests.support import needs, samples

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DESCRIBING_PIXELS = ("PixelData", "PhotometricInterpretation", "LossyImageCompression")


def converted(source, target=None, changes=None):
    scanner, header = open_file(source)
    target = target or header.syntax
    pieces = transcode(scanner, header.syntax, header.json, target, changes or {})
    return part10.file_meta("1.2", "1.2", target) + b"".join(pieces)


def read(data):
    return pydicom.dcmread(io.BytesIO(samples.part10(data)))


def public_values(dataset, *apart):
    return [
        (element.tag, element.value)
        for element in dataset.iterall()
        if element.tag.element
        and element.VR != "SQ"
        and not element.is_private
        and element.keyword not in apart
    ]


def named(name):
    return {"00100010": {"vr": "PN", "Value": [{"Alphabetic": name}]}}


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize(
    "name",
    [
        *(
            "MR_small_bigendian",
            "MR_small_implicit",
            "image_dfl",
            "rtdose_expb",
            "emri_small_jpeg_2k_lossless",
        ),
        *(
            "SC_rgb_small_odd_jpeg",
            "SC_rgb_rle_2frame",
            "examples_jpeg2k",
            "JPGExtended",
            "test-SR",
            "rtplan",
        ),
    ],
)
def test_transcoding_keeps_every_value_and_pixel(name, target, tmp_path):
    path = FILES[f"{name}.dcm"]
    data = converted(path, target)
    before, after = read(path), read(data)
    assert public_values(after, *DESCRIBING_PIXELS) == public_values(before, *DESCRIBING_PIXELS)
    assert open_file(data)[1].problems == ()
    if "PixelData" in before:
        image = image_of(path)
        frames = [image.pixels(index) for index in range(image.layout.frames)]
        assert np.array_equal(after.pixel_array, np.squeeze(frames))
    (tmp_path / "out.dcm").write_bytes(data)
    needs.run_dcmtk("dcmdump", tmp_path / "out.dcm")


def test_a_decompressed_lossy_image_says_what_it_is():
    source = pydicom.dcmread(FILES["SC_rgb_dcmtk_+eb+cy+np.dcm"])
    del source.LossyImageCompression
    after = read(converted(source, EXPLICIT))
    assert (after.PhotometricInterpretation, after.LossyImageCompression) == ("RGB", "01")


def test_a_compressed_icon_is_decompressed_too():
    dataset, icon = samples.instance(), samples.instance(rows=4)
    plain = icon.PixelData
    for image in (dataset, icon):
        image.compress(pydicom.uid.RLELossless)
    dataset.IconImageSequence = [icon.group_dataset(0x0028)]
    dataset.IconImageSequence[0].add(icon["PixelData"])
    assert read(converted(dataset, IMPLICIT)).IconImageSequence[0].PixelData == plain


def test_a_bad_first_frame_fails_before_any_byte_is_given():
    dataset = samples.instance()
    dataset.compress(pydicom.uid.RLELossless)
    dataset.PixelData = encapsulate([b"no"])
    scanner, header = open_file(dataset)
    with pytest.raises(Undecodable):
        transcode(scanner, header.syntax, header.json, EXPLICIT, {})


def test_a_change_leaves_all_other_bytes_alone():
    dataset = samples.instance(PatientName="Old^Name")
    data = samples.dataset_bytes(converted(dataset, changes=named("New^Name")))
    assert data == samples.dataset_bytes(dataset).replace(b"Old^Name", b"New^Name")


@pytest.mark.parametrize("name", ["MR_small_bigendian", "MR_small_implicit", "MR_small_RLE", "image_dfl"])
def test_elements_are_added_replaced_and_removed_in_the_stored_syntax(name):
    changes = named("Núñez^Ana") | {"00100021": {"vr": "LO", "Value": ["odd"]}, "00080060": None}
    before, after = read(FILES[f"{name}.dcm"]), read(converted(FILES[f"{name}.dcm"], changes=changes))
    assert (after.PatientName, after.IssuerOfPatientID, after.get("Modality")) == ("Núñez^Ana", "odd", None)
    assert after.PixelData == before.PixelData
    assert list(after.keys()) == sorted(after.keys())


@pytest.mark.parametrize(("name", "charset"), [("Peña^Inés", "ISO_IR 100"), ("Иванова^Анна", "ISO_IR 192")])
@pytest.mark.parametrize("syntax", [EXPLICIT, IMPLICIT, DEFLATED])
def test_the_character_set_changes_only_if_it_must(name, charset, syntax):
    code = pydicom.Dataset()
    code.CodeMeaning = "Cráneo"
    dataset = samples.instance(
        syntax=pydicom.uid.UID(syntax),
        SpecificCharacterSet="ISO_IR 100",
        InstitutionName="Clínica",
        ProcedureCodeSequence=[code],
    )
    after = read(converted(dataset, changes=named(name)))
    assert (after.SpecificCharacterSet, after.PatientName) == (charset, name)
    assert (after.InstitutionName, after.ProcedureCodeSequence[0].CodeMeaning) == ("Clínica", "Cráneo")
