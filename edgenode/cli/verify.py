import json
import os
import sys
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import actor
from edgenode.cli._options import study_option
from edgenode.cli._output import print_rows
from edgenode.cli._progress import tracked
from edgenode.settings.verify import Method

if TYPE_CHECKING:
    from edgenode.verify.compare.runs import Run

_PERCENT = click.FloatRange(0, 100)
_BACKGROUND_NICENESS = 10


@click.command("verify")
@click.argument("archives", metavar="AET [OTHER_AET]", nargs=-1)
@click.option("--method", type=click.Choice(get_args(Method)), default="auto", help="How to retrieve.")
@click.option(
    "--query",
    "--match",
    "query",
    metavar="KEYWORD=VALUE",
    multiple=True,
    help="Only studies that match, as in C-FIND. May be repeated.",
)
@study_option
@click.option("--study-list", type=click.Path(path_type=Path), help="Only the studies in this file of UIDs.")
@click.option("--study-percent", type=_PERCENT, default=100, help="Sample this share of the studies.")
@click.option("--image-percent", type=_PERCENT, default=100, help="Fetch this share of their images.")
@click.option("--seed", type=click.IntRange(0, 2**53), default=0, help="The same seed picks the same sample.")
@click.option(
    "--expect", metavar="ATTRIBUTE", multiple=True, help="An attribute whose differences are harmless."
)
@click.option("--strict", is_flag=True, help="Show the differences that the settings expect, too.")
@click.option("--runs", "listing", is_flag=True, help="List the runs that are kept.")
@click.option("--show", type=int, metavar="RUN", help="Print a run that is kept.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--queued", type=int, hidden=True)
@click.pass_obj
def command(
    folder: Path, /, listing: bool, show: int | None, as_json: bool, queued: int | None, **options: Any
) -> None:
    """Compare this node with a registered archive, or two archives with each other.

    Exits 1 on a difference, or if something could not be compared. Nothing that is fetched is stored.
    """
    from edgenode.verify.compare import report, runs

    if not (listing or show or queued or len(options["archives"]) in (1, 2)):
        raise click.UsageError("Name one registered archive, or two. `edgenode device list` shows them.")
    with LocalNode(folder) as local:
        if listing:
            return _list(local, as_json)
        if queued:
            os.nice(_BACKGROUND_NICENESS)
            click.echo(" ".join(report.summary(_carry_out(local, queued))), err=True)
            return None
        run = runs.get(local, show) if show else _carry_out(local, _create(local, **options))
        if as_json:
            click.echo(json.dumps(report.as_json(local, run), indent=2))
        elif run.state != "failed" or run.counts.instances:
            for line in report.as_lines(local, run):
                click.echo(report.printable(line))
    if run.state == "failed":
        click.echo(f"Error: {run.problem}", err=True)
    sys.exit(0 if run.equal else 1)


def _create(
    local: LocalNode, query: list[str], study_uids: list[str], study_list: Path | None, **plan: Any
) -> int:
    from edgenode.verify.compare import runs
    from edgenode.verify.compare.study_lists import read_study_list

    if any("=" not in term for term in query):
        raise click.UsageError("Write --query as KEYWORD=VALUE, such as StudyDate=20240101-20240131.")
    keys = {keyword.strip(): value.strip() for keyword, _, value in (term.partition("=") for term in query)}
    uids = [*study_uids, *(read_study_list(study_list) if study_list else ())]
    return runs.create(local, runs.Plan(query=keys, studies=uids, **plan), actor().name, "running")


def _carry_out(local: LocalNode, run: int) -> "Run":
    from edgenode.dimse.remote_archive import RemoteArchive
    from edgenode.verify.compare import job

    return job.execute_run(
        local, run, RemoteArchive, lambda studies: tracked(studies, len(studies), "Comparing studies")
    )


def _list(local: LocalNode, as_json: bool) -> None:
    from edgenode.verify.compare import runs

    columns = ("run", "began", "by", "left", "right", "state", "compared", "differences")
    rows = []
    for run in runs.recent(local, -1):
        began = datetime.fromtimestamp(run.began).astimezone().isoformat(timespec="seconds")
        rows.append(
            (run.id, began, run.actor, run.left, run.right, run.state, run.counts.compared, run.differences)
        )
    print_rows("json" if as_json else "table", columns, rows)
