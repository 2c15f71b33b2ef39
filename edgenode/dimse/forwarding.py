"""A durable queue of instances for other archives, and the rules that fill it."""

import re
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass

import msgspec

from edgenode.archive import retrieve
from edgenode.archive.cache import recall
from edgenode.archive.local_node import LocalNode
from edgenode.archive.retrieve import Instance
from edgenode.dimse import store_scu
from edgenode.dimse.store_scu import Result
from edgenode.index.studies import Study
from edgenode.model import canonical
from edgenode.model.canonical import Json
from edgenode.model.documents import NODE_NAME
from edgenode.model.errors import BadCall, NotFound
from edgenode.model.message import Message
from edgenode.model.scope import compile_scope
from edgenode.runtime import audit, devices, stored_messages
from edgenode.storage.locks import locked
from edgenode.storage.sqlite import Database

_MIGRATIONS = (
    """
    CREATE TABLE outbox (
        id INTEGER PRIMARY KEY AUTOINCREMENT, aet TEXT NOT NULL, study TEXT NOT NULL, digest TEXT NOT NULL,
        problem TEXT NOT NULL DEFAULT '', UNIQUE (aet, study, digest));
    CREATE TABLE forward_rules (
        id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT NOT NULL UNIQUE, aet TEXT NOT NULL,
        selector BLOB NOT NULL, epoch TEXT NOT NULL DEFAULT '', cursor INTEGER NOT NULL DEFAULT 0);
    -- What a rule has dealt with. Unlike its cursor, this outlives a rebuild of the index.
    CREATE TABLE forward_seen (rule INTEGER, digest BLOB, PRIMARY KEY (rule, digest)) WITHOUT ROWID;
    """,
)
_KIND = "forwarding"
_BATCH = 1000
_RECORD_EVERY = 25
_SEEN_BYTES = 16
_SEE = "INSERT OR IGNORE INTO forward_seen VALUES (?, ?)"
_UNSEE = "DELETE FROM forward_seen WHERE rule IN (SELECT id FROM forward_rules WHERE aet = ?) AND digest = ?"
_ITEM = "aet = ? AND study = ? AND digest = ?"


@dataclass(frozen=True)
class Rule:
    """A rule that forwards the studies that match `selector` to the device `aet`."""

    id: int
    name: str
    aet: str
    selector: Json
    epoch: str
    cursor: int


def add_rule(local: LocalNode, name: str, aet: str, selector: Json, *, existing: bool) -> None:
    """Adds a rule. Without `existing`, it skips the instances that are known now."""
    if not re.fullmatch(NODE_NAME, name):
        raise BadCall("A rule's name is made of letters, digits, '.', '_' and '-'.")
    compile_scope(selector)
    aet = devices.get(local.private, aet).aet
    local.archive.try_catch_up_index()
    with _tables(local).write() as db:
        if db.execute("SELECT 1 FROM forward_rules WHERE name = ?", (name,)).fetchone():
            raise BadCall("A rule named {name} exists. Remove it first, or choose another name.", name=name)
        sql = "INSERT INTO forward_rules (name, aet, selector) VALUES (?, ?, ?)"
        rule = db.execute(sql, (name, aet, canonical.encode(selector))).lastrowid
        if not existing:
            known = local.archive.index.instances.all_digests()
            db.executemany(_SEE, ((rule, _short(digest)) for digest in known))


def remove_rule(local: LocalNode, name: str) -> None:
    with _tables(local).write() as db:
        db.execute(
            "DELETE FROM forward_seen WHERE rule = (SELECT id FROM forward_rules WHERE name = ?)", (name,)
        )
        if not db.execute("DELETE FROM forward_rules WHERE name = ?", (name,)).rowcount:
            raise NotFound("There is no rule named {name}. See `edgenode forward list`.", name=repr(name))


def rules(local: LocalNode) -> list[Rule]:
    return [
        Rule(id_, name, aet, msgspec.json.decode(selector), epoch, cursor)
        for id_, name, aet, selector, epoch, cursor in _tables(local).rows("SELECT * FROM forward_rules")
    ]


def apply_rules(local: LocalNode) -> None:
    """Queues what has arrived, or has come to match, since the last call."""
    for rule in rules(local):
        matches, epoch = compile_scope(rule.selector), local.archive.index.epoch
        cursor = rule.cursor if epoch == rule.epoch else 0
        while studies := local.archive.changed_studies(cursor):
            cursor = studies[-1].changed
            new = [
                i
                for s in studies
                if s.held and s.described and matches(s.facts)
                for i in _unseen(local, rule, s)
            ]
            wanted = list(_not_from(local, rule.aet, new))
            with local.private.write() as db:
                sql = "UPDATE forward_rules SET epoch = ?, cursor = ? WHERE id = ?"
                if db.execute(sql, (epoch, cursor, rule.id)).rowcount:
                    db.executemany(_SEE, ((rule.id, _short(instance.digest)) for instance in new))
                    enqueue(local, rule.aet, wanted)


def enqueue(local: LocalNode, aet: str, instances: Iterable[Instance]) -> None:
    with _tables(local).write() as db:
        db.executemany(
            "INSERT INTO outbox (aet, study, digest) VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET problem = ''",
            ((aet, instance.study, instance.digest) for instance in instances),
        )


def queue(local: LocalNode) -> list[tuple[str, int, Message]]:
    """How many instances wait for each device, by what went wrong with their last try."""
    sql = "SELECT aet, count(*), problem FROM outbox GROUP BY aet, problem"
    db = _tables(local)
    return [(aet, count, stored_messages.load(db, _KIND, text)) for aet, count, text in db.rows(sql)]


def waiting_devices(local: LocalNode) -> list[str]:
    return [row[0] for row in _tables(local).rows("SELECT DISTINCT aet FROM outbox")]


def clear(local: LocalNode, aet: str) -> int:
    return _tables(local).execute("DELETE FROM outbox WHERE aet = ?", (aet,))


def deliver(local: LocalNode, aet: str, *, again: bool) -> Iterator[Result]:
    """Tries each queued instance once; those that have failed before, only with `again`.

    A crash can repeat a few instances, which an archive takes as duplicates. None is lost.
    """
    device = devices.get(local.private, aet)
    sql = """SELECT id, study, digest FROM outbox
             WHERE aet = ? AND id > ? AND id <= ? AND (? OR problem = '') ORDER BY id LIMIT ?"""
    (local.folder / "locks").mkdir(exist_ok=True)
    # The running node and `edgenode send` take turns.
    with locked(local.folder / "locks" / f"send-{aet.encode().hex()}"):
        after, last = 0, _tables(local).rows("SELECT max(id) FROM outbox")[0][0]
        while rows := local.private.rows(sql, (aet, after, last, again, _BATCH)):
            after = rows[-1]["id"]
            yield from _send(local, device, list(_still_there(local, aet, [(r[1], r[2]) for r in rows])))


def _send(local: LocalNode, device: devices.Device, instances: list[Instance]) -> Iterator[Result]:
    for study in {instance.study for instance in instances if not instance.held}:
        recall.request_study(local.archive, study)  # These fail now, and go with a later try.
    done: list[Result] = []
    try:
        with closing(store_scu.send_all(local, device, instances)) as results:
            for result in results:
                done.append(result)
                if len(done) == _RECORD_EVERY:
                    _record(local, device.aet, done)
                    done.clear()
                yield result
    finally:
        _record(local, device.aet, done)


def _record(local: LocalNode, aet: str, results: list[Result]) -> None:
    if not results:
        return
    with local.private.write() as db:
        for instance, state, reason in results:
            key = (aet, instance.study, instance.digest)
            if state == "failed":
                # To the back, so that instances which make a device abort never keep the others from it.
                back = "id = (SELECT max(id) + 1 FROM outbox)"
                problem = stored_messages.save(local.private, _KIND, reason)
                db.execute(f"UPDATE outbox SET problem = ?, {back} WHERE {_ITEM}", (problem, *key))
            else:
                db.execute(f"DELETE FROM outbox WHERE {_ITEM}", key)
    if sent := {result.instance.study for result in results if result.state != "failed"}:
        audit.record(local.private, f"device:{aet}", "retrieve", "dicom", studies=sent, detail="forwarded")


def _still_there(local: LocalNode, aet: str, items: list[tuple[str, str]]) -> Iterator[Instance]:
    """Yields the queued instances that still exist. The others are dropped, and are new if they return."""
    local.archive.index.catch_up()  # While the index is being rebuilt, everything would seem gone.
    for study, digest in items:
        try:
            yield retrieve.by_digest(local.archive, study, digest)
        except NotFound:
            with local.private.write() as db:
                db.execute(f"DELETE FROM outbox WHERE {_ITEM}", (aet, study, digest))
                db.execute(_UNSEE, (aet, _short(digest)))


def _unseen(local: LocalNode, rule: Rule, study: Study) -> list[Instance]:
    sql = "SELECT 1 FROM forward_seen WHERE rule = ? AND digest = ?"
    held = [instance for instance in retrieve.of_study(local.archive, study.key) if instance.held]
    with local.private.read() as db:
        return [i for i in held if not db.execute(sql, (rule.id, _short(i.digest))).fetchone()]


def _not_from(local: LocalNode, aet: str, instances: list[Instance]) -> Iterator[Instance]:
    """Leaves out the instances that this device sent here."""
    for instance in instances:
        sent_by = (
            document.origin == local.name and document.body.get("source", {}).get("aet") == aet
            for document in local.archive.catalog.get([instance.document])
        )
        if not any(sent_by):
            yield instance


def _short(digest: str) -> bytes:
    return bytes.fromhex(digest)[:_SEEN_BYTES]


def _tables(local: LocalNode) -> Database:
    local.private.ensure("forwarding", _MIGRATIONS)
    return local.private
