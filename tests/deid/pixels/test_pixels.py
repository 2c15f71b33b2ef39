"""Triage, masks and compressed frames."""

import io
import struct
import tracemalloc
import zlib

import imagecodecs
import numpy as np
import pydicom
import pytest
from PIL import Image, ImageCms
from pydicom import uid
from pydicom.data import get_testdata_file
from pydicom.encaps import encapsulate

from edgenode.deid import profile
from edgenode.deid.instance import Recipe, Source, deidentify
from edgenode.deid.pixels import triage
from edgenode.deid.withheld import Withheld
from tests.deid.copies import KEY, copy_bytes, copy_of, source_of
from tests.support import samples

pytestmark = pytest.mark.usefixtures("no_text_search")


def real(name):
    return get_testdata_file(name, download=False)


def decoded(file):
    image = source_of(file).image
    return np.stack([image.pixels(index) for index in range(image.layout.frames)])


@pytest.mark.parametrize(
    ("attributes", "reason"),
    [
        (
            {"SOPClassUID": uid.UltrasoundMultiFrameImageStorage, "BurnedInAnnotation": "NO"},
            triage.ULTRASOUND,
        ),
        ({"Modality": "US"}, triage.ULTRASOUND),
        ({"SOPClassUID": uid.SecondaryCaptureImageStorage}, triage.CAPTURE),
        ({"ImageType": ["DERIVED", "SECONDARY", "SCREEN SAVE"]}, triage.SCREEN),
        ({"SeriesDescription": "Dose Report"}, triage.SCREEN),
        ({"SOPClassUID": uid.VLPhotographicImageStorage}, triage.PHOTOGRAPH),
        ({"ConversionType": "SD"}, triage.DOCUMENT),
        ({"SOPClassUID": uid.EncapsulatedPDFStorage}, triage.DOCUMENT),
        ({"SOPClassUID": uid.BasicVoiceAudioWaveformStorage}, triage.AUDIO),
        ({"BurnedInAnnotation": "YES"}, triage.MARKED),
        ({"RecognizableVisualFeatures": "YES"}, triage.FEATURES),
        ({"SOPClassUID": "1.3.12.2.1107.5.9.1"}, triage.UNKNOWN_CLASS),
        ({"SamplesPerPixel": 3}, triage.COLOUR),
    ],
)
def test_doubtful_objects_are_withheld_with_the_reason(attributes, reason):
    with pytest.raises(Withheld) as raised:
        copy_bytes(samples.instance(**attributes))
    assert (raised.value.reason, raised.value.reviewable) == (reason, True)


@pytest.mark.parametrize(
    "name",
    [
        "examples_ybr_color.dcm",
        "SC_rgb_rle_2frame.dcm",
        "SC_ybr_full_422_uncompressed.dcm",
        "color-pl.dcm",
        "OBXXXX1A_expb_2frame.dcm",
        "emri_small_jpeg_2k_lossless.dcm",
    ],
)
def test_a_mask_covers_every_frame_and_changes_no_other_pixel(name):
    original = pydicom.dcmread(real(name))
    copy = copy_of(real(name), mask=[(3, 2, 40, 20), (50, 50, 9, 9)])
    # pydicom's JPEG decoder may round differently from the one that the node uses.
    before = decoded(real(name)) if "examples" in name else original.pixel_array
    shape = (int(original.get("NumberOfFrames", 1)), original.Rows, original.Columns, -1)
    before, after = before.reshape(shape), copy.pixel_array.reshape(shape)
    hidden = np.zeros(shape[1:3], bool)
    hidden[2:22, 3:43] = hidden[50:59, 50:59] = True
    assert (after[:, ~hidden] == before[:, ~hidden]).all()
    assert len(np.unique(after[:, hidden])) == 1 < len(np.unique(before[:, hidden]))
    assert copy.BurnedInAnnotation == "NO"
    assert "113101" in [code.CodeValue for code in copy.DeidentificationMethodCodeSequence]


def test_an_overlay_in_unused_bits_and_bytes_after_the_last_frame_are_gone():
    source = samples.instance(BitsStored=12, HighBit=11)
    clean = source.PixelData
    source.PixelData = clean + b"Somebody"
    assert copy_of(source).PixelData == clean
    source.PixelData = (np.frombuffer(clean, "<u2") | 0x8000).tobytes()
    source.add_new(0x60000100, "US", 16)
    source.add_new(0x60000102, "US", 15)
    assert copy_of(source).PixelData == clean


def _with_comment(frame, kind):
    if kind in ("jpeg", "jpeg-ls"):
        at = -2 if kind == "jpeg" else frame.index(b"\xff\xf7")
        return frame[:at] + b"\xff\xfe\x00\x0aSomebody" + frame[at:]
    comment, tile = b"\xff\x64\x00\x0c\x00\x01Somebody", frame.index(b"\xff\x90\x00\x0a")
    if kind == "jp2":
        return frame + b"\0\0\0\x10xml Somebody"
    length = struct.pack(">L", int.from_bytes(frame[tile + 6 : tile + 10]) + len(comment))
    return (
        frame[:tile]
        + comment
        + frame[tile : tile + 6]
        + length
        + frame[tile + 10 : tile + 12]
        + comment
        + frame[tile + 12 :]
    )


@pytest.mark.parametrize(
    ("kind", "syntax", "encode"),
    [
        ("jpeg", uid.JPEGLosslessSV1, lambda a: imagecodecs.jpeg8_encode(a, lossless=True, bitspersample=16)),
        ("jpeg-ls", uid.JPEGLSLossless, imagecodecs.jpegls_encode),
        ("j2k", uid.JPEG2000Lossless, lambda a: imagecodecs.jpeg2k_encode(a, codecformat="j2k")),
        ("jp2", uid.JPEG2000Lossless, lambda a: imagecodecs.jpeg2k_encode(a, codecformat="jp2")),
    ],
)
def test_comments_leave_every_compressed_frame_and_the_pixels_stay(kind, syntax, encode):
    source = samples.instance(rows=64, frames=2)
    pixels = source.pixel_array
    source.PixelData = encapsulate([_with_comment(bytes(encode(frame)), kind) for frame in pixels])
    source.file_meta.TransferSyntaxUID, source["PixelData"].VR = syntax, "OB"
    copy = copy_bytes(source)
    assert b"Somebody" in samples.part10(source)
    assert b"Somebody" not in copy
    assert (decoded(copy) == pixels).all()
    assert pydicom.dcmread(io.BytesIO(copy)).file_meta.TransferSyntaxUID.is_compressed == (kind != "jp2")


def test_a_colour_profile_loses_its_text_and_still_works():
    icc = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    cleaned = copy_of(samples.instance(ICCProfile=icc)).ICCProfile
    assert [b"s\0R\0G\0B" in data for data in (icc, cleaned)] == [True, False]
    picture = Image.new("RGB", (1, 1), (200, 30, 90))
    assert (
        ImageCms.profileToProfile(picture, io.BytesIO(cleaned), io.BytesIO(icc)).tobytes()
        == picture.tobytes()
    )


def test_an_approved_document_is_released_unless_it_names_the_patient():
    def pdf(text):
        body = b"%PDF-1.4\n1 0 obj\nstream\n" + zlib.compress(b"BT (%s) Tj ET" % text) + b"\nendstream\n%%EOF"
        body += bytes(len(body) % 2)
        return samples.instance(
            SOPClassUID=uid.EncapsulatedPDFStorage, PixelData=None, EncapsulatedDocument=body
        )

    harmless = pdf(b"No acute findings")
    assert copy_of(harmless, mask=(), approved=True).EncapsulatedDocument == harmless.EncapsulatedDocument
    with pytest.raises(Withheld, match="EncapsulatedDocument"):
        copy_bytes(pdf(b"Report on Mrs Quispe"), mask=(), approved=True)


@pytest.mark.parametrize("mask", [None, [(0, 0, 9, 9)]])
def test_a_long_cine_needs_the_memory_of_a_few_frames(tmp_path, mask):
    path = tmp_path / "cine"
    path.write_bytes(samples.dataset_bytes(samples.instance(rows=256, frames=200)))
    with path.open("rb") as stream:
        tracemalloc.start()
        copy = deidentify(
            Source(stream, uid.ExplicitVRLittleEndian), Recipe(profile.load(), KEY, "clinic", mask=mask)
        )
        size = sum(map(len, copy.pieces))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert size > 200 * 256 * 256 * 2 > 5 * peak
