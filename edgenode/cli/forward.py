import json
from pathlib import Path

import click

from edgenode.cli._output import format_option, print_rows


@click.group("forward")
def command() -> None:
    """Pass arriving studies on to a registered device, such as an existing PACS."""


@command.command("add")
@click.argument("name")
@click.argument("aet")
@click.option(
    "--filter",
    "filter_file",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Only the studies that this selector matches. Default: all.",
)
@click.option("--existing", is_flag=True, help="Also what this node holds already.")
@click.pass_obj
def add(folder: Path, name: str, aet: str, filter_file: Path | None, existing: bool) -> None:
    """Add a forwarding rule."""
    from edgenode.archive import audit
    from edgenode.archive.site import Site
    from edgenode.dimse import forwarding
    from edgenode.model.scope import read_scope

    selector = read_scope(filter_file) if filter_file else {}
    with Site(folder) as site:
        forwarding.add_rule(site, name, aet, selector, existing=existing)
        audit.record(site.private, audit.local_user(), "configure", "cli", detail=f"forward add {name} {aet}")
        site.bell.ring()
    click.echo(f"Rule {name} forwards to {aet}.")


@command.command("list")
@format_option
@click.pass_obj
def list_(folder: Path, output_format: str) -> None:
    """List the rules."""
    from edgenode.archive.site import Site
    from edgenode.dimse import forwarding

    with Site(folder) as site:
        rows = [(r.name, r.aet, json.dumps(r.selector, ensure_ascii=False)) for r in forwarding.rules(site)]
    print_rows(output_format, ("name", "aet", "filter"), rows)


@command.command("remove")
@click.argument("name")
@click.pass_obj
def remove(folder: Path, name: str) -> None:
    """Remove a rule. What it has queued is still sent."""
    from edgenode.archive import audit
    from edgenode.archive.site import Site
    from edgenode.dimse import forwarding

    with Site(folder) as site:
        forwarding.remove_rule(site, name)
        audit.record(site.private, audit.local_user(), "configure", "cli", detail=f"forward remove {name}")
    click.echo(f"Removed {name}.")


@command.command("queue")
@format_option
@click.pass_obj
def queue(folder: Path, output_format: str) -> None:
    """Show what waits to be sent, and why."""
    from edgenode.archive.site import Site
    from edgenode.dimse import forwarding

    with Site(folder) as site:
        alarms = {alarm.key: alarm.message for alarm in site.alarms.all()}
        rows = [(aet, n, why or alarms.get(f"forward:{aet}", "")) for aet, n, why in forwarding.queue(site)]
    print_rows(output_format, ("aet", "instances", "problem"), rows)


@command.command("clear")
@click.argument("aet")
@click.pass_obj
def clear(folder: Path, aet: str) -> None:
    """Give up on all that waits for a device."""
    from edgenode.archive import audit
    from edgenode.archive.site import Site
    from edgenode.dimse import forwarding

    with Site(folder) as site:
        count = forwarding.clear(site, aet)
        audit.record(site.private, audit.local_user(), "configure", "cli", detail=f"forward clear {aet}")
        site.bell.ring()
    click.echo(f"{count} taken off the queue")
