"""Opens the node for a `project` command, as the person at this terminal."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from edgenode.archive.site import Site
    from edgenode.deid.projects import Actor


@contextmanager
def opened(folder: Path) -> Iterator[tuple["Site", "Actor"]]:
    from edgenode.archive import audit
    from edgenode.archive.site import Site
    from edgenode.deid.projects import Actor

    with Site(folder) as site:
        yield site, Actor(audit.local_user(), "cli")
