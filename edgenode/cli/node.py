import asyncio
import sys
import time
from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli import _plans
from edgenode.cli._audit import record
from edgenode.cli._output import format_option
from edgenode.model.errors import Unavailable
from edgenode.runtime.run_lock import is_running

_POLL_SECONDS = 1
_RESTART_SECONDS = 120


@click.group("node")
def command() -> None:
    """Retire this node, deal with a cloned disk, or list lost studies."""


@command.command("lost")
@format_option
@click.pass_obj
def lost(folder: Path, output_format: str) -> None:
    """List the studies with images that no linked node holds. Exits 1 if there are any."""
    from edgenode.verify import unreachable

    with LocalNode(folder) as local:
        local.archive.index.catch_up()
        studies = unreachable.studies(local.archive)
        _plans.print_studies(local, studies, output_format)
        record(local, "search", studies=studies, detail="lost studies")
    sys.exit(1 if studies else 0)


@command.command("retire")
@_plans.plan_options
@click.option(
    "--wait", default=30, show_default=True, metavar="SECONDS", help="How long to wait with no progress."
)
@click.option("--anyway", is_flag=True, help="End the links even if something exists only here.")
@click.option("--cancel", is_flag=True, help="Take new images again.")
@click.pass_obj
def retire(folder: Path, yes: bool, dry_run: bool, wait: int, anyway: bool, cancel: bool) -> None:
    """Hand on what exists only here, and then end all links.

    The node must be running to hand anything on. Exits 1, and lists what is in the way, if it cannot finish
    yet: run it again later.
    """
    from edgenode.sync.lifecycle import retiring

    with LocalNode(folder) as local:
        if cancel:
            retiring.cancel(local)
            record(local, "configure", detail="node retire --cancel")
            click.echo("This node takes new images again.", err=True)
            return
        _plans.confirm(retiring.plan(local), yes=yes, dry_run=dry_run)
        retiring.begin(local)
        record(local, "configure", detail="node retire")
        last, progressed = None, time.monotonic()
        while left := asyncio.run(retiring.try_to_finish(local, anyway=anyway)):
            if left != last:
                last, progressed = left, time.monotonic()
            if not is_running(folder) or time.monotonic() - progressed >= wait:
                click.echo("Not retired yet. Keep the node running, and run this again.", err=True)
                _plans.show(left)
                sys.exit(1)
            time.sleep(_POLL_SECONDS)
    click.echo("Retired. This node can be switched off. Its disk still holds patient data.", err=True)


@command.command("new-site")
@click.argument("name")
@_plans.plan_options
@click.pass_obj
def new_site(folder: Path, name: str, yes: bool, dry_run: bool) -> None:
    """Turn this copy of another node's disk into a new site called NAME."""
    from edgenode.node.new_site import finish
    from edgenode.sync.lifecycle import cloned

    if not cloned.is_requested(folder):
        with LocalNode(folder) as local:
            _plans.confirm(cloned.plan_new_site(local), yes=yes, dry_run=dry_run)
            was_running = is_running(folder)
            cloned.request_new_site(local, name)
        deadline = time.monotonic() + _RESTART_SECONDS
        while was_running and cloned.is_requested(folder):
            if time.monotonic() > deadline:
                raise Unavailable("The node is still copying its studies. Its log says when it is ready.")
            time.sleep(_POLL_SECONDS / 10)
    finish(folder)
    with LocalNode(folder) as local:
        record(local, "configure", detail="node new-site")
        click.echo(f"This node is now {local.name}. Join its hub with a new invitation.", err=True)


@command.command("take-over")
@_plans.plan_options
@click.pass_obj
def take_over(folder: Path, yes: bool, dry_run: bool) -> None:
    """Declare that this copy of the disk is the real node. Its hubs then stop any other copy."""
    from edgenode.sync.lifecycle import cloned

    with LocalNode(folder) as local:
        _plans.confirm(cloned.plan_takeover(local), yes=yes, dry_run=dry_run)
        cloned.take_over(local)
        record(local, "configure", detail="node take-over")
    click.echo("This node syncs again when it next connects.", err=True)
