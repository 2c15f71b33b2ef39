import asyncio
import random

import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st

from edgenode.dicom.packing.packer import FAST, THOROUGH
from edgenode.model.errors import BadCall
from edgenode.sync.objects import frames
from edgenode.sync.objects.frames import FrameWriter, Head
from edgenode.sync.objects.throughput import ThroughputEstimator

HEAD = Head("clinic:1.2.3", "a" * 64, size=1000)


def read(data, step=1 << 30):
    """Heads, and the bytes between them joined."""

    async def chunks():
        for start in range(0, len(data), step):
            yield data[start : start + step]

    async def items():
        found = []
        async for item in frames.records(chunks()):
            if isinstance(item, Head):
                found += [item, b""]
            else:
                found[-1:] = [b"".join([*found[-1:], item])]
        return found

    return asyncio.run(items())


BYTES = st.builds(lambda part, times: part * times, st.binary(max_size=20), st.integers(1, 30))


@given(st.lists(st.tuples(BYTES, BYTES, st.sampled_from([None, 1, 9])), max_size=4), st.integers(1, 300))
def test_a_stream_reads_back_however_it_is_cut_into_chunks(objects, step):
    writer, stream, expected = FrameWriter(), b"", []
    for opening, rest, level in objects:
        stream += writer.head(HEAD) + writer.opening(opening, 3) + frames.IDLE + writer.data(rest, level)
        expected += [HEAD, opening + rest]
    assert read(stream, step) == expected


def test_a_header_like_the_last_one_costs_only_its_differences():
    header, writer = random.Random(0).randbytes(100_000), FrameWriter()
    writer.opening(header, 9)
    writer.data(bytes(50_000), 9)
    assert len(writer.opening(header[:5000] + b"slice 2" + header[5000:], 9)) < 100


def record(code, payload):
    return bytes([code]) + len(payload).to_bytes(3) + payload


@pytest.mark.parametrize(
    "stream",
    [
        record(5, b""),
        record(1, b" " * 5000),
        record(1, b'{"study": "clinic:1", "digest": "../../etc"}'),
        record(0x81, zstandard.compress(b" " * 5000)),
        record(0x83, zstandard.compress(bytes(frames.MAX_RECORD_BYTES + 1))),
        record(0x83, b"no zstd"),
        record(3, b"cut short")[:-1],
    ],
    ids=["kind", "long head", "bad head", "head bomb", "data bomb", "junk", "truncated"],
)
def test_a_malformed_stream_is_refused(stream):
    with pytest.raises(BadCall):
        read(stream)


def throughput_after(distance, *stretches):
    throughput = ThroughputEstimator()
    throughput.begin(distance)
    for size, rate in stretches:
        for _ in range(size >> 15):
            throughput.record_send(1 << 15, (1 << 15) / rate)
    return throughput


@pytest.mark.parametrize(
    ("distance", "stretches", "waits", "compresses"),
    [
        ("near", [], False, False),
        ("far", [], True, True),
        ("far", [(256 << 10, 1e10)], True, True),  # only buffers have filled so far
        ("far", [(20 << 20, 1e10)], False, False),
        ("near", [(20 << 20, 1e10), (1 << 20, 125_000)], True, True),
        ("far", [(5 << 20, 125_000), (40 << 20, 1e10)], False, False),
        ("metered", [(40 << 20, 1e10)], True, True),
    ],
)
def test_effort_follows_the_speed_of_the_line(distance, stretches, waits, compresses):
    throughput = throughput_after(distance, *stretches)
    assert (throughput.waits_for_packing, throughput.level is not None) == (waits, compresses)


def test_a_line_waits_less_for_packing_the_faster_it_is_and_for_ever_if_metered():
    slow, quick = (
        throughput_after("far", (4 << 20, rate)).max_packing_wait(500_000) for rate in (125_000, 1_500_000)
    )
    assert 2 < slow < 5 and quick < 0.5
    assert throughput_after("metered", (4 << 20, 1e9)).max_packing_wait(500_000) > 3600


@pytest.mark.parametrize(
    ("distance", "arrival_rate", "waits", "effort"),
    [
        ("near", 60_000, True, THOROUGH),
        ("near", 1 << 20, True, FAST),
        ("near", 10**9, False, FAST),
        ("far", 0, True, FAST),
        ("far", 10**9, False, FAST),
        ("metered", 10**9, True, THOROUGH),
    ],
)
def test_the_receivers_rate_counts_however_much_the_buffers_swallow(
    distance, arrival_rate, waits, effort, monkeypatch
):
    monkeypatch.setattr("edgenode.sync.objects.throughput._THOROUGH_BELOW", 250_000)  # as on two cores
    throughput = throughput_after(distance, (8 << 20, 1e10))
    throughput.hear(arrival_rate)
    assert (throughput.waits_for_packing, throughput.effort) == (waits, effort)
