"""Takes a wrong study out of use everywhere: hidden at once, restorable for a while, and then erased."""

from collections.abc import Sequence
from dataclasses import dataclass

from edgenode.archive import legal_holds, removal
from edgenode.archive.local_node import LocalNode
from edgenode.clinical.common import Actor, checked_reason, edits_of, get_editable_study
from edgenode.index.holdings import ObjectState
from edgenode.model.canonical import Json
from edgenode.model.documents import Document
from edgenode.model.errors import BadCall, Refused
from edgenode.model.kinds import Retraction, fields_of
from edgenode.model.retraction import fold_retractions
from edgenode.runtime import audit
from edgenode.settings.retraction import RetractionSettings
from edgenode.storage.sqlite import Database

_MIGRATIONS = ("CREATE TABLE graces (retraction TEXT PRIMARY KEY, seconds REAL NOT NULL);",)
_DAY_SECONDS = 86400
# A document has a limited size.
_MAX_DIGESTS = 50_000
THIS_NODE = Actor("edgenode", "schedule")


@dataclass(frozen=True)
class Retracted:
    """A retraction that can still be undone."""

    id: str
    study: str
    digests: list[str]
    """Empty for the whole study."""
    seen: list[str]
    """For the whole study: the objects that its author had seen. Release 0.1.0 did not list them."""
    clock: int
    author: str
    node: str
    at: str
    reason: str
    days_left: float | None
    """None if another node made it, and keeps the time."""


def retract(local: LocalNode, key: str, by: Actor, reason: str, digests: Sequence[str] = ()) -> None:
    """Hides a study as this node knows it, or some of its instances. Images that it has not seen stay."""
    if not get_editable_study(local.archive, key).known:
        raise BadCall("This study has no images, or is retracted already.")
    _check_no_hold(local, key)
    objects = [] if digests else local.archive.index.objects.of_study(key)
    seen = [one.digest for one in objects if one.author and one.state == ObjectState.LIVE]
    if len(digests or seen) > _MAX_DIGESTS:
        raise BadCall("At most {limit} images can be retracted at once. Name fewer.", limit=_MAX_DIGESTS)
    _write(
        local,
        key,
        Retraction("retract", list(digests or seen), whole=not digests),
        by,
        checked_reason(reason),
    )


def restore(local: LocalNode, key: str, by: Actor, reason: str = "Restored") -> None:
    for digests, seen in {(tuple(one.digests), tuple(one.seen)) for one in _restorable(local, key)}:
        undoing = Retraction("restore", list(digests or seen), whole=bool(seen))
        _write(local, key, undoing, by, checked_reason(reason))


def erase(local: LocalNode, key: str, by: Actor) -> None:
    """Ends the grace period of what is retracted in a study, now."""
    _check_no_hold(local, key)
    for one in _restorable(local, key):
        _erase(local, one, by)


def erase_whole(local: LocalNode, key: str, by: Actor, reason: str) -> None:
    """Erases all of a study at once, be it in use, retracted, or only an order."""
    if get_editable_study(local.archive, key).known:
        retract(local, key, by, reason)
    if retracted(local, key):
        erase(local, key, by)
    elif not local.archive.index.objects.of_study(key) or local.archive.documents(key, "order"):
        _check_no_hold(local, key)
        _write(local, key, Retraction("erase", whole=True), by, checked_reason(reason))
        removal.sweep(local.archive)


def place_hold(local: LocalNode, key: str, by: Actor, reason: str) -> None:
    """Keeps a study from being retracted or erased, at every node, until the hold is released."""
    get_editable_study(local.archive, key)
    local.archive.write(legal_holds.KIND, key, {"author": by.name, "reason": checked_reason(reason)})
    audit.record(local.private, by.name, "configure", by.protocol, studies=[key], detail="legal hold placed")


def release_hold(local: LocalNode, key: str, by: Actor) -> None:
    get_editable_study(local.archive, key)
    if not (holds := legal_holds.of_study(local.archive, key)):
        raise BadCall("This study is under no legal hold.")
    local.archive.write(legal_holds.KIND, key, {"author": by.name, "ends": sorted(holds)})
    audit.record(
        local.private, by.name, "configure", by.protocol, studies=[key], detail="legal hold released"
    )


def _check_no_hold(local: LocalNode, key: str) -> None:
    if legal_holds.of_study(local.archive, key):
        raise Refused("This study is under a legal hold. An administrator must release that first.")


def retracted(local: LocalNode, key: str | None = None) -> list[Retracted]:
    archive = local.archive
    archive.try_catch_up_index()
    grace = local.config.get(RetractionSettings).grace_days
    waited = dict(map(tuple, _graces(local).rows("SELECT retraction, seconds FROM graces")))
    found = []
    for study, documents in edits_of(archive, "retraction", key).items():
        for document, digests, whole in _in_effect(documents):
            left = max(0, grace - waited.get(document.id, 0) / _DAY_SECONDS)
            author, at, reason = (str(document.body.get(name, "")) for name in ("author", "at", "reason"))
            found.append(
                Retracted(
                    id=document.id,
                    study=study,
                    digests=[] if whole else digests,
                    seen=digests if whole else [],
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
    for one in (one for one in own if not legal_holds.of_study(local.archive, one.study)):
        if one.days_left:
            sql = "INSERT INTO graces VALUES (?1, ?2) ON CONFLICT DO UPDATE SET seconds = seconds + ?2"
            _graces(local).execute(sql, (one.id, seconds))
        else:
            _erase(local, one, THIS_NODE)


def _in_effect(documents: Sequence[Document]) -> list[tuple[Document, list[str], bool]]:
    """Each retraction that is neither restored nor erased, its digests, and whether it is of the
    whole study.
    """
    (hidden, erased), found = fold_retractions(documents), []
    for document in documents:
        retraction, clock = fields_of(document, Retraction), document.clock
        if retraction.action != "retract":
            continue
        digests = [d for d in retraction.digests if hidden.by_digest[d] == clock > erased.by_digest.get(d, 0)]
        if digests:
            found.append((document, retraction.digests if retraction.whole else digests, retraction.whole))
        elif not retraction.digests and (clock, None) in hidden.whole and clock > erased.whole_below:
            found.append((document, [], True))
    return found


def _restorable(local: LocalNode, key: str) -> list[Retracted]:
    get_editable_study(local.archive, key)
    if found := retracted(local, key):
        return found
    raise BadCall("Nothing in this study is retracted, or it was erased already.")


def _erase(local: LocalNode, one: Retracted, by: Actor) -> None:
    archive = local.archive
    digests = one.digests or one.seen
    sheets = archive.index.transfer_order.sheets_showing(one.study, digests) - set(digests)
    _write(local, one.study, Retraction("erase", digests + sorted(sheets), one.clock, bool(one.seen)), by, "")
    removal.sweep(archive)
    _graces(local).execute("DELETE FROM graces WHERE retraction = ?", (one.id,))


def _write(local: LocalNode, key: str, retraction: Retraction, by: Actor, reason: str) -> None:
    fields: Json = {"action": retraction.action, "digests": retraction.digests, "below": retraction.below}
    fields |= {"whole": True} if retraction.whole else {}
    local.archive.write("retraction", key, fields | {"author": by.name, "reason": reason})
    action = "restore" if retraction.action == "restore" else "retract"
    detail = f"{retraction.action} {'all' if retraction.whole else len(retraction.digests) or 'all'} objects"
    audit.record(local.private, by.name, action, by.protocol, studies=[key], detail=detail)


def _graces(local: LocalNode) -> Database:
    local.private.ensure("graces", _MIGRATIONS)
    return local.private
