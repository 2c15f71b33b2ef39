"""Enters what a command does in the audit trail, as the person at this terminal."""

from collections.abc import Iterable

from edgenode.archive.local_node import Site
from edgenode.clinical.common import Actor
from edgenode.runtime import audit


def actor() -> Actor:
    return Actor(audit.local_user(), "cli")


def record(site: Site, action: str, *, studies: Iterable[str] = (), detail: str = "") -> None:
    audit.record(site.private, audit.local_user(), action, "cli", studies=studies, detail=detail)
