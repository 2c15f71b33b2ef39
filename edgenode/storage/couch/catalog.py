"""The catalog as a CouchDB database, each document under its own id and revision."""

import asyncio
import logging
from collections.abc import Iterable, Sequence
from concurrent.futures import Future, wait

from edgenode.model.canonical import Json
from edgenode.model.documents import Document, parse_document
from edgenode.model.errors import BadDocument, NewerFormat, Unavailable
from edgenode.model.message import message
from edgenode.storage.couch.client import TOO_LARGE, Client
from edgenode.storage.couch.design import FORMAT, RULES_ID
from edgenode.storage.interface import Changes

ID_TAKEN = "This id is taken by another document, and documents never change."
# A document stored again after its erasure follows the tombstone, and carries its own revision here.
FIRST_REVISION = "first_revision"
DOCUMENTS_AT_ONCE = 200
_HEARTBEAT_MILLISECONDS = "5000"
_RETRY_SECONDS = 1

log = logging.getLogger(__name__)


class CouchCatalog:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._database = client.address.catalog
        self._watch: tuple[str, Future[None]] | None = None

    def identity(self) -> str:
        rules = self._client.run(self._client.json("GET", [self._database, *RULES_ID.split("/")]))
        if rules["format"] > FORMAT:
            raise NewerFormat(
                message("The CouchDB database {name}", name=self._database), rules["format"], FORMAT
            )
        return str(rules["identity"])

    def put(self, documents: Sequence[Document]) -> dict[str, str]:
        refused: dict[str, str] = {}
        for start in range(0, len(documents), DOCUMENTS_AT_ONCE):
            refused |= self._client.run(self._put(documents[start : start + DOCUMENTS_AT_ONCE]))
        return refused

    def get(self, ids: Sequence[str]) -> list[Document]:
        rows = self._client.run(self._client.live_rows(self._database, ids, documents=True))
        return _documents(rows[id_] for id_ in ids if id_ in rows)

    def ever_held(self, id_: str) -> bool:
        return bool(self._client.run(self._client.rows(self._database, [id_], documents=False)))

    def changes(self, since: str, limit: int) -> Changes:
        limit = min(limit, DOCUMENTS_AT_ONCE)
        # A cluster spends more on spelling out each row's sequence than on the row.
        query = {
            "since": since or "0",
            "limit": str(limit),
            "include_docs": "true",
            "seq_interval": str(limit),
        }
        also = [400, TOO_LARGE] if limit > 1 else [400]
        request = self._client.request("GET", [self._database, "_changes"], None, query, also=also)
        reply = self._client.run(request)
        if reply.status == 400 and since:
            return self.changes("", limit)
        if reply.status == TOO_LARGE:
            return self.changes(since, max(1, limit // 4))
        feed = self._client.decode(reply)
        if "last_seq" not in feed:
            raise Unavailable(
                "CouchDB broke off the changes feed of {database}. See its log.", database=self._database
            )
        rows = feed["results"]
        pending = feed.get("pending")
        documents = _documents(row for row in rows if not row.get("deleted"))
        return Changes(
            documents, str(feed["last_seq"]), int(len(rows) >= limit) if pending is None else pending
        )

    def wait(self, since: str, timeout: float) -> bool:
        """Waits for changes. The long poll outlives a timeout, so frequent short waits cost no requests."""
        watch = self._watch
        if not watch or watch[0] != since:
            if watch:
                watch[1].cancel()
            watch = self._watch = since, self._client.start(self._poll(since))
        if not wait([watch[1]], timeout).done:
            return False
        self._watch = None
        return True

    def is_quiet(self, since: str) -> bool:
        """Whether a long poll is open at this sequence, and has heard nothing."""
        watch = self._watch
        return watch is not None and watch[0] == since and not watch[1].done()

    def erase(self, ids: Sequence[str]) -> None:
        self._client.run(self._client.remove(self._database, ids))

    def close(self) -> None:
        self._client.close()

    async def _put(self, documents: Sequence[Document]) -> dict[str, str]:
        # CouchDB would take a second body for an id silently, as a conflict, so look first.
        known = await self._client.rows(self._database, [item.id for item in documents], documents=False)
        again = [id_ for id_, row in known.items() if not row["value"]["rev"].startswith("1-")]
        revisions = {id_: row["value"]["rev"] for id_, row in known.items() if id_ not in again}
        for id_, row in (await self._client.live_rows(self._database, again, documents=True)).items():
            revisions[id_] = row["doc"].get(FIRST_REVISION)
        refused, new, restored = {}, [], []
        for document in documents:
            if document.id in revisions:
                if revisions[document.id] != document.rev:
                    refused[document.id] = ID_TAKEN
                continue
            revisions[document.id] = document.rev
            if document.id in known:
                restored.append({**document.body, "_id": document.id, FIRST_REVISION: document.rev})
            else:
                new.append(document.as_json())
        failures = await self._client.write(self._database, new, new_edits=False)
        failures |= await self._client.write(self._database, restored, new_edits=True)
        return refused | {
            id_: f"CouchDB refuses it ({failure['error']}): {failure.get('reason')}"
            for id_, failure in failures.items()
            if failure["error"] != "conflict"  # another process has just restored it
        }

    async def _poll(self, since: str) -> None:
        query = {
            "feed": "longpoll",
            "since": since or "0",
            "limit": "1",
            "heartbeat": _HEARTBEAT_MILLISECONDS,
        }
        try:
            await self._client.request("GET", [self._database, "_changes"], None, query, seconds=None)
        except Unavailable:
            await asyncio.sleep(_RETRY_SECONDS)


def _documents(rows: Iterable[Json]) -> list[Document]:
    documents = []
    for row in rows:
        stored = row.get("doc")
        if not stored or stored.get("_deleted") or row["id"].startswith("_design/"):
            continue
        if not stored["_rev"].startswith("1-"):
            stored["_rev"] = stored.pop(FIRST_REVISION, None)
        try:
            documents.append(parse_document(stored))
        except BadDocument as error:
            log.warning("Passing over document %r in CouchDB. %s", row["id"], error)
    return documents
