"""Projections: the tables that a feature derives from documents and keeps in the index."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from edgenode.model.documents import Document
from edgenode.storage.sqlite import Connection


@dataclass(frozen=True, slots=True)
class Entry:
    document: Document
    row: int
    """`documents.row`."""
    study: int
    """`studies.id`."""
    instance: int | None
    """`instances.id`, if the document brought an instance that the study did not have."""


@dataclass(frozen=True)
class Projection:
    """A feature's tables, and the functions that maintain them inside the index's transaction.

    A change to `schema` causes a rebuild.
    """

    schema: str
    add: Callable[[Connection, Sequence[Entry]], None]
    """Gets each new document once, of every kind."""
    forget: Callable[[Connection, int], None]
    """Removes all that it has on a study, before the core's rows go. What stays is then added again."""
    changed: Callable[[Connection, Sequence[int]], None] = lambda db, studies: None
    """Called after `add`, once the rows of these studies and of their objects are up to date."""
