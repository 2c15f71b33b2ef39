"""On CouchDB: drains the spool, follows what others write to the databases, and supervises the mirrors."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial

from edgenode.model.errors import Unavailable
from edgenode.model.message import message
from edgenode.node.node import Node, supervised
from edgenode.storage.backend import spool_of

ALARM = "couchdb"
_POLL_SECONDS = 2
_COMPACT_SECONDS = 10


@asynccontextmanager
async def serve(node: Node) -> AsyncIterator[None]:
    local = node.local
    spool = spool_of(local.archive.stores)
    if not spool:
        local.alarms.clear(ALARM)
        yield
        return
    from edgenode.admin import mirrors
    from edgenode.admin.couchdb_compaction import compact_after_erasure
    from edgenode.admin.couchdb_reconcile import reconcile

    def check_couchdb() -> None:
        if spool.problem:
            local.alarms.set(
                ALARM,
                message(
                    "{problem} Until then, what arrives waits in the node's spool.", problem=spool.problem
                ),
            )
        else:
            local.alarms.clear(ALARM)
        with suppress(Unavailable):  # the spool finds out as well, and that sets the alarm
            reconcile(local.archive, spool)

    spool.keep_draining()
    async with (
        supervised("Following CouchDB", partial(_repeat, check_couchdb)),
        supervised("Supervising the mirrors", partial(_repeat, partial(mirrors.supervise, local))),
        supervised(
            "Compacting CouchDB",
            partial(_repeat, partial(compact_after_erasure, local, spool), _COMPACT_SECONDS),
        ),
    ):
        yield


async def _repeat(work: Callable[[], None], seconds: float = _POLL_SECONDS) -> None:
    while True:
        await asyncio.to_thread(work)
        await asyncio.sleep(seconds)
