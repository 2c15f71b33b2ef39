"""What is asked of the index, and what it answers."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from edgenode.index.search.keys import NO_NAMES, PrivateNames
from edgenode.index.search.levels import Level
from edgenode.model.canonical import Json


@dataclass(frozen=True)
class Query:
    """A key is a keyword, 8 hex digits, or a dotted path of them into sequences.

    A patient, study or series matches when one of its instances matches everything, and its attributes
    are those of the first such instance.
    """

    level: Level = "study"
    match: Mapping[str, str] = field(default_factory=dict)
    """Keys and their values, as in a C-FIND identifier."""
    fields: Sequence[str] = ()
    """To return, beside the keys of `match` and `search` and the unique keys down to this level."""
    root: Level = "patient"
    """The highest level whose unique key is returned. C-FIND's Study Root model starts at the study."""
    all_fields: bool = False
    order: Sequence[str] = ()
    """Keys, each with a `-` before it to descend."""
    limit: int | None = None
    offset: int = 0
    studies: Collection[str] | None = None
    """The keys of the only studies to look at."""
    search: str = ""
    private: PrivateNames = field(default_factory=lambda: NO_NAMES)


class Hit(NamedTuple):
    attributes: Json
    """DICOM JSON. Hits share their elements, so never change one."""
    study: str
    studies: tuple[str, ...]
    """Each key under which this study's UID is known: two sites may both have been sent it."""
    digest: str
    """The instance's object; at a higher level, that of the first instance that matches."""
