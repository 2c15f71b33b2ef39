"""The options that several commands share."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import click

from edgenode.model.scope import read_scope

Decorator = Callable[[Any], Any]


def together(*options: Decorator) -> Decorator:
    """Several options as one decorator, in the order given."""

    def decorate(function: Any) -> Any:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


def filter_option(text: str) -> Decorator:
    """Passes `selector`, read from the file and checked. It is None without the option, and may be {}."""
    return click.option(
        "--filter",
        "selector",
        type=click.Path(dir_okay=False, path_type=Path),
        callback=lambda _context, _option, path: read_scope(path) if path else None,
        help=text,
    )


reason_option = click.option("--reason", required=True, help="Why. Every node that has the study keeps this.")
study_option = click.option(
    "--study", "study_uids", metavar="UID", multiple=True, help="Only this study. May be repeated."
)
scope_options = together(
    click.option(
        "--physician",
        "physicians",
        metavar="FAMILY^GIVEN",
        multiple=True,
        help="Share the studies that this physician referred. Repeat it for more of them, and for aliases.",
    ),
    filter_option("Share the studies that match the selector in FILE. With --physician, both must hold."),
    click.option(
        "--own-studies/--no-own-studies",
        default=None,
        help="Whether the peer may send up studies of its own. Default: yes, unless it is invited to read.",
    ),
)
shared_project_option = click.option(
    "--project", metavar="P", default="", help="Share this research project's copies, and nothing else."
)


_PORT = click.IntRange(1, 65535)
listening_options = together(
    click.option(
        "--listen",
        default="127.0.0.1",
        show_default=True,
        help="The address to listen on; 0.0.0.0 lets other machines in.",
    ),
    click.option("--dicom-port", type=_PORT, default=11112, show_default=True, help="For DICOM devices."),
    click.option(
        "--http-port", type=_PORT, default=8080, show_default=True, help="For the console and DICOMweb."
    ),
    click.option(
        "--sync-port", type=_PORT, default=8443, show_default=True, help="For the nodes below this one."
    ),
)


def listening_settings(given: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The tables of settings that `listening_options` give."""
    ports = {table: {"port": given[f"{table}_port"]} for table in ("dicom", "http", "sync")}
    return {"node": {"listen": given["listen"]}, **ports}
