"""Where a study's instances are, as far as the receipts that reached this node tell."""

from dataclasses import dataclass
from typing import Literal

from edgenode.archive.archive import Archive
from edgenode.index.holdings import Claim
from edgenode.index.studies import Study

State = Literal["only-here", "sending", "delivered", "arriving", "complete", "elsewhere"]

_LIVE = "FROM objects o JOIN instances i USING (id)"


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


def whereabouts(archive: Archive, study: Study) -> ReplicationStatus:
    others = f"claim = {Claim.HELD} AND node != :node"
    arguments = {"study": study.id, "node": archive.origin}
    with archive.index.db.read() as db:
        copies = db.execute(
            f"""SELECT node, count(*) {_LIVE} JOIN holders ON object = o.id
                WHERE o.study = :study AND o.state = 0 AND {others} GROUP BY node ORDER BY 2 DESC, node""",
            arguments,
        ).fetchall()
        known, held, resting, confirmed = db.execute(
            f"""SELECT count(*), total(held), total(evicted AND NOT demanded AND NOT held),
                       total(EXISTS (SELECT 1 FROM holders WHERE object = o.id AND {others}))
                {_LIVE} WHERE o.study = :study AND o.state = 0""",
            arguments,
        ).fetchone()
    state: State
    if resting:
        state = "elsewhere"
    elif confirmed < known and held == known:
        state = "sending" if confirmed else "only-here"
    elif held < known:
        state = "arriving"
    else:
        state = "delivered" if study.site == archive.origin else "complete"
    return ReplicationStatus(state, known, int(held), dict(copies), int(confirmed))


def latest(archive: Archive, limit: int, offset: int = 0) -> list[str]:
    """The keys of the studies that reached this node last."""
    sql = "SELECT key FROM studies WHERE known ORDER BY id DESC LIMIT ? OFFSET ?"
    return [row[0] for row in archive.index.db.rows(sql, (limit, offset))]


def flagged(archive: Archive, limit: int) -> list[str]:
    """The keys of the newest studies that hold two patients, or corrections that clash."""
    sql = "SELECT key FROM studies WHERE known AND flags != '[]' ORDER BY id DESC LIMIT ?"
    return [row[0] for row in archive.index.db.rows(sql, (limit,))]
