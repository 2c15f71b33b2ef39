"""What the commands that change something have in common."""

import click

from edgenode.archive import audit
from edgenode.archive.editing import Actor
from edgenode.archive.site import Site

reason_option = click.option("--reason", required=True, help="Why. Every node that has the study keeps this.")


def audit_configured(site: Site, detail: str) -> None:
    audit.record(site.private, audit.local_user(), "configure", "cli", detail=detail)


def actor() -> Actor:
    return Actor(audit.local_user(), "cli")
