"""The reader, fuzzed: whatever the bytes, it gives the original or raises one of two errors."""

import io
import struct
from contextlib import suppress

import imagecodecs
import numpy as np
import pytest
import zstandard
from hypothesis import given, settings
from hypothesis import strategies as st

from edgenode.dicom.packing import container, image, jpegxl, packer
from edgenode.dicom.packing.container import Block, Codec, Entry
from edgenode.dicom.packing.raster import Arrangement, Raster
from edgenode.model.errors import Corrupt, NewerFormat
from tests.support import samples

UIDS = {"SOPInstanceUID": "1.2", "StudyInstanceUID": "1.3", "SeriesInstanceUID": "1.4"}
ORIGINAL = samples.dataset_bytes(samples.instance(rows=24, **UIDS))


@pytest.fixture(scope="module")
def good():
    target = io.BytesIO()
    packer.pack(io.BytesIO(ORIGINAL), target)
    assert [entry.codec for entry in container.read_table(target, None)] == [Codec.ZSTD, Codec.IMAGE]
    return target.getvalue()


def read(data, size=None):
    return container.open_packed(io.BytesIO(data), size or len(ORIGINAL)).read()


def holding(codec, payload, size):
    target = io.BytesIO()
    container.write(target, 1, [Block(Entry(codec, size, len(payload), 0), payload)])
    return target.getvalue()


def test_no_flipped_bit_gives_wrong_bytes(good):
    refused = 0
    for bit in range(8 * len(good)):
        damaged = bytearray(good)
        damaged[bit // 8] ^= 1 << bit % 8
        try:
            assert read(damaged) == ORIGINAL
        except (Corrupt, NewerFormat):
            refused += 1
    assert refused > 7 * len(good)


def test_every_truncation_is_refused(good):
    for length in range(len(good)):
        with pytest.raises(Corrupt):
            read(good[:length])


@settings(max_examples=5 * settings.default.max_examples)
@given(st.lists(st.tuples(st.floats(0, 1), st.binary(min_size=1, max_size=9)), min_size=1, max_size=4))
def test_no_overwritten_runs_give_wrong_bytes(good, edits):
    damaged = bytearray(good)
    for place, junk in edits:
        at = int(place * (len(good) - len(junk)))
        damaged[at : at + len(junk)] = junk
    with suppress(Corrupt, NewerFormat):
        assert read(damaged) == ORIGINAL


@given(st.sampled_from([Codec.ZSTD, Codec.IMAGE]), st.binary(min_size=1, max_size=64))
def test_junk_in_a_sound_table_is_refused(codec, payload):
    with pytest.raises(Corrupt):
        read(holding(codec, payload, 64), 64)


def test_a_newer_version_asks_for_an_upgrade(good):
    with pytest.raises(NewerFormat, match="Upgrade"):
        read(good[:4] + b"\2" + good[5:])


def test_another_size_than_the_catalog_states_is_refused(good):
    with pytest.raises(Corrupt, match="declares"):
        read(good, len(ORIGINAL) - 1)


def test_a_block_above_the_limit_is_refused():
    size = container.MAX_BLOCK_BYTES + 1
    with pytest.raises(Corrupt, match="table"):
        read(holding(Codec.ZSTD, zstandard.compress(bytes(size)), size), size)


@pytest.mark.parametrize("states_size", [True, False])
def test_compressed_bytes_cannot_outgrow_their_block(states_size):
    payload = zstandard.ZstdCompressor(write_content_size=states_size).compress(bytes(1 << 24))
    with pytest.raises(Corrupt, match="size"):
        read(holding(Codec.ZSTD, payload, 4096), 4096)


@pytest.mark.parametrize(
    "shape", [(1024, 64), (64, 64, 3), (64, 64, 2), (9, 64, 64)], ids=["tall", "colour", "alpha", "animated"]
)
def test_an_image_larger_than_its_block_never_reaches_the_decoder(monkeypatch, shape):
    payload = image.encode(bytes(4096), Raster("u1", Arrangement.GREY, 64), 1)
    prefix = payload[: 6 + struct.unpack_from("<H", payload, 4)[0]]
    larger = imagecodecs.jpegxl_encode(np.zeros(shape, "u1"), lossless=True, effort=2)
    monkeypatch.setattr(jpegxl.imagecodecs, "jpegxl_decode", lambda *_, **__: pytest.fail("it was decoded"))
    with pytest.raises(Corrupt, match="packed image"):
        read(holding(Codec.IMAGE, prefix + larger, 4096), 4096)


def test_blocks_before_the_damage_can_still_be_read(good):
    reader = container.open_packed(io.BytesIO(good[:-20] + bytes(20)), len(ORIGINAL))
    assert reader.read(200) == ORIGINAL[:200]
    with pytest.raises(Corrupt):
        reader.read()
