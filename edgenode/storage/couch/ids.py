"""Reads ids, without bodies, from CouchDB, to track what other writers do to a node's databases."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from edgenode.storage.couch.client import Client
from edgenode.storage.couch.objects import CHUNK_MARK, DIGEST_CHARS

IDS_AT_ONCE = 1000
_RANGES_AT_ONCE = 200


@dataclass(frozen=True)
class Page:
    stored: list[str]
    deleted: list[str]
    last_seq: str
    is_full: bool


def changed(client: Client, database: str, since: str) -> Page:
    query = {"since": since or "0", "limit": str(IDS_AT_ONCE), "seq_interval": str(IDS_AT_ONCE)}
    feed = client.run(client.json("GET", [database, "_changes"], None, query))
    rows = [row for row in feed["results"] if not row["id"].startswith("_design/")]
    return Page(
        [row["id"] for row in rows if not row.get("deleted")],
        [row["id"] for row in rows if row.get("deleted")],
        str(feed["last_seq"]),
        len(feed["results"]) >= IDS_AT_ONCE,
    )


def newest(client: Client, database: str) -> str:
    return str(client.run(client.json("GET", [database]))["update_seq"])


def digest_in(object_id: str) -> str:
    """The digest of the object that a document of the objects' database belongs to."""
    return object_id.removeprefix(CHUNK_MARK)[:DIGEST_CHARS]


def of_digests(client: Client, digests: Iterable[str]) -> Iterator[str]:
    """The documents that hold these objects, in any form."""
    starts = [mark + digest for digest in digests for mark in ("", CHUNK_MARK)]
    for at in range(0, len(starts), _RANGES_AT_ONCE):
        ranges = [{"startkey": start, "endkey": f"{start}~"} for start in starts[at : at + _RANGES_AT_ONCE]]
        path = [client.address.objects, "_all_docs", "queries"]
        for result in client.run(client.json("POST", path, {"queries": ranges}))["results"]:
            yield from (row["id"] for row in result["rows"])
