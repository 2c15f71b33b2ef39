import sys
from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import record
from edgenode.cli._output import format_option, print_rows
from edgenode.clinical import alerts


@click.group("alert")
def command() -> None:
    """Tell people by email, SMS gateway, chat or webhook when a case needs them.

    It needs the extra: run `pip install ".[alerts]"` in edgenode's source folder.
    """


@command.command("add")
@click.argument("name")
@click.argument("url")
@click.option(
    "--event",
    "events",
    multiple=True,
    type=click.Choice(list(alerts.EVENTS)),
    help="Only this event. May be repeated.",
)
@click.option("--site", default="", help="Only the cases of this site.")
@click.option("--account", default="", help="Only the cases that this radiologist's account may read.")
@click.option("--language", default="en", type=click.Choice(["en", "es", "fr", "pt"]), help="Of the alerts.")
@click.pass_obj
def add(
    folder: Path, name: str, url: str, events: tuple[str, ...], site: str, account: str, language: str
) -> None:
    """Add the recipient NAME at an Apprise URL, or replace it. "-" reads the URL from standard input."""
    from edgenode.web import alert_text

    url = sys.stdin.readline(2 * alerts.MAX_URL_CHARS) if url == "-" else url
    with LocalNode(folder) as local:
        alert_text.add_recipient(
            local, alerts.Recipient(name, url.strip(), list(events), site, account, language)
        )
        record(local, "configure", detail=f"alerts to {name} added")
    click.echo(f"Added {name}. Try it with `edgenode alert test {name}`.", err=True)


@command.command("list")
@format_option
@click.pass_obj
def list_(folder: Path, output_format: str) -> None:
    """List the recipients, and how many alerts wait for each."""
    with LocalNode(folder) as local:
        rows = [
            (
                one.name,
                one.service,
                one.events or list(alerts.EVENTS),
                one.site,
                one.account,
                len(alerts.waiting(local, one.name)),
            )
            for one in alerts.recipients(local)
        ]
    print_rows(output_format, ("name", "service", "events", "site", "account", "waiting"), rows)


@command.command("test")
@click.argument("name")
@click.pass_obj
def send_test(folder: Path, name: str) -> None:
    """Send a test alert now. Exits 1 if the recipient's server does not take it."""
    from edgenode.web import alert_text

    with LocalNode(folder) as local:
        alert_text.send_test(local, alerts.get(local, name))
    click.echo("Sent. Check that it arrived.", err=True)


@command.command("remove")
@click.argument("name")
@click.pass_obj
def remove(folder: Path, name: str) -> None:
    """Remove a recipient, and the alerts that wait for it."""
    with LocalNode(folder) as local:
        alerts.remove(local, name)
        record(local, "configure", detail=f"alerts to {name} removed")
    click.echo(f"Removed {name}.", err=True)
