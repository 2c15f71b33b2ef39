"""The interface that a comparison uses to read an archive."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

from edgenode.model.message import Message


class Listed(NamedTuple):
    """An instance as an archive lists it."""

    study: str
    series: str
    uid: str
    sop_class: str
    """Empty if the archive does not say."""
    held: bool = True
    """False for an instance that this node lists, but leaves to another node to hold."""


class Side(Protocol):
    """One of the two archives.

    Every method raises `Unavailable` or `Refused` rather than return part of an answer.
    """

    name: str

    def studies(self, query: Mapping[str, str]) -> set[str]:
        """The UIDs of the studies that match these keywords and values."""

    def instances(self, study: str) -> list[Listed]: ...

    def fetch(self, batch: Sequence[Listed], folder: Path) -> dict[str, Path | Message]:
        """For each instance of one series: its Part 10 file in `folder`, or why there is none."""
