"""What a copy must lose though it looks harmless, and what it must keep for analysis."""

import struct
import subprocess

import numpy as np
import pydicom
import pytest
from pydicom import Dataset, uid

from tests.deid.copies import copy_bytes, copy_of, errors_of, with_options
from tests.support import needs, samples, shared

DATED = {"StudyDate": "20250314", "PatientBirthDate": "19610702"}


def item(**values):
    dataset = Dataset()
    dataset.update(values)
    return dataset


@pytest.mark.parametrize(
    "spelling",
    [
        *("20250314", "14032025", "250314", "2025-03-14", "14/3/25", "3.14.2025", "v2_20250314101500"),
        *("14MAR2025", "March 14th", "14 de marzo de 2025", "14.III.2025", "Mar 2025", "1741946400"),
        *("02/07/1961", "2 juil. 1961", "2025年3月14日", "١٤/٠٣/٢٠٢٥"),
    ],
)
def test_a_date_of_the_header_leaves_kept_text_in_any_spelling(spelling):
    source = samples.instance(**DATED, SoftwareVersions=spelling, SeriesDescription=f"Axial {spelling}")
    copy = copy_of(source, with_options("modified-dates", keep=["SeriesDescription"]))
    assert (copy.SoftwareVersions, copy.get("SeriesDescription")) == ("REMOVED", None)


def test_a_date_leaves_numbers_and_other_numbers_stay():
    dated = {"SeriesNumber": 250314, "AcquisitionNumber": 20250314, "TriggerSamplePosition": 1741946400}
    plain = {"SliceLocation": "0.250314", "InstanceNumber": 250315, "SoftwareVersions": "3.14.2 (2019-03-14)"}
    source = samples.instance(**DATED, **dated, **plain)
    copy = copy_of(source)
    assert [copy[keyword].value for keyword in dated] == [None] * 3
    assert all(copy[keyword].value == source[keyword].value for keyword in plain)
    assert copy_of(source, with_options("full-dates")).AcquisitionNumber == 20250314


@pytest.mark.parametrize(
    ("text", "is_kept"),
    [
        ("Tuberculosis unlikely.", True),
        ("Pas de fracture.", True),
        ("?Pneumonia. Pneumothorax ruled out.", True),
        ("Tuberculosis hakuna.", False),
        ("Nodule? Marisol thinks otherwise.", False),
        ("Туберкулёз: tuberculosis нет", False),
        ("Left lung shown. Niet dus.", False),
    ],
)
def test_a_finding_is_kept_whole_or_dropped_whole(text, is_kept):
    content = [item(RelationshipType="CONTAINS", ValueType="TEXT", TextValue=text)]
    report = samples.instance(SOPClassUID=uid.BasicTextSRStorage, PixelData=None, ContentSequence=content)
    assert copy_of(report, "descriptive").ContentSequence[0].TextValue == (text if is_kept else "REMOVED")


def test_standard_structure_names_stay_and_others_stay_apart():
    standard = [
        "PTV_6000",
        "SpinalCord_PRV05",
        "OpticNrv_R",
        "GTVp",
        "CTVn2",
        "Lungs-GTV",
        "LN_Neck_II_L",
        "BODY",
    ]
    typed = ["PTV_Quispe", "MarisolBoost", "GTV_14_03_25", "PTV_250314", "J_O_H_N", "Liver (Okafor)"]
    rois = [item(ROINumber=n, ROIName=name) for n, name in enumerate(standard + typed)]
    source = samples.instance(
        SOPClassUID=uid.RTStructureSetStorage, PixelData=None, StructureSetROISequence=rois
    )
    names = [roi.ROIName for roi in copy_of(source, "descriptive").StructureSetROISequence]
    assert names[: len(standard)] == standard and len(set(names)) == len(rois)
    assert all(name[1:].isdigit() for name in names[len(standard) :])


def csa(**fields):
    parts = [b"SV10\4\3\2\1", struct.pack("<II", len(fields), 77)]
    for name, values in fields.items():
        texts = [f"{value}\0".encode() for value in values] + [b""] * (-len(values) % 6)
        parts.append(struct.pack("<64si4siii", name.encode(), len(values), b"FD", 4, len(texts), 77))
        parts += [struct.pack("<4i", len(t), len(t), 77, len(t)) + t + bytes(-len(t) % 4) for t in texts]
    return b"".join(parts)


def diffusion(vendor):
    """Four volumes of four oblique slices, with the diffusion where this vendor puts it."""
    common = {"StudyInstanceUID": samples.uid(), "SeriesInstanceUID": samples.uid(), "Modality": "MR"}
    common |= {"SOPClassUID": uid.MRImageStorage, "Manufacturer": vendor, "PatientPosition": "HFS"}
    common |= {"ImageOrientationPatient": [1, 0, 0, 0, 0.8, 0.6], "PixelSpacing": [2, 2], "SliceThickness": 5}
    common |= {"SpacingBetweenSlices": 5, "InPlanePhaseEncodingDirection": "COL", "RepetitionTime": 4000}
    is_mosaic, number = vendor == "SIEMENS", 0
    for b, way in ((0, (0, 0, 0)), (1000, (1, 0, 0)), (1000, (0, 0.6, -0.8)), (2000, (0.8, 0, 0.6))):
        for at in range(1 if is_mosaic else 4):
            number += 1
            kind = ["ORIGINAL", "PRIMARY", "DIFFUSION", "NONE"] + ["MOSAIC"] * is_mosaic
            one = samples.instance(
                **common, InstanceNumber=number, ImageType=kind, ImagePositionPatient=[0, -3 * at, 4 * at]
            )
            _add_diffusion(one, vendor, b, way)
            yield one


def _add_diffusion(one, vendor, b, way):
    if vendor == "SIEMENS":
        header = csa(
            NumberOfImagesInMosaic=[4],
            SliceNormalVector=[0, 0.6, -0.8],
            SliceMeasurementDuration=[20],
            B_value=[b],
            DiffusionGradientDirection=way if b else [],
            ImaComment=["Marisol"],
        )
        one.private_block(0x29, "SIEMENS CSA HEADER", create=True).add_new(0x10, "OB", header)
    elif vendor.startswith("GE"):
        one.private_block(0x43, "GEMS_PARM_01", create=True).add_new(0x39, "IS", [b, 8, 0, 0])
        for at, value in enumerate(way):
            one.private_block(0x19, "GEMS_ACQU_01", create=True).add_new(0xBB + at, "DS", value)
    elif vendor.startswith("Philips"):
        one.private_block(0x2001, "Philips Imaging DD 001", create=True).add_new(0x03, "FL", b)
        for at, value in ((0x0E, 0.25), (0xB0, way[0]), (0xB1, way[1]), (0xB2, way[2])):
            one.private_block(0x2005, "Philips MR Imaging DD 001", create=True).add_new(at, "FL", value)
    else:
        one.DiffusionBValue, one.ImageComments = b, "b={}({:.3f},{:.3f},{:.3f})".format(b, *way)


def converted(files, folder):
    """What dcm2niix makes of these files: geometry and scaling, the voxels, b-values, vectors."""
    (folder / "in").mkdir(parents=True)
    for number, data in enumerate(files):
        (folder / "in" / f"{number}.dcm").write_bytes(data)
    command = [needs.program("dcm2niix"), "-f", "out", "-b", "n", "-o", folder, folder / "in"]
    subprocess.run(command, check=True, capture_output=True)
    volume = (folder / "out.nii").read_bytes()
    tables = [np.loadtxt(path).tolist() for path in sorted(folder.glob("out.bv*"))]
    return volume[40:148], volume[252:328], volume[352:], *tables


@pytest.mark.parametrize("vendor", ["SIEMENS", "GE MEDICAL SYSTEMS", "Philips", "CANON_MEC"])
def test_dcm2niix_finds_the_same_geometry_and_diffusion_in_the_copies(vendor, tmp_path):
    originals = [samples.part10(one) for one in diffusion(vendor)]
    copies = [copy_bytes(one, "descriptive") for one in originals]
    before = converted(originals, tmp_path / "before")
    assert sorted(before[3]) == [0, 1000, 1000, 2000] and np.any(before[4])
    assert converted(copies, tmp_path / "after") == before
    assert not any(b"Marisol" in copy for copy in copies)
    assert errors_of(copies[-1], tmp_path) <= errors_of(originals[-1], tmp_path)


def test_a_real_scan_converts_to_the_same_volume(tmp_path):
    paths = [
        path for path in shared.files("mr-t1") if "Rows" in pydicom.dcmread(path, stop_before_pixels=True)
    ]
    paths = sorted(paths, key=lambda path: pydicom.dcmread(path, specific_tags=[0x200013]).InstanceNumber)[
        90:98
    ]
    before = converted([path.read_bytes() for path in paths], tmp_path / "before")
    assert converted([copy_bytes(path) for path in paths], tmp_path / "after") == before


@pytest.mark.parametrize("header", [b"", b"SV10" + bytes(9), csa(B_value=["Rosa"]), csa(B_value=[1])[:90]])
def test_a_broken_siemens_header_is_left_out(header):
    source = samples.instance()
    source.private_block(0x29, "SIEMENS CSA HEADER", create=True).add_new(0x10, "OB", header)
    assert not any(element.is_private for element in copy_of(source, "descriptive"))
