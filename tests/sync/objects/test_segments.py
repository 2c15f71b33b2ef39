import asyncio
import random
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgenode.model.errors import BadCall
from edgenode.sync.objects.segments import Joiner, Path, Splitter
from edgenode.sync.tasks import Tasks
from edgenode.sync.tcp import Connection


async def listed(items):
    for item in items:
        yield item


async def joined(sources, joiner):
    async def read():
        return b"".join([chunk async for chunk in joiner.chunks()])

    async with Tasks() as tasks:
        for source in sources:
            tasks.start(joiner.add(source))
        return await tasks.result(tasks.start(read()))


@given(st.lists(st.integers(1, 20_000), max_size=8), st.integers(1, 5), st.integers(0, 99))
def test_a_stream_comes_out_whole_however_its_connections_lag(sizes, connections, seed):
    dice = random.Random(seed)
    chunks, asked = [dice.randbytes(size) for size in sizes], []

    async def lagging(share):
        async for segment in share:
            cut = dice.randrange(1, len(segment))
            for piece in (segment[:cut], segment[cut:]):
                for _ in range(dice.randrange(20)):
                    await asyncio.sleep(0)
                yield piece

    async def transfer():
        splitter = Splitter(Path(), connections)
        dealing = asyncio.create_task(splitter.deal(listed(chunks)))
        shares = [splitter.share(Connection(None), announces=not n) for n in range(connections)]
        data = await joined(map(lagging, shares), Joiner(asked.append))
        await dealing
        return data

    assert asyncio.run(transfer()) == b"".join(chunks)
    assert set(asked) <= {connections}


def segment(kind, number, data=b""):
    return struct.pack(">BII", kind, number, len(data)) + data


@pytest.mark.parametrize(
    "sources",
    [[segment(9, 0)], [segment(0, 1, b"a"), segment(0, 1, b"b")], [segment(0, 0, b"abc")[:-1]], [b"\0\0"]],
    ids=["unknown kind", "twice", "cut short", "half a header"],
)
def test_a_broken_stream_is_refused(sources):
    with pytest.raises(BadCall):
        asyncio.run(joined([listed([source]) for source in sources], Joiner()))


def test_a_sender_cannot_ask_for_any_number_of_connections():
    asked = []
    assert asyncio.run(joined([listed([segment(3, 10**6) + segment(1, 0)])], Joiner(asked.append))) == b""
    assert asked == [16]
