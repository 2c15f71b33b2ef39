import hashlib
import io
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydicom.data import get_testdata_file
from pydicom.uid import ExplicitVRBigEndian, ExplicitVRLittleEndian, ImplicitVRLittleEndian

from edgenode.dicom import part10
from edgenode.dicom.packing import container, image, packer
from edgenode.dicom.packing.container import Codec
from edgenode.dicom.packing.raster import SAMPLE_TYPES, Arrangement, Raster
from tests.support import samples

EFFORTS = st.sampled_from([packer.FAST, packer.THOROUGH])


def packed(data, effort=packer.THOROUGH, pool=None):
    target = io.BytesIO()
    result = packer.pack(io.BytesIO(data), target, effort, pool)
    assert result == (hashlib.sha256(data).hexdigest(), len(target.getvalue()))
    return target.getvalue()


def unpacked(data, size=None):
    return container.open_packed(io.BytesIO(data), size).read()


def codecs(data):
    return [entry.codec for entry in container.read_table(io.BytesIO(data), None)]


def data_set_of(name):
    with Path(get_testdata_file(name)).open("rb") as file:
        file.seek(part10.locate(file).offset)
        return file.read()


def scene(count, bits, style, seed):
    """Samples that are smooth enough to compress, spoilt in one of the ways that scanners have."""
    random = np.random.default_rng(seed)
    values = np.cumsum(random.integers(-2, 3, count))
    match style:
        case "junk in unused bits":
            values = values & 0x3F | random.integers(0, 4, count) << (bits - 2)
        case "padding":
            values[: count // 3] = -2000
        case "sparse":
            values *= 37
        case "extremes":
            values[::7], values[3::7] = 1 << (bits - 1), (1 << (bits - 1)) - 1
        case "noise":
            values = random.integers(0, 1 << bits, count)
        case "flat":
            values[:] = seed
    return values.astype(f"u{bits // 8}")


STYLES = st.sampled_from(["plain", "junk in unused bits", "padding", "sparse", "extremes", "noise", "flat"])


@given(
    sample_type=st.sampled_from(SAMPLE_TYPES),
    arrangement=st.sampled_from(Arrangement),
    rows=st.integers(1, 40),
    columns=st.integers(1, 40),
    style=STYLES,
    seed=st.integers(0, 1 << 16),
    effort=EFFORTS,
)
def test_an_image_block_gives_back_every_bit(sample_type, arrangement, rows, columns, style, seed, effort):
    raster = Raster(sample_type, arrangement, columns * (2 if arrangement is Arrangement.SUBSAMPLED else 1))
    width = np.dtype(sample_type).itemsize
    data = scene(rows * raster.row_bytes // width, 8 * width, style, seed).astype(sample_type).tobytes()
    assert image.decode(image.encode(data, raster, effort.image), len(data)) == data


@given(
    syntax=st.sampled_from([ExplicitVRLittleEndian, ImplicitVRLittleEndian, ExplicitVRBigEndian]),
    shape=st.tuples(st.integers(1, 3), st.integers(1, 33), st.integers(1, 33), st.sampled_from([1, 3, 4])),
    bits=st.sampled_from([8, 16, 32]),
    signed=st.booleans(),
    planar=st.booleans(),
    photometric=st.sampled_from(["MONOCHROME2", "RGB", "YBR_FULL_422"]),
    style=STYLES,
    surplus=st.integers(-40, 40),
    trailer=st.binary(max_size=12),
    effort=EFFORTS,
)
def test_an_instance_comes_back_exactly_even_if_its_header_lies(
    syntax, shape, bits, signed, planar, photometric, style, surplus, trailer, effort
):
    frames, rows, columns, channels = shape
    pixels = scene(max(1, int(np.prod(shape)) + surplus), bits, style, rows)
    dataset = samples.instance(
        rows=rows,
        columns=columns,
        frames=frames,
        syntax=syntax,
        SamplesPerPixel=channels,
        BitsAllocated=bits,
        PixelRepresentation=int(signed),
        PlanarConfiguration=int(planar),
        PhotometricInterpretation=photometric,
        PixelData=(pixels if syntax.is_little_endian else pixels.byteswap()).tobytes(),
    )
    data = samples.dataset_bytes(dataset) + trailer
    assert unpacked(packed(data, effort), len(data)) == data


@given(st.binary(max_size=300), st.integers(0, 1500))
def test_bytes_that_are_no_dicom_or_half_of_it_come_back(junk, cut):
    data = samples.dataset_bytes(samples.instance(SOPInstanceUID="1.2"))[:cut] + junk
    assert unpacked(packed(data), len(data)) == data


@pytest.mark.parametrize(
    ("name", "share_of_gzip"),
    [
        ("693_UNCR.dcm", 0.45),  # CT, signed, with padding
        ("MR-SIEMENS-DICOM-WithOverlays.dcm", 0.5),
        ("emri_small_big_endian.dcm", 0.72),
        ("US1_UNCR.dcm", 0.68),  # RGB, with burnt-in text
        ("gdcm-US-ALOKA-16_big.dcm", 0.7),  # 67 values spread over 16 bits
        ("color-pl.dcm", 0.65),
        ("SC_ybr_full_422_uncompressed.dcm", 1.1),
        ("693_J2KR.dcm", 1.01),
        ("image_dfl.dcm", 1.02),
        ("rtdose.dcm", 1.05),
    ],
)
def test_real_files_come_back_and_shrink(name, share_of_gzip):
    data = data_set_of(name)
    result = packed(data)
    assert unpacked(result, len(data)) == data
    assert len(result) <= share_of_gzip * len(zlib.compress(data, 6))


def test_noise_is_stored_as_it_is():
    data = samples.dataset_bytes(samples.instance(rows=128, noise=True))
    assert codecs(packed(data)) == [Codec.ZSTD, Codec.STORED]


def test_a_codec_that_loses_a_bit_is_not_trusted(monkeypatch):
    honest = image.encode
    monkeypatch.setattr(image, "encode", lambda data, *rest: honest(b"\xff" + data[1:], *rest))
    data = samples.dataset_bytes(samples.instance(rows=64))
    result = packed(data)
    assert Codec.IMAGE not in codecs(result)
    assert unpacked(result) == data


def test_large_frames_are_cut_into_strips_and_small_ones_share_a_block():
    large = samples.dataset_bytes(samples.instance(rows=1001, columns=1100))
    small = samples.dataset_bytes(samples.instance(rows=64, frames=40))
    assert codecs(packed(large, packer.FAST)) == [Codec.ZSTD] + [Codec.IMAGE] * 3
    assert codecs(packed(small, packer.FAST)) == [Codec.ZSTD] + [Codec.IMAGE] * 2


@pytest.fixture(scope="module")
def cine():
    data = samples.dataset_bytes(samples.instance(rows=400, frames=12))
    return data, packed(data, packer.FAST)


def test_a_pool_packs_to_the_same_bytes(cine):
    with ThreadPoolExecutor(3) as pool:
        assert packed(cine[0], packer.FAST, pool) == cine[1]


@given(st.lists(st.tuples(st.integers(0, 3_900_000), st.integers(0, 700_000)), max_size=3))
def test_the_reader_seeks(cine, reads):
    data, result = cine
    with container.open_packed(io.BytesIO(result), len(data)) as reader:
        assert reader.seek(0, io.SEEK_END) == len(data)
        for offset, count in reads:
            reader.seek(offset)
            assert reader.read(count) == data[offset : offset + count]


def test_the_head_can_be_left_open_for_the_link_and_closed_again(cine):
    def recoded(data, level):
        stream = io.BytesIO(data)
        return container.recode_head(stream, len(cine[0]), level) + stream.read()

    opened = recoded(cine[1], None)
    assert b"Quispe^Rosa" in opened
    assert unpacked(opened) == cine[0]
    assert recoded(opened, packer.FAST.plain) == cine[1]
