"""Takes a wrong study out of use everywhere: hidden at once, restorable for a while, and then erased."""

from collections.abc import Sequence
from dataclasses import dataclass

from edgenode.archive import removal
from edgenode.archive.local_node import LocalNode
from edgenode.clinical.common import Actor, checked_reason, edits_of, get_editable_study
from edgenode.model.documents import Document
from edgenode.model.errors import BadCall
from edgenode.model.kinds import Retraction, fields_of
from edgenode.model.study import WHOLE_STUDY, fold_edits
from edgenode.runtime import audit
from edgenode.settings.retraction import RetractionSettings
from edgenode.storage.sqlite import Database

_MIGRATIONS = ("CREATE TABLE graces (retraction TEXT PRIMARY KEY, seconds REAL NOT NULL);",)
_DAY_SECONDS = 86400
_THIS_NODE = Actor("edgenode", "schedule")


@dataclass(frozen=True)
class Retracted:
    """A retraction that can still be undone."""

    id: str
    study: str
    digests: list[str]
    """Empty for the whole study."""
    clock: int
    author: str
    node: str
    at: str
    reason: str
    days_left: float | None
    """None if another node made it, and keeps the time."""


def retract(local: LocalNode, key: str, by: Actor, reason: str, digests: Sequence[str] = ()) -> None:
    """Hides a study, or some of its instances. What is stored into it afterwards is not covered."""
    if not get_editable_study(local.archive, key).known:
        raise BadCall("This study has no images, or is retracted already.")
    _write(local, key, Retraction("retract", list(digests)), by, checked_reason(reason))


def restore(local: LocalNode, key: str, by: Actor, reason: str = "Restored") -> None:
    for digests in {tuple(one.digests) for one in _restorable(local, key)}:
        _write(local, key, Retraction("restore", list(digests)), by, checked_reason(reason))


def erase(local: LocalNode, key: str, by: Actor) -> None:
    """Ends the grace period of what is retracted in a study, now."""
    for one in _restorable(local, key):
        _erase(local, one, by)


def retracted(local: LocalNode, key: str | None = None) -> list[Retracted]:
    archive = local.archive
    archive.try_catch_up_index()
    grace = local.config.get(RetractionSettings).grace_days
    waited = dict(map(tuple, _graces(local).rows("SELECT retraction, seconds FROM graces")))
    found = []
    for study, documents in edits_of(archive, "retraction", key).items():
        for document, digests in _in_effect(documents):
            left = max(0, grace - waited.get(document.id, 0) / _DAY_SECONDS)
            author, at, reason = (str(document.body.get(name, "")) for name in ("author", "at", "reason"))
            found.append(
                Retracted(
                    id=document.id,
                    study=study,
                    digests=digests,
                    clock=document.clock,
                    author=author,
                    node=document.origin,
                    at=at,
                    reason=reason,
                    days_left=left if document.origin == archive.origin else None,
                )
            )
    return found


def pass_time(local: LocalNode, seconds: float) -> None:
    """Counts running time against this node's retractions, and erases those whose grace has run out."""
    own = [one for one in retracted(local) if one.days_left is not None]
    for one in own:
        if one.days_left:
            sql = "INSERT INTO graces VALUES (?1, ?2) ON CONFLICT DO UPDATE SET seconds = seconds + ?2"
            _graces(local).execute(sql, (one.id, seconds))
        else:
            _erase(local, one, _THIS_NODE)


def _in_effect(documents: Sequence[Document]) -> list[tuple[Document, list[str]]]:
    edits, found = fold_edits(documents), []
    for document in documents:
        retraction = fields_of(document, Retraction)
        targets = [
            target
            for target in retraction.digests or [WHOLE_STUDY]
            if edits.hidden_below[target] == document.clock > edits.erased_below.get(target, 0)
        ]
        if retraction.action == "retract" and targets:
            found.append((document, list(filter(None, targets))))
    return found


def _restorable(local: LocalNode, key: str) -> list[Retracted]:
    get_editable_study(local.archive, key)
    if found := retracted(local, key):
        return found
    raise BadCall("Nothing in this study is retracted, or it was erased already.")


def _erase(local: LocalNode, one: Retracted, by: Actor) -> None:
    archive = local.archive
    digests = one.digests + sorted(archive.index.transfer_order.sheets_showing(one.study, one.digests))
    _write(local, one.study, Retraction("erase", digests, one.clock), by, "")
    removal.sweep(archive)
    _graces(local).execute("DELETE FROM graces WHERE retraction = ?", (one.id,))


def _write(local: LocalNode, key: str, retraction: Retraction, by: Actor, reason: str) -> None:
    fields = {"action": retraction.action, "digests": retraction.digests, "below": retraction.below}
    local.archive.write("retraction", key, fields | {"author": by.name, "reason": reason})
    action = "restore" if retraction.action == "restore" else "retract"
    detail = f"{retraction.action} {len(retraction.digests) or 'all'} objects"
    audit.record(local.private, by.name, action, by.protocol, studies=[key], detail=detail)


def _graces(local: LocalNode) -> Database:
    local.private.ensure("graces", _MIGRATIONS)
    return local.private
