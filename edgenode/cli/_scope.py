"""The options that say what a peer gets, shared by `invite` and `peer scope`."""

from pathlib import Path

import click

physician_option = click.option(
    "--physician",
    "physicians",
    metavar="FAMILY^GIVEN",
    multiple=True,
    help="Share the studies that this physician referred. Repeat it for more of them, and for aliases.",
)
filter_option = click.option(
    "--filter",
    "filter_file",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Share the studies that match the Mango selector in this file. With --physician, both must hold.",
)
own_studies_option = click.option(
    "--own-studies/--no-own-studies",
    default=None,
    help="Whether the peer may send up studies of its own. Default: yes, unless it is invited to read.",
)
