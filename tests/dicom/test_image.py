import contextlib
import zlib

import imagecodecs
import numpy as np
import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydicom.encaps import encapsulate

from edgenode.dicom import part10, render
from edgenode.dicom.layout import Undecodable
from edgenode.dicom.syntaxes import EXPLICIT
from edgenode.model.errors import BadDicom, NotFound
from tests.dicom.corpus import FILES
from tests.dicom.handmade import image_of
from tests.support import samples

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FRAMES = np.random.default_rng(1).integers(0, 4096, (3, 40, 40), dtype="u2")


def compressed(syntax, frames, options=None, **attributes):
    dataset = samples.instance(rows=40, frames=len(frames), **attributes)
    dataset.PixelData = encapsulate([bytes(frame) for frame in frames], **options or {})
    dataset["PixelData"].VR, dataset["PixelData"].is_undefined_length = "OB", True
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.JPEG2000
    return part10.file_meta(dataset.SOPClassUID, dataset.SOPInstanceUID, syntax) + samples.dataset_bytes(
        dataset
    )


@pytest.mark.parametrize(
    ("name", "twin"),
    [
        *((f"MR_small_{form}.dcm", "MR_small.dcm") for form in ("RLE", "bigendian", "implicit", "padded")),
        ("MR_small_jp2klossless.dcm", "MR_small.dcm"),
        ("emri_small_jpeg_ls_lossless.dcm", "emri_small.dcm"),
        ("SC_rgb_jpeg_gdcm.dcm", "SC_rgb.dcm"),
        ("SC_rgb_rle_32bit_2frame.dcm", "SC_rgb_32bit_2frame.dcm"),
        ("SC_rgb_small_odd_big_endian.dcm", "SC_rgb_small_odd.dcm"),
        ("OBXXXX1A_expb_2frame.dcm", "OBXXXX1A_2frame.dcm"),
        ("US1_J2KR.dcm", "US1_UNCR.dcm"),
        ("color-pl.dcm", "color-px.dcm"),
        ("liver_expb.dcm", "liver.dcm"),
        ("rtdose_expb.dcm", "rtdose.dcm"),
        *((name, name) for name in ("image_dfl.dcm", "SC_ybr_full_422_uncompressed.dcm")),
        ("J2K_pixelrep_mismatch.dcm", "J2K_pixelrep_mismatch.dcm"),
    ],
)
def test_a_frame_equals_pydicoms_reading_of_its_plain_twin(name, twin):
    image = image_of(FILES[name])
    last = image.layout.frames - 1
    expected = pydicom.pixels.pixel_array(pydicom.dcmread(FILES[twin]), index=last, raw=True)
    assert np.array_equal(image.pixels(last), expected)


@pytest.mark.parametrize(
    ("ending", "encode"),
    [
        ("4.70", lambda frame: imagecodecs.jpeg8_encode(frame, lossless=True, bitspersample=16)),
        ("4.80", imagecodecs.jpegls_encode),
        ("4.110", lambda frame: imagecodecs.jpegxl_encode(frame, lossless=True, effort=1)),
        ("4.201", lambda frame: imagecodecs.htj2k_encode(frame, reversible=True)),
        ("1.98", np.ndarray.tobytes),
        ("8.1", lambda frame: zlib.compress(frame.tobytes(), wbits=-15)),
    ],
)
def test_lossless_syntaxes_decode_exactly(ending, encode):
    image = image_of(compressed(f"1.2.840.10008.1.2.{ending}", [encode(frame) for frame in FRAMES]))
    assert b"".join(image.all_uncompressed()) == FRAMES.tobytes()


@pytest.mark.parametrize("table", [True, False])
def test_fragments_are_grouped_into_frames_with_or_without_an_offset_table(table):
    frames = [imagecodecs.jpegls_encode(frame) for frame in FRAMES]
    image = image_of(
        compressed(pydicom.uid.JPEGLSLossless, frames, {"fragments_per_frame": 3, "has_bot": table})
    )
    assert np.array_equal([image.pixels(index) for index in range(3)], FRAMES)


def test_unused_bits_are_cleared_and_the_sign_is_extended():
    words = np.array([0xF001, 0x0FFF, 0x8800, 0x07FF], "<u2").tobytes()
    for signed, expected in ((0, [1, 4095, 2048, 2047]), (1, [1, -1, -2048, 2047])):
        dataset = samples.instance(
            rows=2, PixelData=words, BitsStored=12, HighBit=11, PixelRepresentation=signed
        )
        assert image_of(dataset).pixels(0).ravel().tolist() == expected


def test_one_bit_frames_need_not_start_on_a_byte():
    bits = np.random.default_rng(2).integers(0, 2, (3, 3, 3), dtype="u1")
    data = np.packbits(bits, bitorder="little").tobytes()
    image = image_of(
        samples.instance(rows=3, frames=3, PixelData=data, BitsAllocated=1, BitsStored=1, HighBit=0)
    )
    assert np.array_equal([image.pixels(index) for index in range(3)], bits)
    assert b"".join(image.all_uncompressed()) == data


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (samples.instance(PixelData=None), "no pixel data"),
        (samples.instance(PixelData=b"short!"), "shorter"),
        (samples.instance(Rows=65535, Columns=65535), "MiB"),
        (samples.instance(BitsAllocated=12), "12 bits"),
        (compressed("1.2.840.10008.1.2.4.102", [b"film"]), "no decoder"),
        (compressed(pydicom.uid.JPEG2000, [b"rubbish!"]), "cannot be decoded"),
        (
            compressed(pydicom.uid.JPEGLSLossless, [imagecodecs.jpegls_encode(FRAMES[0, :9])]),
            "other dimensions",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_decoded_says_why(source, cause):
    with pytest.raises(Undecodable, match=cause):
        image_of(source).pixels(0)


def test_a_frame_past_the_last_is_not_found():
    with pytest.raises(NotFound, match="has 2"):
        image_of(samples.instance(frames=2, syntax=pydicom.uid.UID(EXPLICIT))).pixels(2)


_SMALL = [
    "MR_small_RLE",
    "MR_small_jp2klossless",
    "MR_small_jpeg_ls_lossless",
    "SC_rgb_jpeg_dcmtk",
    "SC_rgb_jpeg_gdcm",
]


@given(st.sampled_from(_SMALL), st.data())
def test_a_damaged_image_renders_or_is_refused_but_breaks_nothing(name, draw):
    data = bytearray(FILES[f"{name}.dcm"].read_bytes())
    pixels = data.index(b"\xe0\x7f\x10\0")
    for position in draw.draw(st.lists(st.integers(pixels - 200, pixels + 200), min_size=1, max_size=4)):
        data[position] = draw.draw(st.integers(0, 255))
    with contextlib.suppress(BadDicom):
        assert render.render(image_of(bytes(data))).mode in ("L", "RGB")


ORANGE = np.full((40, 40, 3), (230, 120, 20), "u1")
BYTES = {"BitsAllocated": 8, "BitsStored": 8, "HighBit": 7, "PixelRepresentation": 0}


@pytest.mark.parametrize("stated", ["RGB", "YBR_FULL", "YBR_FULL_422", "YBR_RCT", "MONOCHROME2"])
@pytest.mark.parametrize(
    ("syntax", "frame"),
    [
        (pydicom.uid.JPEGBaseline8Bit, imagecodecs.jpeg8_encode(ORANGE, 95, subsampling="422")),
        (pydicom.uid.JPEGBaseline8Bit, imagecodecs.jpeg8_encode(ORANGE, 95, outcolorspace="RGB")),
        (pydicom.uid.JPEG2000, imagecodecs.jpeg2k_encode(ORANGE, codecformat="J2K", mct=True)),
    ],
    ids=["JPEG in YCbCr", "JPEG in RGB", "JPEG 2000"],
)
def test_a_stream_has_its_own_colours_whatever_the_header_says(syntax, frame, stated):
    described = {"PhotometricInterpretation": stated, "SamplesPerPixel": 1 if "MONO" in stated else 3}
    image = image_of(compressed(syntax, [frame], **BYTES, **described))
    assert render.picture(image).getpixel((9, 9)) == pytest.approx((230, 120, 20), abs=3)


@pytest.mark.parametrize("fragments", [1, 2])
@pytest.mark.parametrize("order", [(0, 0, 0), (0, 2, 1), (1, 2, 2), (0, 1, 1)])
def test_a_wrong_offset_table_never_gives_another_frame(order, fragments):
    frames = [imagecodecs.jpegls_encode(frame) for frame in FRAMES]
    data = compressed(pydicom.uid.JPEGLSLossless, frames, {"fragments_per_frame": fragments})
    start = data.index(b"\xfe\xff\x00\xe0\x0c\0\0\0") + 8
    table = b"".join(data[start + 4 * number :][:4] for number in order)
    data = data[:start] + table + data[start + 12 :]
    assert np.array_equal([image_of(data).pixels(index) for index in range(3)], FRAMES)
    damaged = image_of(data.replace(bytes(frames[1][:60]), bytes(60)))
    for index in range(3):
        with contextlib.suppress(Undecodable):
            assert np.array_equal(damaged.pixels(index), FRAMES[index])
