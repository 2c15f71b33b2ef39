"""Documents that one end refused. The checkpoint moves past them, so they are kept here to be tried again."""

from collections.abc import Mapping

from edgenode.archive.local_node import LocalNode
from edgenode.model.message import Message
from edgenode.runtime import stored_messages
from edgenode.sync.trust import peers

_MAX_REASON_CHARS = 300
_KIND = "refusal"


def record(
    local: LocalNode, peer: str, direction: str, tried: Mapping[str, str], refused: Mapping[str, Message]
) -> None:
    """Records which of the documents `tried` (revisions by id) were refused, and clears the others."""
    database = peers.private(local)
    if not refused and not database.one("SELECT 1 FROM refusals WHERE peer = ? LIMIT 1", (peer,)):
        return
    with database.write() as db:
        for id_, rev in tried.items():
            if id_ in refused:
                reason = stored_messages.save(database, _KIND, _shortened(refused[id_]))
                db.execute(
                    """INSERT INTO refusals (peer, direction, id, rev, reason) VALUES (?, ?, ?, ?, ?)
                       ON CONFLICT DO UPDATE SET reason = excluded.reason, tries = tries + 1""",
                    (peer, direction, id_, rev, reason),
                )
            else:
                sql = "DELETE FROM refusals WHERE peer = ? AND direction = ? AND id = ?"
                db.execute(sql, (peer, direction, id_))


def least_tried(local: LocalNode, peer: str, direction: str, limit: int) -> dict[str, str]:
    sql = "SELECT id, rev FROM refusals WHERE peer = ? AND direction = ? ORDER BY tries, rowid LIMIT ?"
    return dict(map(tuple, peers.private(local).rows(sql, (peer, direction, limit))))


def counts(local: LocalNode, peer: str, direction: str = "") -> dict[Message, int]:
    """The number of refused documents, by reason."""
    sql = "SELECT reason, count(*) FROM refusals WHERE peer = ? AND ? IN ('', direction) GROUP BY reason"
    db = peers.private(local)
    return {stored_messages.load(db, _KIND, text): count for text, count in db.rows(sql, (peer, direction))}


def _shortened(reason: Message) -> Message:
    text = str(reason)
    return reason if len(text) <= _MAX_REASON_CHARS else Message(text[:_MAX_REASON_CHARS])


def forget(local: LocalNode, peer: str, direction: str) -> None:
    database, where = peers.private(local), "FROM refusals WHERE peer = ? AND direction = ?"
    if database.one(f"SELECT 1 {where}", (peer, direction)):
        database.execute(f"DELETE {where}", (peer, direction))
