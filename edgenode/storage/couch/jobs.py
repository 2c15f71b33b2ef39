"""CouchDB's own replication jobs: writes them into `_replicator`, and reads their state from `_scheduler`."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import couchdb

from edgenode.model.canonical import Json
from edgenode.model.errors import Refused, Unavailable
from edgenode.storage.couch.address import Address
from edgenode.storage.couch.provision import connect

PARTS = ("catalog", "objects")
BROKEN = ("crashing", "error", "failed")
_CHECKPOINT_MILLISECONDS = 5000
_POLL_SECONDS = 5
_MAX_PROBLEM_CHARS = 200


@dataclass(frozen=True)
class Job:
    id: str
    state: str
    """As `_scheduler` has it: initializing, running, pending, completed, or one of `BROKEN`."""
    pending: int
    failures: int
    problem: str


def continuous(source: Address, target: Address, part: str, salt: str) -> Json:
    """Describes a continuous job. A new `salt` makes a new job, which checks every document again."""
    # Deletions stay here, and the target has design documents of its own.
    selector = {"_deleted": {"$exists": False}, "_id": {"$not": {"$regex": "^_design/"}, "$ne": salt}}
    return {**_between(source, target, part), "continuous": True, "selector": selector}


def batch(source: Address, target: Address, part: str, ids: Sequence[str]) -> Json:
    return {**_between(source, target, part), "doc_ids": ids, "use_checkpoints": False}


def add(server: Any, id_: str, job: Json) -> None:
    server["_replicator"][id_] = job


def read(server: Any, id_: str) -> Json:
    """Fetches a job's document from `_replicator`."""
    document = server["_replicator"][id_]
    return {key: value for key, value in document.items() if not key.startswith("_") and key != "owner"}


def remove(server: Any, id_: str) -> None:
    del server["_replicator"][id_]


def listed(server: Any, prefix: str) -> list[Job]:
    jobs = []
    for row in server["_replicator"].view("_all_docs", startkey=prefix, endkey=f"{prefix}~"):
        found: Json = {}
        with suppress(couchdb.ResourceNotFound):  # the scheduler has yet to see it
            _, _, found = server.resource.get_json(["_scheduler", "docs", "_replicator", row.id])
        # For a job that has failed, this may be just the error's text.
        info = found.get("info") or {}
        info = info if isinstance(info, dict) else {"error": info}
        problem = re.sub(r"//[^/]*@", "//", str(info.get("error") or ""))[:_MAX_PROBLEM_CHARS]
        pending, failures = info.get("changes_pending") or 0, info.get("doc_write_failures") or 0
        jobs.append(Job(row.id, found.get("state") or "initializing", pending, failures, problem))
    return jobs


def answers(address: Address) -> bool:
    try:
        with connect(address, _POLL_SECONDS) as server:
            return address.catalog in server
    except (Unavailable, Refused):
        return False


def missing(source: Address, target: Address, part: str, ids: Sequence[str]) -> int:
    """How many of these documents exist at the source, and never got to the target."""
    with connect(source) as server:
        rows = server[getattr(source, part)].view("_all_docs", keys=ids)
        live = [row for row in rows if row.value and not row.value.get("deleted")]
        revisions = {row.key: [row.value["rev"]] for row in live}
    with connect(target) as server:
        return len(server[getattr(target, part)].resource.post_json("_revs_diff", revisions)[2])


def _between(source: Address, target: Address, part: str) -> Json:
    return {
        "source": _endpoint(source, part),
        "target": _endpoint(target, part),
        "checkpoint_interval": _CHECKPOINT_MILLISECONDS,
    }


def _endpoint(address: Address, part: str) -> Json:
    # In a header the login stays out of CouchDB's log and of `_scheduler`.
    headers = {"Authorization": address.login.header}
    return {"url": f"{address.server}/{getattr(address, part)}", "headers": headers}
