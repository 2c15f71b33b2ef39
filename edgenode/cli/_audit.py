"""Records what a command does in the audit trail, under the name of the user at this terminal."""

from collections.abc import Iterable

from edgenode.archive.local_node import LocalNode
from edgenode.clinical.common import Actor
from edgenode.runtime import audit


def actor() -> Actor:
    return Actor(audit.local_user(), "cli")


def record(local: LocalNode, action: str, *, studies: Iterable[str] = (), detail: str = "") -> None:
    audit.record(local.private, audit.local_user(), action, "cli", studies=studies, detail=detail)
