"""What the commands that change a study have in common."""

import click

from edgenode.archive import audit
from edgenode.archive.editing import Actor

reason_option = click.option("--reason", required=True, help="Why. Every node that has the study keeps this.")


def actor() -> Actor:
    return Actor(audit.local_user(), "cli")
