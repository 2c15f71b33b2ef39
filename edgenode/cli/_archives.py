"""For the commands that cover everything a node stores."""

from edgenode.archive.archive import Archive
from edgenode.archive.local_node import Site


def all_archives(site: Site) -> list[Archive]:
    """The clinical archive, and that of each research project."""
    from edgenode.deid.project import projects

    return [site.archive, *map(site.archive_for, projects.names(site))]
