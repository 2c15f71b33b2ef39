from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import actor, record
from edgenode.cli._output import format_option, print_rows
from edgenode.cli._studies import named_study
from edgenode.model import canonical
from edgenode.model.case import State
from edgenode.model.errors import BadCall
from edgenode.model.spreadsheet import cell_text

_TABLE = (
    "state",
    "urgent",
    "site",
    "PatientID",
    "PatientName",
    "StudyDescription",
    "since",
    "StudyInstanceUID",
)
_author_option = click.option("--author", required=True, metavar="NAME", help="The person's full name.")


@click.group("case")
def command() -> None:
    """Follow each study until it is reported, and the report is seen. UID is a Study Instance UID."""


@contextmanager
def _opened(folder: Path, uid: str) -> Iterator[tuple[LocalNode, str]]:
    with LocalNode(folder) as local:
        yield local, named_study(local.archive, uid).key


@command.command("list")
@click.option(
    "--state",
    "states",
    multiple=True,
    type=click.Choice([state.value for state in State]),
    help="Only cases in this state. May be repeated.",
)
@click.option("--all", "everything", is_flag=True, help="Also history, and studies that need no report.")
@click.option("--limit", type=click.IntRange(1, 10**9), help="Stop after this many.")
@format_option
@click.pass_obj
def list_(
    folder: Path, states: tuple[str, ...], everything: bool, limit: int | None, output_format: str
) -> None:
    """List the cases, newest first."""
    from edgenode.clinical import cases

    with LocalNode(folder) as local:
        local.archive.try_catch_up_index()
        rows = local.archive.index.cases.newest(
            states or [state.value for state in State], everything, limit or -1
        )
        record(local, "search", detail="cases")
    found = list(map(cases.as_json, rows))
    columns = tuple(found[0]) if found and output_format == "json" else _TABLE
    print_rows(output_format, columns, ([one[name] for name in columns] for one in found))


@command.command("show")
@click.argument("uid")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.pass_obj
def show(folder: Path, uid: str, as_json: bool) -> None:
    """Show a case's state, reader, questions and reports."""
    from edgenode.clinical import cases

    with _opened(folder, uid) as (local, key):
        found = cases.as_json(cases.get(local.archive, key))
        record(local, "view", studies=[key])
    if as_json:
        click.echo(canonical.encode(found))
    else:
        print_rows("table", ("field", "value"), ((name, cell_text(value)) for name, value in found.items()))


@command.command("sign")
@click.argument("uid")
@_author_option
@click.option("--impression", required=True, help="The conclusion.")
@click.option("--findings", default="", help="What was seen.")
@click.option("--recommendation", default="", help="What should follow.")
@click.option("--critical", is_flag=True, help="The clinic must act now, and acknowledge it.")
@click.option(
    "--amendment", default="Amended.", metavar="TEXT", help="What changed and why, if the study has a report."
)
@click.option("--registration", default="", help="The author's number in a medical register.")
@click.pass_obj
def sign(folder: Path, /, uid: str, author: str, critical: bool, registration: str, **sections: str) -> None:
    """Sign a report. If the study has one already, this amends it.

    It covers the images that are on this node, after waiting for those that are on their way.
    """
    from edgenode.archive import reading_copies
    from edgenode.archive.cache import recall
    from edgenode.clinical import cases, order_matching, reports
    from edgenode.dicom.structured_report import Signature

    author, registration = cases.checked_name(author), reports.checked_registration(registration)
    with _opened(folder, uid) as (local, key):
        archive = local.archive
        study = cases.get(archive, key).study
        recall.request_and_wait(archive, key, [image.digest for image in archive.index.cases.images(study)])
        earlier = next((one for one in reports.reports_of(archive, study) if not one.replaced), None)
        sections["history"] = order_matching.reason_for(archive, study)
        sections["critical"] = reports.CRITICAL_TEXT if critical else ""
        sections["amendment"] = sections["amendment"] if earlier else ""
        signature = Signature(
            author, local.name, datetime.now().astimezone(), ("en", "English"), registration
        )
        sections = reading_copies.with_notice(local, key, sections)
        reports.sign(archive, key, sections, signature, earlier.instance.digest if earlier else "")
        record(local, "report", studies=[key], detail="amended" if earlier else "signed")
        state = cases.get(archive, key).case.state
    click.echo(f"{'Amended the report' if earlier else 'Signed'}. The case is {state}.")


@command.command("acknowledge")
@click.argument("uid")
@_author_option
@click.pass_obj
def acknowledge(folder: Path, uid: str, author: str) -> None:
    """Acknowledge a critical, new or amended report. Only the study's own site can."""
    from edgenode.clinical import cases

    with _opened(folder, uid) as (local, key):
        cases.acknowledge(local.archive, key, author)
        record(local, "acknowledge", studies=[key])
    click.echo("Acknowledged.")


@command.command("ask")
@click.argument("uid")
@click.argument("text")
@click.option("--retake", is_flag=True, help="New images answer it too.")
@click.pass_obj
def ask(folder: Path, uid: str, text: str, retake: bool) -> None:
    """Ask the clinic a question. It answers with `edgenode study note`."""
    from edgenode.clinical import attachments

    with _opened(folder, uid) as (local, key):
        attachments.add_note(local, key, text, actor(), context=attachments.Context(True, retake))
    click.echo("Asked.")


@command.command("no-report")
@click.argument("uids", metavar="[UID]...", nargs=-1)
@click.option(
    "--before", type=click.DateTime(["%Y-%m-%d"]), help="Every unreported study dated before this day."
)
@click.option("--off", is_flag=True, help="They need a report after all.")
@click.pass_obj
def no_report(folder: Path, uids: tuple[str, ...], before: datetime | None, off: bool) -> None:
    """Take studies off worklists and alerts, until new images or an urgent mark come."""
    from edgenode.clinical import cases, common

    if not (uids or before):
        raise BadCall("Name the studies, or give --before.")
    with LocalNode(folder) as local:
        archive = local.archive
        archive.try_catch_up_index()
        keys = [named_study(archive, uid).key for uid in uids]
        for study, case in archive.index.cases.newest(list(map(str, State)), True, -1) if before else ():
            is_older = before and "" < study.attributes.get("StudyDate", "") < f"{before:%Y%m%d}"
            if is_older and not case.reports and case.needed != off and common.can_change(archive, study):
                keys.append(study.key)
        for key in keys:
            cases.set_needed(archive, key, off, actor().name)
        record(local, "configure", studies=keys, detail="report asked for" if off else "no report needed")
    click.echo(f"Studies that now need {'a' if off else 'no'} report: {len(keys)}.")


@command.command("link-order")
@click.argument("uid")
@click.argument("order", metavar="ACCESSION")
@click.option("--take-patient", is_flag=True, help="Correct the study's patient to the order's.")
@click.pass_obj
def link_order(folder: Path, uid: str, order: str, take_patient: bool) -> None:
    """Give a study the urgency, reason and notes of the order that its images answer."""
    from edgenode.clinical import order_matching

    with _opened(folder, uid) as (local, key):
        order_matching.link(local, key, order, actor(), take_patient=take_patient)
    click.echo("Linked.")


@command.command("refer")
@click.argument("uid")
@click.argument("site")
@click.option("--reason", default="", help="Why. The other site reads this.")
@click.option("--withdraw", is_flag=True, help="End the referral. The other site drops the study.")
@click.pass_obj
def refer(folder: Path, uid: str, site: str, reason: str, withdraw: bool) -> None:
    """Share a study, and all that is added to it, with another SITE of the network."""
    from edgenode.clinical import referrals

    with _opened(folder, uid) as (local, key):
        if withdraw:
            referrals.withdraw(local, key, site, actor())
        else:
            referrals.refer(local, key, site, reason, actor())
    click.echo("Withdrawn." if withdraw else "Referred.")


@command.command("same-patient")
@click.argument("uid")
@click.argument("other", metavar="OTHER_UID")
@click.option("--withdraw", is_flag=True, help="They are two people after all.")
@click.pass_obj
def same_patient(folder: Path, uid: str, other: str, withdraw: bool) -> None:
    """At a hub: say that two clinics' patients are one person, so that readers can get their priors."""
    from edgenode.clinical import priors

    with _opened(folder, uid) as (local, key):
        (priors.unlink if withdraw else priors.link)(
            local, key, named_study(local.archive, other).key, actor()
        )
    click.echo("Unlinked." if withdraw else "Linked.")
