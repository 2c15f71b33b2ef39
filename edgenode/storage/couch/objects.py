"""Objects as CouchDB attachments of at most 1 MiB, which its replicator can carry over any link.

A small blob is one document, under its name. A larger one is a head, under its name, and the chunks that
the head lists. It exists once all of them do, so they may be written, and replicated, in any order.
"""

import base64
import hashlib
import io
import json
import os
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Any, BinaryIO, NamedTuple

from edgenode.model.canonical import Json
from edgenode.model.errors import NotFound, Unavailable
from edgenode.storage.couch.client import KEYS_AT_ONCE, Client, Payload, each
from edgenode.storage.durable import needing_space

CHUNK_BYTES = 1 << 20
ATTACHMENT = "data"
CHUNK_MARK = "part:"
DIGEST_CHARS = 64
UPLOADS_AT_ONCE = 8
# Compaction rewrites the whole database, so it waits for a share of waste that is worth that.
WASTE_SHARE = 0.2
MIN_WASTE_BYTES = 4 << 20
_AFTER_EVERY_NAME = "g"  # names are hexadecimal at first, and chunks' ids start with CHUNK_MARK
_WRITE_TRIES = 8
# CouchDB compresses attachments of textual types, which would only waste time on these.
_CONTENT_TYPE = "application/octet-stream"
_EMPTY = 416  # "range not satisfiable"


class Usage(NamedTuple):
    """The bytes that a database takes on the server's disk."""

    file: int
    active: int
    """What is left after a compaction, which needs this much free space for its copy."""
    is_compacting: bool


class CouchObjects:
    is_remote = True
    usage = Usage(0, 0, False)
    """As of the last `reclaim`."""

    def __init__(self, client: Client, scratch: Path) -> None:
        self._client = client
        self._database = client.address.objects
        self._scratch = scratch
        self._readers: weakref.WeakKeyDictionary[_Chunks, str] = weakref.WeakKeyDictionary()
        self._readers_lock = threading.Lock()

    def put(self, files: Mapping[str, Path]) -> None:
        old = self._heads(list(files))
        small = {name: path for name, path in files.items() if path.stat().st_size <= CHUNK_BYTES}
        uploads = (self._write(name, path.read_bytes(), old.get(name)) for name, path in small.items())
        self._client.run(each(uploads, UPLOADS_AT_ONCE))
        current = set()
        for name in files.keys() - small.keys():
            with files[name].open("rb") as file:
                current.update(self._put_chunks(name, file, old.get(name)))
        self._remove_chunks(old, keep=current)

    def open(self, name: str) -> BinaryIO:
        if (data := self._download(name)) is not None:
            return io.BytesIO(data)
        blob = self._client.run(self._whole_blobs([name])).get(name)
        if not blob:
            raise NotFound("Object {name} is not stored here.", name=name)
        reader = _Chunks(self._download, *blob)
        with self._readers_lock:
            self._readers[reader] = name
        return io.BufferedReader(reader)

    def open_local(self, name: str) -> BinaryIO:
        raise NotFound("Object {name} is in CouchDB, if anywhere.", name=name)

    def sizes(self, names: Sequence[str]) -> dict[str, int]:
        return {name: size for name, (size, _) in self._client.run(self._whole_blobs(names)).items()}

    def names(self, after: str = "") -> Iterator[str]:
        while after < _AFTER_EVERY_NAME:
            bounds = {"startkey": json.dumps(after), "endkey": json.dumps(_AFTER_EVERY_NAME)}
            query = {**bounds, "limit": str(KEYS_AT_ONCE)}
            rows = self._client.run(self._client.json("GET", [self._database, "_all_docs"], None, query))[
                "rows"
            ]
            yield from self.sizes([row["id"] for row in rows if row["id"] > after and row["id"][0] != "_"])
            after = rows[-1]["id"] if len(rows) == KEYS_AT_ONCE else _AFTER_EVERY_NAME

    def delete(self, names: Sequence[str]) -> None:
        heads = self._heads(names)
        self._remove_chunks(heads, keep=set())
        self._client.run(self._client.remove(self._database, list(heads)))
        self.reclaim()

    def reclaim(self) -> None:
        """Starts a compaction, to free the space of deleted objects.

        By itself, CouchDB compacts only when a file is twice the size of its data.
        """
        facts = self._client.run(self._client.json("GET", [self._database]))
        sizes = facts.get("sizes", {})
        self.usage = Usage(sizes.get("file", 0), sizes.get("active", 0), bool(facts.get("compact_running")))
        waste = sizes.get("file", 0) - sizes.get("active", 0)
        if waste > max(MIN_WASTE_BYTES, sizes.get("file", 0) * WASTE_SHARE) and not facts["compact_running"]:
            self._client.run(self._client.json("POST", [self._database, "_compact"], {}))
            self.usage = self.usage._replace(is_compacting=True)

    def close(self) -> None:
        self._client.close()

    def _download(self, id_: str, revision: str = "") -> bytes | None:
        path, query = [self._database, id_, ATTACHMENT], {"rev": revision} if revision else None
        # Asked for the whole of a damaged attachment, CouchDB sends it and then a second answer, an error,
        # which puts every later answer on that connection out of step. It does not check a range.
        whole = {"Range": f"bytes=0-{CHUNK_BYTES - 1}"}
        request = self._client.request("GET", path, None, query, also=[206, 404, _EMPTY], headers=whole)
        reply = self._client.run(request)
        return {404: None, _EMPTY: b""}.get(reply.status, reply.data)

    def _put_chunks(self, name: str, file: io.BufferedReader, old: Json | None) -> list[str]:
        size = os.fstat(file.fileno()).st_size
        # The chunks' ids hold a hash, so that those of two versions never mix, here or at a mirror.
        content = hashlib.file_digest(file, "sha256").hexdigest()[:16]
        head = {"_id": name, "size": size, "content": content, "chunks": -(-size // CHUNK_BYTES)}
        # A new head goes first, so that a crash leaves no chunk that nothing lists. An old one goes last,
        # so that the blob never ceases to exist.
        if not old:
            self._client.run(self._write(name, head, None))
        file.seek(0)
        uploads = (self._write(id_, file.read(CHUNK_BYTES), None) for id_ in chunk_ids(head))
        self._client.run(each(uploads, UPLOADS_AT_ONCE))
        if old:
            self._client.run(self._write(name, head, old))
        return chunk_ids(head)

    async def _write(self, id_: str, content: Json | bytes, old: Json | None) -> None:
        # Multipart would do every case in binary, but it hangs a cluster of which one node is down.
        if isinstance(content, bytes) and not old:
            upload, taken = Payload(_CONTENT_TYPE, content), [403, 404, 409]
            reply = await self._client.request("PUT", [self._database, id_, ATTACHMENT], upload, also=taken)
            if reply.status not in taken:
                return
        fields = _inline(content) if isinstance(content, bytes) else content
        revision = old["_rev"] if old else None
        for _ in range(_WRITE_TRIES):
            body = fields | ({"_id": id_, "_rev": revision} if revision else {"_id": id_})
            if (await self._client.request("PUT", [self._database, id_], body, also=[409])).status != 409:
                return
            row = (await self._client.live_rows(self._database, [id_], documents=False)).get(id_)
            revision = row["value"]["rev"] if row else None
        raise Unavailable("Other processes keep writing object {id} to CouchDB. Try again.", id=id_)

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

    def _heads(self, names: Sequence[str]) -> dict[str, Json]:
        rows = self._client.run(self._client.live_rows(self._database, names, documents=True))
        return {name: row["doc"] for name, row in rows.items()}

    def _remove_chunks(self, heads: Mapping[str, Json], keep: set[str]) -> None:
        with self._readers_lock:
            readers = [reader for reader, name in self._readers.items() if name in heads]
        for reader in readers:
            reader.keep_copy(self._scratch)
        chunks = [id_ for head in heads.values() for id_ in chunk_ids(head) if id_ not in keep]
        self._client.run(self._client.remove(self._database, chunks))


def chunk_ids(head: Json) -> list[str]:
    return [
        f"{CHUNK_MARK}{head['_id']}:{head['content']}:{number}" for number in range(head.get("chunks", 0))
    ]


def _inline(data: bytes) -> Json:
    """A document with its attachment inline, for the rare write that replaces one in a single request."""
    return {
        "_attachments": {ATTACHMENT: {"content_type": _CONTENT_TYPE, "data": base64.b64encode(data).decode()}}
    }


class _Chunks(io.RawIOBase):
    """Reads a large blob, holding one chunk at a time."""

    def __init__(
        self, download: Callable[[str, str], bytes | None], size: int, chunks: list[tuple[str, str]]
    ) -> None:
        self._download, self._size, self._chunks = download, size, chunks
        self._position = 0
        self._held = -1, b""
        self._copy: IO[bytes] | None = None
        self._lock = threading.Lock()

    def keep_copy(self, scratch: Path) -> None:
        """Copies the blob to a local file, so that a retrieval survives its deletion.

        If another process deletes it, the old revisions serve until the next compaction.
        """
        with self._lock, suppress(NotFound), ExitStack() as undo:
            if not self.closed and not self._copy:
                copy = undo.enter_context(tempfile.TemporaryFile(dir=scratch))
                with needing_space():
                    copy.writelines(map(self._fetch, range(len(self._chunks))))
                    copy.flush()
                self._copy = copy
                undo.pop_all()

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
            with self._lock:
                self._held = number, self._fetch(number)
        piece = memoryview(self._held[1])[offset : offset + len(buffer)]
        buffer[: len(piece)] = piece
        self._position += len(piece)
        return len(piece)

    def close(self) -> None:
        with self._lock:
            if self._copy:
                self._copy.close()
            super().close()

    def _fetch(self, number: int) -> bytes:
        if self._copy:
            return os.pread(self._copy.fileno(), CHUNK_BYTES, number * CHUNK_BYTES)
        if (data := self._download(*self._chunks[number])) is None:
            raise NotFound("The object was deleted while it was being read. Ask for it again.")
        return data
