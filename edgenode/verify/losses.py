"""Keeps the list of damaged objects and documents that are not repaired yet, and raises their alarms."""

from dataclasses import dataclass
from pathlib import Path

from edgenode.archive.archive import Archive
from edgenode.archive.local_node import LocalNode
from edgenode.index.holdings import Claim, ObjectClass
from edgenode.model.documents import site_of
from edgenode.model.message import message
from edgenode.storage.sqlite import Database

DAMAGED_FOLDER = "damaged"

_MIGRATIONS = (
    """CREATE TABLE losses (
           id INTEGER PRIMARY KEY AUTOINCREMENT, origin TEXT, study TEXT, name TEXT,
           UNIQUE (origin, study, name));
    """,
)


@dataclass(frozen=True)
class Loss:
    """A damaged or missing object or document, and the other nodes that hold it."""

    study: str
    """The study's key; empty for a document that was damaged before it was indexed."""
    name: str
    """An object's digest, or a document's id."""
    holders: list[str]

    @property
    def is_document(self) -> bool:
        return ":" in self.name


def record(local: LocalNode, archive: Archive, lost: list[tuple[str, str]]) -> None:
    """Adds losses, given as (study key, digest or document id)."""
    with _table(local).write() as db:
        sql = "REPLACE INTO losses (origin, study, name) VALUES (?, ?, ?)"
        db.executemany(sql, [(archive.origin, *pair) for pair in lost])
    local.wakeup.notify()


def newest_document(local: LocalNode) -> int:
    """Returns a number that grows whenever a document is lost. Sync then compares summaries to fetch it."""
    row = _table(local).one("SELECT id FROM losses WHERE name LIKE '%:%' ORDER BY id DESC LIMIT 1")
    return int(row[0]) if row else 0


def refresh(local: LocalNode, archive: Archive) -> list[Loss]:
    """Drops the losses that have been repaired, updates the alarms, and returns the remaining losses."""
    # A loss is recorded before the index shows it, and both happen under the removal lock.
    with archive.removal_lock():
        rows = _table(local).rows("SELECT id, study, name FROM losses WHERE origin = ?", (archive.origin,))
    if rows:
        archive.index.catch_up()
    losses, repaired = [], []
    for row in rows:
        study, name = row["study"], row["name"]
        if ":" in name and _is_missed(archive, study, name):
            losses.append(Loss(study, name, []))
        elif _is_still_lost(archive, study, name):
            losses.append(Loss(study, name, archive.holders(study, name)))
        else:
            damaged_path(archive, name).unlink(missing_ok=True)
            repaired.append((row["id"],))
    if repaired:
        with local.private.write() as db:
            db.executemany("DELETE FROM losses WHERE id = ?", repaired)
    _raise_alarms(local, archive, losses)
    return losses


def forget(local: LocalNode, name: str) -> None:
    _table(local).execute("DELETE FROM losses WHERE name = ?", (name,))


def dismiss(local: LocalNode, archive: Archive) -> None:
    """Ends the alarms. The damaged bytes stay, and a good copy is still taken if one turns up."""
    _table(local).execute("DELETE FROM losses WHERE origin = ?", (archive.origin,))
    _raise_alarms(local, archive, [])


def instance_of(archive: Archive, loss: Loss) -> str:
    """Returns the SOP Instance UID of a lost object, or "" if it is no instance."""
    return archive.index.instances.sop_uid_of(loss.name)


def damaged_path(archive: Archive, name: str) -> Path:
    """Returns where an object's damaged bytes are kept."""
    return archive.folder / DAMAGED_FOLDER / name


def _is_missed(archive: Archive, study: str, id_: str) -> bool:
    """Whether a lost document is still needed.

    It is not if it belongs to another site's study that is wholly gone: that study was withdrawn, or will be
    sent again whole.
    """
    is_dropped = site_of(study) not in ("", archive.origin) and not archive.study(study)
    return not (is_dropped or archive.index.documents.revision(id_))


def _is_still_lost(archive: Archive, study: str, digest: str) -> bool:
    one = archive.index.objects.get(study, digest)
    # A preview is still fetched again if a peer has it, but nobody need be alarmed: the images show more.
    if not one or one.held or one.is_erased or one.object_class == ObjectClass.PREVIEW:
        return False
    return one.own_claim in (Claim.HELD, Claim.LOST)


def _raise_alarms(local: LocalNode, archive: Archive, losses: list[Loss]) -> None:
    documents = sum(loss.is_document for loss in losses)
    coming = sum(bool(loss.holders) for loss in losses)
    lost = len(losses) - documents - coming
    alarms = {
        "damaged": message(
            "Damaged or missing images: {count}. They are fetched again once a link is up.", count=coming
        ),
        "lost": message(
            "Damaged or missing images that no other node holds: {count}. Send them again from the device, "
            "or run `edgenode restore --damaged`. `edgenode check` names them.",
            count=lost,
        ),
        "lost-records": message(
            "Damaged catalog records: {count}. They are fetched again from a linked node, if one has them.",
            count=documents,
        ),
    }
    for kind, alarm in alarms.items():
        if alarm.arguments["count"]:
            local.alarms.set(f"{kind}:{archive.origin}", alarm)
        else:
            local.alarms.clear(f"{kind}:{archive.origin}")


def _table(local: LocalNode) -> Database:
    local.private.ensure("losses", _MIGRATIONS)
    return local.private
