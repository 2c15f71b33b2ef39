"""Stops a clone of a node's folder from syncing beside the original.

Both have one name and one credential, so their parent would mix two sites' patients, and send each the
other's.
"""

import time

import msgspec

from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import Cloned
from edgenode.model.message import Message, message
from edgenode.runtime import runs
from edgenode.storage.sqlite import Database
from edgenode.sync.messages import Copy
from edgenode.sync.trust.peers import Peer

_MIGRATIONS = (
    """CREATE TABLE copies (
           peer TEXT PRIMARY KEY, run TEXT NOT NULL, place TEXT NOT NULL,
           earlier_runs TEXT NOT NULL DEFAULT '', clone_seen REAL NOT NULL DEFAULT 0);""",
)
# A clone that is stopped keeps calling, so this long a silence means that it was dealt with.
_ALARM_SECONDS = 3600
_RUNS_KEPT = 100


def describe(local: LocalNode, parent: Peer) -> Copy:
    """What this copy of the folder says of itself to a parent."""
    previous, takes_over = runs.previous(local.private, parent.name)
    place = runs.place(local.folder, local.secret(f"place:{parent.name}"))
    return Copy(local.run, previous, place, _checkpoint(local, parent), takes_over)


def accepted(local: LocalNode, parent: Peer, copy: Copy) -> None:
    runs.record(local.private, parent.name, copy.run)
    local.alarms.clear(f"clone:{parent.name}")


def stopped(local: LocalNode, parent: Peer, reason: Message) -> None:
    local.alarms.set(f"clone:{parent.name}", reason)


def check(local: LocalNode, child: Peer, copy: Copy, *, is_connected: bool) -> None:
    """Records which copy of a child is in use. Raises `Cloned` for any other.

    `is_connected` says whether the copy that was accepted last has a request open now.
    """
    database = _table(local)
    known = database.one("SELECT run, place, earlier_runs FROM copies WHERE peer = ?", (child.name,))
    if known and known["run"] == copy.run:
        return
    if known and not copy.takes_over:
        is_displaced = copy.run in known["earlier_runs"].split()
        # A folder that was put back to an older state is in the same place. One that was moved is up to date.
        is_up_to_date = copy.previous == known["run"] and _checkpoint(local, child) in ("", copy.checkpoint)
        # This node has accepted that very process and forgotten it, so it is our own record that is old.
        was_accepted = copy.previous == copy.run
        if is_displaced or not (
            was_accepted or copy.place == known["place"] or (is_up_to_date and not is_connected)
        ):
            database.execute("UPDATE copies SET clone_seen = ? WHERE peer = ?", (time.time(), child.name))
            local.alarms.set(f"clone:{child.name}", _two_copies(child.name))
            raise Cloned(
                "Another computer is in use as {name}, and this one has a copy of its disk, so it does not "
                "sync. If this is a new site, run `edgenode node new-site NAME`. If this is the real {name}, "
                "run `edgenode node take-over`.",
                name=child.name,
            )
    earlier = [known["run"], *known["earlier_runs"].split()][:_RUNS_KEPT] if known else []
    database.execute(
        """INSERT INTO copies (peer, run, place, earlier_runs) VALUES (?1, ?2, ?3, ?4)
           ON CONFLICT DO UPDATE SET run = ?2, place = ?3, earlier_runs = ?4""",
        (child.name, copy.run, copy.place, " ".join(earlier)),
    )


def forget(local: LocalNode, name: str) -> None:
    """Lets any copy call next, for a link that has a new credential or has ended."""
    _table(local).execute("DELETE FROM copies WHERE peer = ?", (name,))
    local.alarms.clear(f"clone:{name}")


def clear_old_alarms(local: LocalNode) -> None:
    sql = "SELECT peer FROM copies WHERE clone_seen AND abs(clone_seen - ?) > ?"
    for (name,) in _table(local).rows(sql, (time.time(), _ALARM_SECONDS)):
        local.private.execute("UPDATE copies SET clone_seen = 0 WHERE peer = ?", (name,))
        local.alarms.clear(f"clone:{name}")


def _two_copies(name: str) -> Message:
    return message(
        "Two computers call as {name}: one has a copy of the other's disk. The copy is stopped from syncing, "
        "so its images do not arrive. Its own page says what to do.",
        name=name,
    )


def _checkpoint(local: LocalNode, peer: Peer) -> str:
    """Names how far the child's documents have been sent. Both ends of a link keep the same."""
    body = local.archive_for(peer.scope.project).index.feeds.checkpoint(peer.name, "push")
    match msgspec.json.decode(body or b"{}"):
        case {"history": [{"session_id": session, "step": step}, *_]}:
            return f"{session}:{step}"[:64]
    return ""


def _table(local: LocalNode) -> Database:
    local.private.ensure("copies", _MIGRATIONS)
    return local.private
