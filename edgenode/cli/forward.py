import json
from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import record
from edgenode.cli._options import filter_option
from edgenode.cli._output import format_option, print_rows
from edgenode.model.canonical import Json


@click.group("forward")
def command() -> None:
    """Pass arriving studies on to a registered device, such as an existing PACS."""


@command.command("add")
@click.argument("name")
@click.argument("aet")
@filter_option("Only the studies that match the selector in FILE. Default: all.")
@click.option("--existing", is_flag=True, help="Also send what this node holds already.")
@click.pass_obj
def add(folder: Path, name: str, aet: str, selector: Json | None, existing: bool) -> None:
    """Add the rule NAME, by which the running node sends new images on to the device AET."""
    from edgenode.dimse import forwarding

    with LocalNode(folder) as local:
        forwarding.add_rule(local, name, aet, selector or {}, existing=existing)
        record(local, "configure", detail=f"forward add {name} {aet}")
        local.wakeup.notify()
    click.echo(f"Rule {name} forwards to {aet}.")


@command.command("list")
@format_option
@click.pass_obj
def list_(folder: Path, output_format: str) -> None:
    """List the rules."""
    from edgenode.dimse import forwarding

    with LocalNode(folder) as local:
        rows = [(r.name, r.aet, json.dumps(r.selector, ensure_ascii=False)) for r in forwarding.rules(local)]
    print_rows(output_format, ("name", "aet", "filter"), rows)


@command.command("remove")
@click.argument("name")
@click.pass_obj
def remove(folder: Path, name: str) -> None:
    """Remove a rule. What it has queued is still sent."""
    from edgenode.dimse import forwarding

    with LocalNode(folder) as local:
        forwarding.remove_rule(local, name)
        record(local, "configure", detail=f"forward remove {name}")
    click.echo(f"Removed {name}.")


@command.command("queue")
@format_option
@click.pass_obj
def queue(folder: Path, output_format: str) -> None:
    """Show what waits to be sent, and why."""
    from edgenode.dimse import forwarding

    with LocalNode(folder) as local:
        alarms = {alarm.key: str(alarm.message) for alarm in local.alarms.all()}
        rows = [
            (aet, n, str(why) or alarms.get(f"forward:{aet}", "")) for aet, n, why in forwarding.queue(local)
        ]
    print_rows(output_format, ("aet", "instances", "problem"), rows)


@command.command("clear")
@click.argument("aet")
@click.pass_obj
def clear(folder: Path, aet: str) -> None:
    """Remove from the queue everything that waits for a device."""
    from edgenode.dimse import forwarding

    with LocalNode(folder) as local:
        count = forwarding.clear(local, aet)
        record(local, "configure", detail=f"forward clear {aet}")
        local.wakeup.notify()
    click.echo(f"{count} taken off the queue")
