"""Standby copies of a node's databases on other CouchDB servers, kept by CouchDB's own replicator."""

import hashlib
import secrets
import time
from contextlib import suppress
from dataclasses import replace
from typing import Any

import msgspec

from edgenode.admin import mirror_filter
from edgenode.archive.local_node import LocalNode
from edgenode.model.canonical import Json
from edgenode.model.errors import BadCall, EdgenodeError, NotFound, Refused, Unavailable
from edgenode.model.message import message
from edgenode.storage.backend import spool_of
from edgenode.storage.couch import jobs, provision
from edgenode.storage.couch.address import ADMIN_LOGIN_FILE, DEFAULT_PREFIX, Address, parse_url, read_login
from edgenode.storage.couch.spool import Spool

# CouchDB's own pause after a crash doubles, up to hours.
RESTART_SECONDS = 20
MAX_BATCHES = 16
_STATUS_SECONDS = 2
_MIGRATIONS = ("CREATE TABLE mirrors (name TEXT PRIMARY KEY, body BLOB NOT NULL);",)


class Mirror(msgspec.Struct, frozen=True):
    name: str
    here: Address
    there: Address
    """Both as users of the mirror's own, who may delete nothing."""
    selector: Json | None
    both_ways: bool
    salt: str
    failures: int = 0
    restarted: float = 0

    @property
    def job_prefix(self) -> str:
        return f"{self.here.databases}:{hashlib.sha256(self.name.encode()).hexdigest()[:8]}:"


def add(local: LocalNode, url: str, selector: Json | None, both_ways: bool) -> Mirror:
    """Adds a mirror. Adding it again replaces its options, and offers every document to it again."""
    admin, target = _admin(local), parse_url(url, local.name)
    provision.create_databases(target)
    if provision.is_same_place(admin, target):
        raise BadCall("That is this node's own CouchDB. Give the address of another server.")
    with _spool(local).lock("mirrors"):
        name = _name(target)
        if name in names(local):
            old = _remove(local, name)
            provision.delete_user(target, old.there.login.user)
        here, there = (provision.create_user(server, may_erase=False) for server in (admin, target))
        mirror = Mirror(name, here, there, selector, both_ways, secrets.token_hex(4))
        _save(local, mirror)
        _supervise_one(local, mirror)
    return mirror


def remove(local: LocalNode, name: str) -> None:
    """Stops mirroring. What is at the mirror stays there."""
    with _spool(local).lock("mirrors"):
        _remove(local, name)


def supervise(local: LocalNode) -> None:
    """Writes the missing jobs, restarts those that crashed, and sets the alarms."""
    if not _all(local):
        return
    with _spool(local).lock("mirrors"):
        for mirror in _all(local):
            try:
                _supervise_one(local, mirror)
            except EdgenodeError as error:
                problem = message("Mirror {name} is not supervised. {error}", name=mirror.name, error=error)
                local.alarms.set(f"mirror:{mirror.name}", problem)


def names(local: LocalNode) -> list[str]:
    return [mirror.name for mirror in _all(local)]


def filters(local: LocalNode) -> dict[str, Json | None]:
    return {mirror.name: mirror.selector for mirror in _all(local)}


def states(local: LocalNode) -> list[Json]:
    return [_state(local, mirror) for mirror in _all(local)]


def _supervise_one(local: LocalNode, mirror: Mirror) -> None:
    with provision.connect_as_admin(local.folder, _spool(local).address) as server:
        found = {job.id: job for job in jobs.listed(server, mirror.job_prefix)}
        standing = _standing_jobs(mirror)
        for id_ in standing.keys() - found.keys():
            jobs.add(server, id_, standing[id_])
        batches = [job for job in found.values() if job.id not in standing]
        failures = max(mirror.failures, sum(found[id_].failures for id_ in standing if id_ in found))
        failures += sum(_finish(server, mirror, job) for job in batches if job.state == "completed")
        if failures != mirror.failures:
            mirror = msgspec.structs.replace(mirror, failures=failures)
            _save(local, mirror)
        if mirror.selector is not None and len(batches) < MAX_BATCHES:
            with mirror_filter.due_batches(local, _spool(local), mirror.name, mirror.selector) as news:
                for part, ids in news:
                    id_ = f"{mirror.job_prefix}{part}:{secrets.token_hex(6)}"
                    jobs.add(server, id_, jobs.batch(mirror.here, mirror.there, part, ids))
        broken = [job for job in found.values() if job.state in jobs.BROKEN]
        if broken and abs(time.time() - mirror.restarted) > RESTART_SECONDS and jobs.answers(mirror.there):
            _save(local, msgspec.structs.replace(mirror, restarted=time.time()))
            for job in broken:
                _restart(server, job, standing.get(job.id))
    _set_alarms(local, mirror, broken)


def _standing_jobs(mirror: Mirror) -> dict[str, Json]:
    ways = {"out": (mirror.here, mirror.there)} if mirror.selector is None else {}
    if mirror.both_ways:
        ways["back"] = mirror.there, mirror.here
    return {
        f"{mirror.job_prefix}{part}:{way}": jobs.continuous(*ends, part, mirror.salt)
        for way, ends in ways.items()
        for part in jobs.PARTS
    }


def _finish(server: Any, mirror: Mirror, job: jobs.Job) -> int:
    """Deletes a finished batch job, and returns how many documents the mirror refused."""
    # A batch also offers the deletion of what was evicted since it was listed, and that is rightly refused.
    ids, part = jobs.read(server, job.id)["doc_ids"], job.id.split(":")[-2]
    refused = jobs.missing(mirror.here, mirror.there, part, ids) if job.failures else 0
    jobs.remove(server, job.id)
    return refused


def _restart(server: Any, job: jobs.Job, standing: Json | None) -> None:
    if standing:
        jobs.remove(server, job.id)
        jobs.add(server, job.id, standing)
    else:  # nothing would write a batch again, so its successor comes first
        jobs.add(server, f"{job.id.rpartition(':')[0]}:{secrets.token_hex(6)}", jobs.read(server, job.id))
        jobs.remove(server, job.id)


def _set_alarms(local: LocalNode, mirror: Mirror, broken: list[jobs.Job]) -> None:
    if broken:
        problem = message(
            "Mirror {name} gets no copies. Check that it runs. CouchDB says: {problem}",
            name=mirror.name,
            problem=broken[0].problem,
        )
        local.alarms.set(f"mirror:{mirror.name}", problem)
    else:
        local.alarms.clear(f"mirror:{mirror.name}")
    if mirror.failures:
        local.alarms.set(
            f"mirror-refusals:{mirror.name}",
            message(
                "Mirror {name} lacks {count} documents that were refused (doc_write_failures). "
                "CouchDB's log says why. Remove the cause, then run `edgenode mirror add` for it again.",
                name=mirror.name,
                count=mirror.failures,
            ),
        )


def _state(local: LocalNode, mirror: Mirror) -> Json:
    try:
        with provision.connect_as_admin(local.folder, _spool(local).address, _STATUS_SECONDS) as server:
            found = jobs.listed(server, mirror.job_prefix)
        unwell = [job for job in found if job.state not in ("running", "completed")]
        worst = max(unwell, key=lambda job: job.state in jobs.BROKEN, default=None)
        state, problem = (worst.state, worst.problem) if worst else ("running", "")
        if _standing_jobs(mirror).keys() - {job.id for job in found}:
            state, problem = "stopped", "A job is missing. The running node writes it again."
    except EdgenodeError as error:
        found, state, problem = [], "unknown", str(error)
    standing_failures = sum(job.failures for job in found if job.id in _standing_jobs(mirror))
    return {
        "name": mirror.name,
        "url": mirror.there.server,
        "filtered": mirror.selector is not None,
        "both_ways": mirror.both_ways,
        "state": state,
        "pending": sum(job.pending for job in found),
        "doc_write_failures": max(mirror.failures, standing_failures),
        "problem": problem,
        "jobs": {job.id.removeprefix(mirror.job_prefix): job.state for job in found},
    }


def _remove(local: LocalNode, name: str) -> Mirror:
    known = {mirror.name: mirror for mirror in _all(local)}
    if name not in known:
        raise NotFound("No mirror has that name. `edgenode mirror list` shows the names.")
    admin = _admin(local)
    with provision.connect(admin) as server:
        for job in jobs.listed(server, known[name].job_prefix):
            jobs.remove(server, job.id)
    with suppress(Unavailable, Refused):
        provision.delete_user(admin, known[name].here.login.user)
    mirror_filter.forget(local, name)
    local.private.execute("DELETE FROM mirrors WHERE name = ?", (name,))
    for kind in ("mirror", "mirror-refusals"):
        local.alarms.clear(f"{kind}:{name}")
    return known[name]


def _all(local: LocalNode) -> list[Mirror]:
    local.private.ensure("mirrors", _MIGRATIONS)
    rows = local.private.rows("SELECT body FROM mirrors ORDER BY name")
    return [msgspec.json.decode(row[0], type=Mirror) for row in rows]


def _save(local: LocalNode, mirror: Mirror) -> None:
    local.private.execute("REPLACE INTO mirrors VALUES (?, ?)", (mirror.name, msgspec.json.encode(mirror)))


def _name(target: Address) -> str:
    place = target.server.partition("://")[2]
    return place if target.databases.startswith(f"{DEFAULT_PREFIX}-") else f"{place}/{target.databases}"


def _spool(local: LocalNode) -> Spool:
    if spool := spool_of(local.archive.stores):
        return spool
    raise BadCall("Only a node on CouchDB can have a mirror. Move it there with `edgenode migrate`.")


def _admin(local: LocalNode) -> Address:
    """The administrator's address and login. CouchDB shows `_scheduler` to nobody else."""
    return replace(_spool(local).address, login=read_login(local.folder / ADMIN_LOGIN_FILE))
