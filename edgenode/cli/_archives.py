"""Lists a node's archives, for the commands that cover everything it stores."""

from edgenode.archive.archive import Archive
from edgenode.archive.local_node import LocalNode


def all_archives(local: LocalNode) -> list[Archive]:
    """The clinical archive, and that of each research project."""
    from edgenode.deid.project import projects

    return [local.archive, *map(local.archive_for, projects.names(local))]
