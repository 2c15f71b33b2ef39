"""Objects as CouchDB attachments of at most 1 MiB, which its replicator can carry over any link.

A small blob is one document, under its name. A larger one is a head, under its name, and the chunks that
the head lists. It exists once all of them do, so they may be written, and replicated, in any order.
"""

import hashlib
import io
import json
import os
import weakref
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

from edgenode.model.canonical import Json
from edgenode.model.errors import NotFound, Unavailable
from edgenode.storage.couch.client import KEYS_AT_ONCE, Client, each

CHUNK_BYTES = 1 << 20
ATTACHMENT = "data"
UPLOADS_AT_ONCE = 8
# Compaction rewrites the whole database, so it waits for a share of waste that is worth that.
WASTE_SHARE = 0.2
MIN_WASTE_BYTES = 4 << 20
_AFTER_EVERY_NAME = "g"  # names are hexadecimal at first, and chunks' ids start with "part"
_WRITE_TRIES = 8


class CouchObjects:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._database = client.address.objects
        self._readers: weakref.WeakSet[_Chunks] = weakref.WeakSet()

    def put(self, files: Mapping[str, Path]) -> None:
        known = self._client.run(self._client.live_rows(self._database, list(files), documents=True))
        small = {name: path for name, path in files.items() if path.stat().st_size <= CHUNK_BYTES}
        # One write replaces a small blob by a small one. Any other must go first.
        outgoing = [name for name, row in known.items() if name not in small or chunk_ids(row["doc"])]
        self._remove(outgoing)
        revisions = {name: row["value"]["rev"] for name, row in known.items() if name not in outgoing}
        uploads = (self._attach(name, path.read_bytes(), revisions.get(name)) for name, path in small.items())
        self._client.run(each(uploads, UPLOADS_AT_ONCE))
        for name in files.keys() - small.keys():
            with files[name].open("rb") as file:
                self._put_chunks(name, file)

    def open(self, name: str) -> BinaryIO:
        if (data := self._download(name)) is not None:
            return io.BytesIO(data)
        blob = self._client.run(self._whole_blobs([name])).get(name)
        if not blob:
            raise NotFound(f"Object {name} is not stored here.")
        reader = _Chunks(self, *blob)
        self._readers.add(reader)
        return io.BufferedReader(reader)

    def sizes(self, names: Sequence[str]) -> dict[str, int]:
        return {name: size for name, (size, _) in self._client.run(self._whole_blobs(names)).items()}

    def names(self, after: str = "") -> Iterator[str]:
        while after < _AFTER_EVERY_NAME:
            bounds = {"startkey": json.dumps(after), "endkey": json.dumps(_AFTER_EVERY_NAME)}
            query = {**bounds, "limit": str(KEYS_AT_ONCE)}
            rows = self._client.run(self._client.json("GET", [self._database, "_all_docs"], None, query))["rows"]
            yield from self.sizes([row["id"] for row in rows if row["id"] > after and row["id"][0] != "_"])
            after = rows[-1]["id"] if len(rows) == KEYS_AT_ONCE else _AFTER_EVERY_NAME

    def delete(self, names: Sequence[str]) -> None:
        self._remove(names)
        self.reclaim()

    def reclaim(self) -> None:
        """Has CouchDB give back the space of what was deleted, which it would do only at twice the size."""
        # A reader outlives the deletion of its blob, as that of a file does, until the next compaction.
        if any(not reader.closed for reader in list(self._readers)):
            return
        facts = self._client.run(self._client.json("GET", [self._database]))
        sizes = facts.get("sizes", {})
        waste = sizes.get("file", 0) - sizes.get("active", 0)
        if waste > max(MIN_WASTE_BYTES, sizes.get("file", 0) * WASTE_SHARE) and not facts["compact_running"]:
            self._client.run(self._client.json("POST", [self._database, "_compact"], {}))

    def close(self) -> None:
        self._client.close()

    def _download(self, id_: str, revision: str = "") -> bytes | None:
        path, query = [self._database, id_, ATTACHMENT], {"rev": revision} if revision else None
        reply = self._client.run(self._client.request("GET", path, None, query, also=[404]))
        return None if reply.status == 404 else reply.data

    def _put_chunks(self, name: str, file: io.BufferedReader) -> None:
        size = os.fstat(file.fileno()).st_size
        # The chunks' ids hold a hash, so that those of two versions never mix, here or at a mirror.
        content = hashlib.file_digest(file, "sha256").hexdigest()[:16]
        head = {"_id": name, "size": size, "content": content, "chunks": -(-size // CHUNK_BYTES)}
        # The head goes first, so that a crash leaves no chunk that nothing lists.
        failure = self._client.run(self._client.write(self._database, [head], new_edits=True)).get(name)
        if failure and failure["error"] != "conflict":
            raise Unavailable(f"CouchDB refuses object {name}: {failure.get('reason')}")
        file.seek(0)
        uploads = (self._attach(id_, file.read(CHUNK_BYTES), None) for id_ in chunk_ids(head))
        self._client.run(each(uploads, UPLOADS_AT_ONCE))
        if failure and self.sizes([name]) != {name: size}:
            raise Unavailable(f"Another process is writing object {name} to CouchDB. Try again.")

    async def _attach(self, id_: str, data: bytes, revision: str | None) -> None:
        for _ in range(_WRITE_TRIES):
            path, query = [self._database, id_, ATTACHMENT], {"rev": revision} if revision else None
            if (await self._client.request("PUT", path, data, query, also=[409])).status != 409:
                return
            row = (await self._client.live_rows(self._database, [id_], documents=False)).get(id_)
            revision = row["value"]["rev"] if row else None
        raise Unavailable(f"Other processes keep writing object {id_} to CouchDB. Try again.")

    async def _whole_blobs(self, names: Sequence[str]) -> dict[str, tuple[int, list[tuple[str, str]]]]:
        """The size of each blob, and the id and revision of each document that holds its bytes."""
        heads = await self._client.live_rows(self._database, names, documents=True)
        listed = {name: chunk_ids(row["doc"]) for name, row in heads.items()}
        wanted = [id_ for ids in listed.values() for id_ in ids]
        chunks = await self._client.live_rows(self._database, wanted, documents=False)
        found = {}
        for name, ids in listed.items():
            head = heads[name]["doc"]
            if ATTACHMENT in head.get("_attachments", ()):
                found[name] = head["_attachments"][ATTACHMENT]["length"], [(name, head["_rev"])]
            elif ids and all(id_ in chunks for id_ in ids):
                found[name] = head["size"], [(id_, chunks[id_]["value"]["rev"]) for id_ in ids]
        return found

    def _remove(self, names: Sequence[str]) -> None:
        heads = self._client.run(self._client.live_rows(self._database, names, documents=True))
        chunks = [id_ for row in heads.values() for id_ in chunk_ids(row["doc"])]
        self._client.run(self._client.remove(self._database, chunks))
        self._client.run(self._client.remove(self._database, list(heads)))


def chunk_ids(head: Json) -> list[str]:
    return [f"part:{head['_id']}:{head['content']}:{number}" for number in range(head.get("chunks", 0))]


class _Chunks(io.RawIOBase):
    """Reads a large blob, holding one chunk at a time."""

    def __init__(self, objects: CouchObjects, size: int, chunks: list[tuple[str, str]]) -> None:
        self._objects, self._size, self._chunks = objects, size, chunks
        self._position = 0
        self._held = -1, b""

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        if self._position >= self._size:
            return 0
        number, offset = divmod(self._position, CHUNK_BYTES)
        if self._held[0] != number:
            data = self._objects._download(*self._chunks[number])
            if data is None:
                raise NotFound("The object was deleted while it was being read. Ask for it again.")
            self._held = number, data
        piece = memoryview(self._held[1])[offset : offset + len(buffer)]
        buffer[: len(piece)] = piece
        self._position += len(piece)
        return len(piece)
