"""What a comparison of digest summaries costs on the wire, TLS included, when nothing differs."""

import asyncio

from benchmarks import common
from edgenode.archive.local_node import LocalNode
from edgenode.model.documents import new_document
from edgenode.sync.catalog import summaries
from edgenode.sync.client import Client
from edgenode.sync.trust import peers
from tests.support.nodes import Network

SIZES = (1_000, 20_000)


def main(scratch):
    with Network(scratch) as network:
        hub, clinic = network.node("hub", "regional"), network.node("clinic", start=False)
        link = network.link(hub)
        clinic.join(hub, via=link)
        with LocalNode(hub.folder) as above, LocalNode(clinic.folder) as below:
            for before, count in zip((0, *SIZES), SIZES, strict=False):
                documents = [
                    new_document("memo", "clinic", b"", f"clinic:1.2.{n}", {}) for n in range(before, count)
                ]
                for local in (above, below):
                    local.archive.put(documents)
                    local.archive.index.catch_up()
                link.reset_counts()
                with common.timed() as elapsed:
                    assert asyncio.run(compare(below)) == 0
                common.figure(f"{count:,} studies: bytes both ways", link.bytes_total, at_most=8000)
                common.figure(f"{count:,} studies: time", elapsed.seconds, "s")


async def compare(local):
    peer = peers.named(local, "hub")
    async with Client(local, peer) as client:
        return await summaries.Comparer(local, None, peer, client, None, None, None).compare()


if __name__ == "__main__":
    common.run(main)
