"""What a change will do, to be shown to a person beforehand."""

from dataclasses import dataclass, field

from edgenode.model.message import Message


@dataclass(frozen=True)
class Plan:
    lines: list[Message]
    studies: dict[str, int] = field(default_factory=dict)
    """The studies that the last line speaks of, each with its number of images."""
