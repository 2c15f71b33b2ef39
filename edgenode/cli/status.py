import json
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

import click

from edgenode.admin.storage_status import storage_lines
from edgenode.archive.local_node import LocalNode
from edgenode.model.amounts import duration_text, size_text
from edgenode.model.canonical import Json
from edgenode.node import stored_filters
from edgenode.sync.status import status

# Counts that are worth a line only when they are not zero.
_FINDINGS = (
    ("instances", "clashes", "SOP Instance UIDs have more than one content. Every copy is kept."),
    ("instances", "rejected", "data sets were refused. They are in the folder rejected/, with the reasons."),
    (
        "studies",
        "flagged",
        "studies hold two patient IDs, or corrections that clash. See them in the console.",
    ),
)


@click.command("status")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.pass_obj
def command(folder: Path, as_json: bool) -> None:
    """Show what this node holds, and how each link is doing."""
    with LocalNode(folder) as local:
        stored_filters.review_if_due(local)
        report = status(local)
    if as_json:
        click.echo(json.dumps(report, indent=2))
    else:  # names come from senders and peers, and must not drive the terminal
        click.echo("\n".join("".join(c if c.isprintable() else "?" for c in line) for line in _lines(report)))


def _lines(report: Json) -> Iterator[str]:
    instances = report["instances"]
    yield f"{report['name']} ({report['role']}) is {'running' if report['running'] else 'not running'}."
    yield (
        f"Studies: {report['studies']['known']}. Instances: {instances['known']} known, "
        f"{instances['held']} held here. Disk: {size_text(report['disk']['free'])} free."
    )
    yield from (f"{report[group][key]} {words}" for group, key, words in _FINDINGS if report[group][key])
    yield from storage_lines(report["storage"])
    yield from (f"ALARM: {alarm['message']}" for alarm in report["alarms"])
    for link in report["links"]:
        yield ""
        yield from _link(link)
    if not report["links"]:
        yield "No links yet. See `edgenode invite` and `edgenode join`."

    if report["unclaimed_physicians"]:
        yield ""
        yield "Referring physicians that no feed claims (add one with `edgenode peer scope NAME --alias`):"
        yield from (f"  {name or '(none)'}: {n}" for name, n in report["unclaimed_physicians"].items())


def _link(link: Json) -> Iterator[str]:
    state = "up" if link["up"] else f"DOWN. {link['why']}"
    yield f"{link['name']} ({link['side']}): {state}"
    yield f"  last contact: {_ago(link['last_contact'])}"
    yield f"  to send:      {_backlog(link['send'])}"
    yield f"  to receive:   {_backlog(link['receive'])}"
    yield from (
        f"  {count} refused, to be tried again: {reason}" for reason, count in link["refused"].items()
    )
    yield from (f"  {problem}" for problem in link["problems"])


def _backlog(backlog: Json) -> str:
    if not backlog["objects"]:
        return "nothing"
    noun = "study" if backlog["studies"] == 1 else "studies"
    text = f"{backlog['studies']} {noun}, {size_text(backlog['bytes'])}"
    if backlog["seconds_left"] is None:
        return text
    return f"{text}, at {size_text(backlog['rate'])}/s, about {duration_text(backlog['seconds_left'])} left"


def _ago(moment: str | None) -> str:
    if not moment:
        return "never"
    seconds = (datetime.now(UTC) - datetime.fromisoformat(moment)).total_seconds()
    return f"{duration_text(seconds)} ago" if seconds >= 0 else moment
