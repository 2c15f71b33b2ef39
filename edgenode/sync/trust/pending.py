"""An invitation that waits for a connection. The running node tries it until the hub answers."""

from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import EdgenodeError, Unavailable
from edgenode.model.message import message
from edgenode.storage.sqlite import Database
from edgenode.sync.trust import invitations, join, peers

ALARM = "joining"
_MIGRATIONS = ("CREATE TABLE pending_invitation (text TEXT NOT NULL);",)


def keep(local: LocalNode, text: str) -> None:
    invitation = str(invitations.read_invitation(text))
    with _table(local).write() as db:
        db.execute("DELETE FROM pending_invitation")
        db.execute("INSERT INTO pending_invitation VALUES (?)", (invitation,))
    local.alarms.clear(ALARM)
    local.wakeup.notify()


def waiting(local: LocalNode) -> str:
    """The invitation, or "" if none waits."""
    row = _table(local).one("SELECT text FROM pending_invitation")
    return str(row[0]) if row else ""


async def try_to_join(local: LocalNode) -> bool:
    """Returns whether the invitation is worth another try. If the hub refuses it, an alarm says why."""
    if not (text := waiting(local)):
        if peers.parents(local):
            local.alarms.clear(ALARM)
        return False
    hub = invitations.read_invitation(text).node
    try:
        if not any(peer.node == hub for peer in peers.parents(local)):
            await join.join(local, text, peers.Scope())
        local.alarms.clear(ALARM)
    except EdgenodeError as error:
        local.alarms.set(
            ALARM, message("This site is not linked to {name} yet. {error}", name=hub, error=error)
        )
        if isinstance(error, Unavailable):
            return True
    _table(local).execute("DELETE FROM pending_invitation WHERE text = ?", (text,))
    return False


def _table(local: LocalNode) -> Database:
    local.private.ensure("pending invitation", _MIGRATIONS)
    return local.private
