"""The inviting node's side of trust: invitations, the peers that they become, scopes and revocation."""

import base64
import re
import secrets
import socket

import msgspec

from edgenode.archive.local_node import LocalNode
from edgenode.model.documents import NODE_NAME
from edgenode.model.errors import BadCall, NewerFormat, Refused
from edgenode.runtime import audit
from edgenode.settings.node import NodeSettings
from edgenode.settings.sync import SyncSettings
from edgenode.sync.courier import trips
from edgenode.sync.messages import Join, Pin, Secret
from edgenode.sync.trust import clones, lineage, peers, rotation
from edgenode.sync.trust.certificate import certificate_path, fingerprint
from edgenode.sync.trust.lineage import NodeName
from edgenode.sync.trust.peers import Peer, Scope

INVITATION_VERSION = 1
_EVERY_INTERFACE = ("0.0.0.0", "::")
_RECEIVING_ROLES = ("reader", "research")


class Invitation(msgspec.Struct, frozen=True, array_like=True):
    node: NodeName
    address: str
    pin: Pin
    secret: Secret

    def __str__(self) -> str:
        text = base64.urlsafe_b64encode(msgspec.json.encode(self)).decode().rstrip("=")
        return f"edgenode{INVITATION_VERSION}-{text}"


def read_invitation(text: str) -> Invitation:
    """Parses an invitation. It ignores the line breaks, capital and marks that mail and chat programs add."""
    joined = re.sub(r"[\s>\u00ad\u200b\ufeff]", "", text)
    found = re.search(r"edgenode(\d{1,4})-([\w-]+)", joined, re.ASCII | re.IGNORECASE)
    if found and int(found[1]) > INVITATION_VERSION:
        raise NewerFormat("This invitation", int(found[1]), INVITATION_VERSION)
    try:
        return msgspec.json.decode(
            base64.urlsafe_b64decode(f"{found[2] if found else ''}=="), type=Invitation
        )
    except (ValueError, msgspec.DecodeError):
        raise BadCall("This is not a whole invitation. Paste all that `edgenode invite` printed.") from None


def invite(local: LocalNode, name: str, scope: Scope, process_of: str = "") -> str:
    """Makes a one-time invitation.

    It replaces an unused one of that name, and once used, the peer of that name.
    """
    check_name(local, name)
    check_scope(local, scope)
    if process_of:
        if (sibling := peers.named(local, process_of)).side != "child" or scope.project:
            raise BadCall("--process-of takes the name of a child, and does not go with --project.")
        lineage.grant(local, name, sibling.node)
    secret = secrets.token_urlsafe(32)
    values = (name, peers.hashed(secret), msgspec.json.encode(scope))
    peers.private(local).execute("REPLACE INTO invitations VALUES (?, ?, ?)", values)
    node = local.archive_for(scope.project).origin
    return str(Invitation(node, own_address(local), fingerprint(certificate_path(local)), secret))


def invited(local: LocalNode) -> dict[str, Scope]:
    """The invitations that have not been used."""
    rows = peers.private(local).rows("SELECT name, scope FROM invitations ORDER BY name")
    return {name: msgspec.json.decode(scope, type=Scope) for name, scope in rows}


def accept(local: LocalNode, join: Join) -> Peer:
    """Trades an invitation's secret for the credential that the joining node chose."""
    with peers.private(local).write() as db:
        if known := peers.with_credential(local, join.credential):
            if known.revoked:
                raise Refused("This invitation was used, and its link revoked. Ask for a new one.")
            return known  # our first answer was lost on the way
        sql = "DELETE FROM invitations WHERE secret_hash = ? RETURNING name, scope"
        rows = db.execute(sql, (peers.hashed(join.secret),)).fetchall()
        if not rows:
            raise Refused("This invitation was used already, or cancelled. Ask for a new one.")
        name, scope = rows[0]["name"], msgspec.json.decode(rows[0]["scope"], type=Scope)
        _check_descent(local, name, scope, join)
        if scope.own_studies is None:
            only_reads = scope.physicians or (scope.filter is not None and join.role in _RECEIVING_ROLES)
            scope = msgspec.structs.replace(scope, own_studies=not (only_reads or scope.project))
        peer = Peer(
            name,
            "child",
            join.descent.node,
            scope,
            join.role,
            pins=rotation.pins(local)[:1],
            rejoined=join.rejoining,
            # It may be a new machine. Its hello says which of the receipts in its name count.
            incarnations={join.descent.node: []},
        )
        rotation.forget(local, name)
        clones.forget(local, name)
        peers.save(local, peer, join.credential)
        trips.save(local, name, trips.Trips())
        if not scope.project:  # a project's reader is no part of the clinical network
            lineage.record(local, name, join.descent)
    peers.publish(local)
    return peer


def set_scope(local: LocalNode, name: str, scope: Scope) -> None:
    """Studies that enter the scope are sent, however old; those that leave it are withdrawn."""
    peer = peers.find(local, name)
    check_scope(local, scope, is_parent=bool(peer and peer.side == "parent"))
    sql = "UPDATE invitations SET scope = ? WHERE name = ?"
    if not peers.private(local).execute(sql, (msgspec.json.encode(scope), name)) or peers.find(local, name):
        peers.update(local, name, scope=scope)


def revoke(local: LocalNode, name: str) -> None:
    """Ends a link in either direction, and cancels an unused invitation. No study is removed."""
    database = peers.private(local)
    if database.execute("DELETE FROM invitations WHERE name = ?", (name,)) and not peers.find(local, name):
        database.execute("DELETE FROM below WHERE peer = ?", (name,))
    else:
        peer = peers.named(local, name)
        if peer.side == "parent" and not peer.scope.project:
            lineage.announce(local, peer.node, linked=False)
        peers.update(local, name, revoked=True, credential="", next_credential="")
        clones.forget(local, peer.name)


def accept_leave(local: LocalNode, child: Peer) -> None:
    if child.erase:
        peers.update(local, child.name, erase="done")
    revoke(local, child.name)
    audit.record(local.private, f"peer:{child.name}", "configure", "sync", detail="left the link")


def check_name(local: LocalNode, name: str) -> None:
    if not re.fullmatch(NODE_NAME, name):
        raise BadCall("A peer's name has up to 63 letters, digits, '.', '_' and '-'. Use its node's name.")
    if name == local.name or any(peer.name == name for peer in peers.parents(local)):
        raise BadCall(
            "{name} is this node or its parent. Use the name of the node that will join.", name=name
        )


def check_scope(local: LocalNode, scope: Scope, *, is_parent: bool = False) -> None:
    scope.check()
    if scope.project:
        from edgenode.deid.project import projects

        if scope.own_studies and not is_parent:
            raise BadCall("A project's feed can only be read. Leave out --own-studies.")
        if not projects.exists(local, scope.project):
            raise BadCall(
                "There is no project named {project}. See `edgenode project list`.", project=scope.project
            )


def own_address(local: LocalNode) -> str:
    settings, host = local.config.get(SyncSettings), local.config.get(NodeSettings).listen
    if host in _EVERY_INTERFACE:
        host = socket.getfqdn()
    return settings.address or (f"[{host}]:{settings.port}" if ":" in host else f"{host}:{settings.port}")


def _check_descent(local: LocalNode, name: str, scope: Scope, join: Join) -> None:
    node = join.descent.node
    if join.descent.parent != local.archive_for(scope.project).origin:
        raise Refused("The invitation was altered. Ask for a new one.")
    if scope.project:
        is_taken = node == join.descent.parent  # and whether a site has that name stays untold
    else:
        is_taken = bool(lineage.refusal_reason(local, name, join.descent, invited_by_name=node == name))
    if is_taken:
        raise Refused(
            "The name {node} cannot be used here. If this node replaces an earlier {node}, ask for an "
            "invitation in that link's name. Otherwise create the node again under another name.",
            node=node,
        )
