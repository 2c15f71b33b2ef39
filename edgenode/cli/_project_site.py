"""Opens the node for a `project` command, as the person at this terminal."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from edgenode.archive.editing import Actor
    from edgenode.archive.site import Site


@contextmanager
def opened(folder: Path) -> Iterator[tuple["Site", "Actor"]]:
    from edgenode.archive import audit
    from edgenode.archive.editing import Actor
    from edgenode.archive.site import Site

    with Site(folder) as site:
        yield site, Actor(audit.local_user(), "cli")
