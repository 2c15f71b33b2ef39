"""Where a study's instances are, as far as the receipts that reached this node tell."""

from dataclasses import dataclass
from typing import Literal

from edgenode.archive.archive import Archive
from edgenode.index.studies import Study

State = Literal["only-here", "sending", "delivered", "arriving", "complete", "elsewhere"]


@dataclass(frozen=True)
class ReplicationStatus:
    state: State
    known: int
    held: int
    copies: dict[str, int]
    """For each other node, how many instances it has confirmed."""
    confirmed: int
    """How many instances at least one other node has confirmed."""

    @property
    def whole_copies(self) -> list[str]:
        return [node for node, count in self.copies.items() if count == self.known]


def replication_status(archive: Archive, study: Study) -> ReplicationStatus:
    known, held, evicted, confirmed, copies = archive.index.objects.copies(study.id)
    state: State
    if evicted:
        state = "elsewhere"
    elif confirmed < known and held == known:
        state = "sending" if confirmed else "only-here"
    elif held < known:
        state = "arriving"
    else:
        state = "delivered" if study.site == archive.origin else "complete"
    return ReplicationStatus(state, known, held, copies, confirmed)
