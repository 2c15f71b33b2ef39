"""Queries on objects: which ones this node holds, and what other nodes say of theirs."""

from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

import msgspec

from edgenode.index import holdings
from edgenode.index.holdings import LIVE, NOT_ERASED, Claim, ObjectClass, ObjectState
from edgenode.storage.batches import LISTED, listed
from edgenode.storage.sqlite import Database

# A reading copy is dropped everywhere once its original has come, so nobody may wait for one.
_ABSENT = f"""NOT o.held AND {LIVE} AND size IS NOT NULL AND NOT EXISTS (
              SELECT 1 FROM reading_copies c WHERE c.study = o.study AND c.digest = o.digest)"""


class ObjectRow(NamedTuple):
    """One object of one study, as this node sees it."""

    id: int
    study: str
    digest: str
    size: int
    author: str
    """The node that wrote the first document to carry it. Empty while only a receipt has named it."""
    object_class: ObjectClass
    state: ObjectState
    held: bool
    evicted: bool
    demanded: bool
    is_instance: bool
    own_claim: Claim | None
    """What this node last said of its own copy."""
    own_incarnation: str | None
    """The incarnation in which it said so."""

    @property
    def key(self) -> tuple[str, str]:
        return self.study, self.digest

    @property
    def is_erased(self) -> bool:
        return self.state == ObjectState.ERASED


class Copies(NamedTuple):
    """How many of a study's instances are where."""

    known: int
    held: int
    evicted: int
    """Evicted here, and not asked for again."""
    confirmed: int
    """Confirmed by at least one other node."""
    by_node: dict[str, int]


class ObjectQueries:
    def __init__(self, db: Database, node: str) -> None:
        self._db = db
        self._node = node

    def get(self, study: str, digest: str) -> ObjectRow | None:
        return next(iter(self._select("digest = ? AND key = ?", digest, study)), None)

    def of_study(self, study: str) -> list[ObjectRow]:
        return self._select("key = ? ORDER BY o.id", study)

    def with_digests(self, digests: Iterable[str]) -> list[ObjectRow]:
        """One row for each study that names one of these digests."""
        return self._select(f"digest IN {LISTED}", listed(digests))

    def missing_despite_claim(self, studies: Iterable[str]) -> list[ObjectRow]:
        """The objects of these studies that are not held, though this node once wrote a receipt for them."""
        where = f"key IN {LISTED} AND NOT o.held AND {NOT_ERASED} AND claim IS NOT NULL"
        return self._select(where, listed(studies))

    def is_held(self, study: str, digest: str) -> bool:
        sql = (
            "SELECT 1 FROM objects o JOIN studies s ON s.id = o.study WHERE digest = ? AND key = ? AND o.held"
        )
        return self._db.one(sql, (digest, study)) is not None

    def holders(self, study: str, digest: str) -> list[str]:
        """The other nodes that say that they hold an object."""
        rows = self._db.rows(
            """SELECT node FROM holders JOIN objects o ON o.id = object JOIN studies s ON s.id = o.study
               WHERE digest = ? AND key = ? AND claim = ? AND node != ? ORDER BY node""",
            (digest, study, Claim.HELD, self._node),
        )
        return [row[0] for row in rows]

    def copies(self, study: int) -> Copies:
        instances = f"objects o JOIN instances USING (id) WHERE o.study = :study AND {LIVE}"
        others = f"claim = {Claim.HELD} AND node != :node"
        arguments = {"study": study, "node": self._node}
        with self._db.read() as db:
            by_node = db.execute(
                f"""SELECT node, count(*) FROM holders WHERE object IN (SELECT id FROM {instances})
                    AND {others} GROUP BY node ORDER BY 2 DESC, node""",
                arguments,
            ).fetchall()
            known, held, evicted, confirmed = db.execute(
                f"""SELECT count(*), total(held), total(evicted AND NOT demanded AND NOT held),
                           total(EXISTS (SELECT 1 FROM holders WHERE object = o.id AND {others}))
                    FROM {instances}""",
                arguments,
            ).fetchone()
        return Copies(known, int(held), int(evicted), int(confirmed), dict(map(tuple, by_node)))

    def absent(self, study: str) -> list[ObjectRow]:
        """The objects of a study that are in use, and whose bytes are not here."""
        return self._select(f"key = ? AND {_ABSENT}", study)

    def absent_also_at(self, study: str, node: str, request_clock: int) -> list[int]:
        """The absent objects that nobody asked for yet, and that a node has not had since its request."""
        rows = self._db.rows(
            f"""SELECT o.id FROM objects o JOIN studies s ON s.id = o.study
                WHERE key = ? AND {_ABSENT} AND NOT demanded AND NOT EXISTS (
                    SELECT 1 FROM holders WHERE object = o.id AND node = ?
                    AND (claim = {Claim.HELD} OR (claim = {Claim.EVICTED} AND clock > ?)))""",
            (study, node, request_clock),
        )
        return [row[0] for row in rows]

    def held_by_none(self, nodes: Collection[str]) -> Iterator[tuple[ObjectRow, dict[str, Claim]]]:
        """Each instance that neither this node nor any of these holds, with what every node said of it.

        Studies that a parent merely shares with this node are left out: that parent accounts for them.
        """
        rows = self._db.rows(
            f"""SELECT key, digest, (SELECT json_group_object(node, claim) FROM holders WHERE object = o.id)
                FROM studies s CROSS JOIN objects o ON o.study = s.id JOIN instances i ON i.id = o.id
                WHERE s.held < s.known AND NOT o.held AND {LIVE}
                  AND NOT EXISTS (SELECT 1 FROM offers WHERE study = key)
                  AND NOT EXISTS (
                      SELECT 1 FROM holders WHERE object = o.id
                      AND claim = {Claim.HELD} AND node IN {LISTED})
                ORDER BY s.id""",
            (listed(nodes),),
        )
        for study, digest, claims in rows:
            if one := self.get(study, digest):
                yield one, msgspec.json.decode(claims, type=dict[str, Claim])

    def depending_on(self, nodes: Collection[str], others: Collection[str]) -> dict[str, int]:
        """By study, how many objects one of `nodes` holds and none of `others` does.

        Previews do not count.
        """

        def held_by(argument: str) -> str:
            return f"""EXISTS (SELECT 1 FROM holders WHERE object = o.id AND claim = {Claim.HELD}
                       AND (node != :me OR o.held) AND node IN (SELECT value FROM json_each({argument})))"""

        rows = self._db.rows(
            f"""SELECT key, count(*) FROM studies s JOIN objects o ON o.study = s.id
                WHERE {LIVE} AND class != {ObjectClass.PREVIEW} AND size IS NOT NULL
                  AND {held_by(":nodes")} AND NOT {held_by(":others")}
                GROUP BY s.id ORDER BY s.id""",
            {"nodes": listed(nodes), "others": listed(others), "me": self._node},
        )
        return dict(map(tuple, rows))

    def mark_demanded(self, ids: Collection[int]) -> None:
        """Makes this node fetch these objects, even if it evicted them or fetches only on demand."""
        with self._db.write() as db:
            db.execute(f"UPDATE objects SET demanded = 1 WHERE id IN {LISTED}", (listed(ids),))
            holdings.update_wanted_flags(db, ids)

    def claimed_after(self, digest: str, limit: int) -> list[tuple[str, int]]:
        """The next digests, with their sizes, of objects that should be stored here."""
        rows = self._db.rows(
            f"""SELECT digest, max(coalesce(size, 0)) FROM objects o CROSS JOIN holders ON object = o.id
                WHERE digest > ? AND {NOT_ERASED} AND node = ? AND claim != {Claim.EVICTED}
                GROUP BY digest ORDER BY digest LIMIT ?""",
            (digest, self._node, limit),
        )
        return [(row[0], row[1]) for row in rows]

    def count_held(self) -> int:
        return int(self._db.rows("SELECT count(*) FROM objects WHERE held")[0][0])

    def _select(self, where: str, *arguments: str) -> list[ObjectRow]:
        rows = self._db.rows(
            f"""SELECT o.id, key, digest, ifnull(size, 0), ifnull(author, ''), class, state, o.held, evicted,
                       demanded, EXISTS (SELECT 1 FROM instances WHERE id = o.id), claim, incarnation
                FROM objects o JOIN studies s ON s.id = o.study
                LEFT JOIN holders ON object = o.id AND node = ? WHERE {where}""",
            (self._node, *arguments),
        )
        return [ObjectRow._make(row) for row in rows]
