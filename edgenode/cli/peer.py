import asyncio
import json
import re
from pathlib import Path

import click
import msgspec

from edgenode.archive.local_node import LocalNode
from edgenode.cli import _plans
from edgenode.cli._audit import record
from edgenode.cli._options import scope_options
from edgenode.cli._output import format_option, print_rows
from edgenode.cli._peer_client import COMMANDS as CLIENT_COMMANDS
from edgenode.model.canonical import Json
from edgenode.model.documents import NODE_NAME
from edgenode.model.errors import BadCall
from edgenode.sync.trust import invitations, lineage, peers
from edgenode.sync.trust.peers import Scope

_via_option = click.option("--via", metavar="HOST:PORT", default="", help="Reach the new parent here.")


@click.group("peer", commands=CLIENT_COMMANDS)
def command() -> None:
    """Manage the links to other nodes."""


@command.command("list")
@format_option
@click.pass_obj
def list_(folder: Path, output_format: str) -> None:
    """List the peers, and the invitations not yet used."""
    with LocalNode(folder) as local:
        rows = [
            (p.name, p.side, p.node, p.address, "revoked" if p.revoked else "linked", _described(p.scope))
            for p in peers.all_peers(local)
        ]
        invited = invitations.invited(local)
    rows += [(name, "child", "", "", "invited", _described(scope)) for name, scope in invited.items()]
    print_rows(output_format, ("name", "side", "node", "address", "state", "scope"), rows)


@command.command("scope")
@click.argument("name")
@scope_options
@click.option(
    "--alias", "aliases", metavar="FAMILY^GIVEN", multiple=True, help="Add a physician's name to the scope."
)
@click.option("--clear", is_flag=True, help="Remove the physicians and the filter.")
@click.option("--site", "sites", metavar="NODE", multiple=True, help="Accept NODE as being below the peer.")
@click.pass_obj
def scope_(
    folder: Path,
    name: str,
    physicians: tuple[str, ...],
    selector: Json | None,
    aliases: tuple[str, ...],
    clear: bool,
    own_studies: bool | None,
    sites: tuple[str, ...],
) -> None:
    """Show or change what the peer NAME gets. --physician and --filter replace the whole scope.

    Studies that enter the scope are sent, however old. Those that leave it are removed from a child.
    """
    with LocalNode(folder) as local:
        before = None if peers.find(local, name) else invitations.invited(local).get(name)
        if before is None:
            peer = peers.named(local, name)
            name, before = peer.name, peer.scope
        for node in sites:
            is_other_node = re.fullmatch(NODE_NAME, node) and node != local.name
            if not is_other_node or peers.named(local, name).side != "child":
                raise BadCall("--site takes the name of a node that is below one of this node's children.")
        scope = before
        if physicians or selector is not None or clear:
            scope = Scope(list(physicians), selector, before.project, before.own_studies)
        scope = msgspec.structs.replace(
            scope,
            physicians=list(dict.fromkeys([*scope.physicians, *aliases])),
            own_studies=before.own_studies if own_studies is None else own_studies,
        )
        if scope != before:
            invitations.set_scope(local, name, scope)
            record(local, "configure", detail=f"peer scope {name}")
        for node in sites:
            lineage.grant(local, name, node)
            peers.publish(local)
            record(local, "configure", detail=f"peer scope {name} --site {node}")
    click.echo(_described(scope))


@command.command("revoke")
@click.argument("name")
@click.option("--erase", is_flag=True, help="For a reader: have it erase its copies when it next connects.")
@_plans.plan_options
@click.pass_obj
def revoke(folder: Path, name: str, erase: bool, yes: bool, dry_run: bool) -> None:
    """End the link to NAME at once, or cancel its invitation. Both nodes keep what they hold."""
    from edgenode.sync.lifecycle import links

    with LocalNode(folder) as local:
        if erase:
            _plans.confirm(links.plan_erasure(local, name), yes=yes, dry_run=dry_run)
            links.erase_reader(local, name)
        else:
            if peers.find(local, name) or name not in invitations.invited(local):
                _plans.confirm(links.plan_revocation(local, name), yes=True, dry_run=dry_run)
            if dry_run:
                return
            invitations.revoke(local, name)
        record(local, "configure", detail=f"peer revoke {name}{' --erase' * erase}")
    click.echo(f"Revoked {name}.", err=True)


@command.command("replace")
@click.argument("name")
@click.argument("invitation", default="")
@_via_option
@_plans.plan_options
@click.pass_obj
def replace(folder: Path, name: str, invitation: str, via: str, yes: bool, dry_run: bool) -> None:
    """Link a new computer in place of the peer NAME.

    For a child, this prints the new computer's invitation. For a parent, give the INVITATION that it printed.
    """
    from edgenode.sync.lifecycle import links

    with LocalNode(folder) as local:
        _plans.confirm(links.plan_replacement(local, name), yes=yes, dry_run=dry_run)
        if invitation:
            asyncio.run(links.replace_parent(local, name, invitation, via))
            click.echo(f"Linked to the new {name}.", err=True)
        else:
            click.echo(links.replace_child(local, name))
        record(local, "configure", detail=f"peer replace {name}")


@command.command("move")
@click.argument("name")
@click.argument("invitation")
@_via_option
@_plans.plan_options
@click.pass_obj
def move(folder: Path, name: str, invitation: str, via: str, yes: bool, dry_run: bool) -> None:
    """Move this node from its parent NAME to the hub that printed INVITATION."""
    from edgenode.sync.lifecycle import links

    with LocalNode(folder) as local:
        _plans.confirm(links.plan_move(local, name), yes=yes, dry_run=dry_run)
        new = asyncio.run(links.move(local, name, invitation, via))
        record(local, "configure", detail=f"peer move {name} to {new.name}")
    click.echo(f"Linked to {new.name}. The link to {name} ends by itself.", err=True)


@command.command("address")
@click.argument("name")
@click.argument("address", metavar="HOST:PORT")
@click.pass_obj
def address_(folder: Path, name: str, address: str) -> None:
    """Reach the parent NAME at a new address. Its certificate must be the same."""
    from edgenode.sync.client import check_address

    with LocalNode(folder) as local:
        if peers.named(local, name).side != "parent":
            raise BadCall(f"{name} is a child, which calls this node. Only a parent has an address.")
        peers.update(local, name, address=check_address(address))
        record(local, "configure", detail=f"peer address {name}")


def _described(scope: Scope) -> str:
    parts = [f"project {scope.project}"] if scope.project else []
    parts += [f"physician {name}" for name in scope.physicians]
    parts += [] if scope.filter is None else [f"filter {json.dumps(scope.filter, ensure_ascii=False)}"]
    parts += ["own studies"] if scope.own_studies or (scope.own_studies is None and not parts) else []
    return "; ".join(parts) or "nothing"
