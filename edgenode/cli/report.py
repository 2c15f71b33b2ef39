from datetime import datetime
from pathlib import Path
from typing import Any

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import record
from edgenode.cli._options import Decorator, together
from edgenode.cli._output import format_option, print_rows

_DAY = click.DateTime(["%Y-%m-%d", "%Y%m%d"])


def _list_option(flag: str, name: str, text: str) -> Decorator:
    return click.option(flag, name, metavar="NAME,...", multiple=True, help=text)


_COMMON = (
    click.option(
        "--search", metavar="QUERY", default="", help="Only the studies that `edgenode search` finds."
    ),
    click.option("--from", "--since", "first", type=_DAY, metavar="YYYY-MM-DD", help="The first study date."),
    click.option("--to", "--until", "last", type=_DAY, metavar="YYYY-MM-DD", help="The last study date."),
    format_option,
)
_QUALITY = (
    _list_option(
        "--parameter", "parameters", "Any attributes. Default: slice thickness, TE, TR, flip angle, SAR."
    ),
    _list_option("--by", "by", "Any of protocol, series, device and site. Default: all."),
)
_REPORTS: dict[str, tuple[str, tuple[Decorator, ...]]] = {
    "dose": ("The dose of each study.", ()),
    "dose-events": ("The dose and technique of each irradiation event.", ()),
    "dose-patients": ("The cumulative dose of each patient.", ()),
    "dose-levels": (
        "Dose by device and protocol, against reference levels.\n\n"
        "The levels are in reference-levels.csv, in the node's folder. Children are listed apart.",
        (_list_option("--quantity", "quantities", "Such as total_dlp, ctdivol, dap or agd. Default: all."),),
    ),
    "protocols": ("The spread of parameters by protocol, device and site.", _QUALITY),
    "outliers": ("The studies that depart from their protocol.", _QUALITY),
    "workload": (
        "How many studies were done.",
        (
            _list_option(
                "--by", "by", "Any of day, month, modality, device, site and physician. Default: month."
            ),
        ),
    ),
    "plates": ("How often each CR plate was used.", ()),
    "procedures": ("How long procedures take, from MPPS.", ()),
    "turnaround": ("The time from acquisition to hub and to report, by site.", ()),
    "turnaround-studies": ("The same times for each study.", ()),
}


@click.group("report")
def command() -> None:
    """Report on dose, protocol quality and workload."""


def _add(name: str, text: str, options: tuple[Decorator, ...]) -> None:
    @command.command(name, help=text)
    @together(*options, *_COMMON)
    @click.pass_obj
    def run(
        folder: Path,
        /,
        search: str,
        first: datetime | None,
        last: datetime | None,
        output_format: str,
        **lists: Any,
    ) -> None:
        from edgenode.archive.search import private_names, split_keys
        from edgenode.insight.exams import Selection
        from edgenode.insight.reports import REPORTS, ReportRequest

        with LocalNode(folder) as local:
            days = [moment.date() if moment else None for moment in (first, last)]
            selection = Selection(search, days[0], days[1], private=private_names(folder))
            choices = {option: split_keys(",".join(given)) for option, given in lists.items()}
            table = REPORTS[name](ReportRequest(local, selection, **choices))
            studies = table.study_keys()
            record(local, "search", studies=studies, detail=f"report {name}")
        print_rows(output_format, table.columns, table.cells())


for _name, (_text, _options) in _REPORTS.items():
    _add(_name, _text, _options)
