"""Streams the objects that a peer asks for, as far as its scope allows."""

import asyncio
import os
from collections.abc import AsyncGenerator, Sequence

from edgenode.archive.site import Site
from edgenode.index import feeds
from edgenode.model.documents import site_of
from edgenode.model.errors import Corrupt, NotHeld, Refused
from edgenode.sync import peers
from edgenode.sync.frames import RAW, Head, Wanted, encode_head
from edgenode.sync.peers import Peer

_READ_BYTES = 1 << 20
_PIECE_BYTES = 64 << 10
# The same words whether the object is unknown, elsewhere or forbidden, so that asking reveals nothing.
_NOT_HERE = "The sender does not have it for this link."


async def send(site: Site, peer: Peer, wants: Sequence[Wanted]) -> AsyncGenerator[bytes]:
    archive = site.archive_for(peer.scope.project)
    for want in wants:
        try:
            if not may_send(site, peer, want.study, want.digest):
                raise NotHeld(_NOT_HERE)
            stream = await asyncio.to_thread(archive.open_object, want.study, want.digest)
        except (NotHeld, Corrupt):
            yield encode_head(Head(want.study, want.digest, missing=_NOT_HERE))
            continue
        with stream:
            size = stream.seek(0, os.SEEK_END)
            offset = stream.seek(want.offset if want.form == RAW and want.offset <= size else 0)
            head = encode_head(Head(want.study, want.digest, RAW, offset, size))
            while data := head + await asyncio.to_thread(stream.read, _READ_BYTES):
                head = b""
                if not may_send(site, peer, want.study, want.digest):
                    raise Refused("The study has left this link's scope.")
                for start in range(0, len(data), _PIECE_BYTES):
                    yield data[start : start + _PIECE_BYTES]


def may_send(site: Site, peer: Peer, study: str, digest: str) -> bool:
    with site.archive_for(peer.scope.project).index.db.read() as db:
        row = db.execute(
            """SELECT author, (SELECT count(*) FROM offers WHERE offers.study = key) AS givers
               FROM objects o JOIN studies s ON s.id = o.study WHERE digest = ? AND key = ? AND state < 2""",
            (digest, study),
        ).fetchone()
        if not (row and feeds.has_study(db, peer.name, study)):
            return False
    if peer.side == "child" or row["givers"] < 2:
        return True
    # A parent must not get what another parent gave us, just by naming the study.
    return bool({row["author"], site_of(study)} & peers.own_sites(site, peer.scope.project))
