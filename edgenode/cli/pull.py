import sys
from contextlib import ExitStack
from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import actor
from edgenode.cli._options import study_option
from edgenode.cli._progress import tracked
from edgenode.model.case_statements import Need
from edgenode.model.errors import BadCall

_KEYS = (
    "StudyInstanceUID",
    "StudyDate",
    "StudyTime",
    "AccessionNumber",
    "StudyID",
    "StudyDescription",
    "ModalitiesInStudy",
    "ReferringPhysicianName",
    "PatientID",
    "PatientName",
    "PatientBirthDate",
)


@click.command("pull")
@click.argument("aet")
@click.option(
    "--match",
    "--query",
    "matches",
    metavar="KEYWORD=VALUE",
    multiple=True,
    help="Only studies that match, as in StudyDate=20240101-20241231. May be repeated.",
)
@study_option
@click.option("--get", "by_get", is_flag=True, help="Use C-GET, for an archive that cannot call this node.")
@click.option("--report", is_flag=True, help="Put them on the worklist. By default they are history.")
@click.pass_obj
def command(
    folder: Path, aet: str, matches: tuple[str, ...], study_uids: tuple[str, ...], by_get: bool, report: bool
) -> None:
    """Copy studies from a registered archive, newest first.

    Run it again, and it fetches only what is still missing. The exit code is 1 if anything is.
    """
    from edgenode.dimse import pull
    from edgenode.dimse.server import serve_node
    from edgenode.runtime import devices
    from edgenode.runtime.run_lock import is_running

    match = dict(map(_parsed, matches))
    results = {}
    with LocalNode(folder) as local, ExitStack() as stack:
        device = devices.get(local.private, aet)
        if not (by_get or is_running(folder)):  # C-MOVE needs somebody at this node's port.
            stack.callback(serve_node(local).close)
        studies, warnings = ({}, []) if study_uids else pull.list_studies(local, device, match)
        for uid in study_uids:
            if not (found := pull.list_studies(local, device, match | {"StudyInstanceUID": uid})[0]):
                results[uid] = pull.Pulled(problem=f"{aet} has no such study.")
            studies |= found
        for uid, count in tracked(studies.items(), len(studies), "Pulling studies"):
            results[uid] = pull.pull_study(local, device, uid, count, by_get=by_get)
            if results[uid].fetched and not report:
                _mark_as_history(local, uid, results[uid].present)
    fetched, present = sum(r.fetched for r in results.values()), sum(r.present for r in results.values())
    incomplete = {uid: result for uid, result in results.items() if result.problem}
    click.echo(f"{len(results)} studies: {fetched} instances fetched, {present} here already")
    for uid, result in incomplete.items():
        click.echo(f"Study {uid!a} is incomplete. {result.problem}")
        for sop_uid in result.missing:
            click.echo(f"    missing {sop_uid!a}")
    for warning in warnings:
        click.echo(warning)
    if incomplete or warnings:
        sys.exit(1)


def _mark_as_history(local: LocalNode, uid: str, present: int) -> None:
    """A study that was here before, and was waiting for a report, still is."""
    from edgenode.clinical import cases

    study = local.archive.study(f"{local.name}:{uid}")
    if study and study.known and (not present or cases.known(local.archive, study, Need)):
        cases.set_needed(local.archive, study.key, False, actor().name)


def _parsed(text: str) -> tuple[str, str]:
    keyword, equals, value = text.partition("=")
    if not equals or keyword not in _KEYS:
        raise BadCall(f"--match takes KEYWORD=VALUE, with one of {', '.join(_KEYS)}.")
    return keyword, value
