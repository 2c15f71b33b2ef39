"""Queries on each peer's feed: its documents, its checkpoints, and the objects that are due either way."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from edgenode.index import feeds
from edgenode.index.feeds import Rule
from edgenode.index.holdings import NOT_ERASED, Claim, Incarnations, ObjectClass, Want, WantLevel
from edgenode.storage.sqlite import Database

_FEED = "(SELECT id FROM feeds WHERE name = :feed)"
_DOCUMENTS = f"""FROM members m JOIN studies s ON s.id = m.study JOIN documents d ON d.study = m.study
                 WHERE m.feed = {_FEED}"""
_IS_OR_WAS_SHARED = f"""(EXISTS (SELECT 1 FROM members WHERE feed = {_FEED} AND study = s.id)
                         OR (o.author != s.site AND EXISTS (
                             SELECT 1 FROM former WHERE study = s.key AND feed = :feed)))"""
# The first test of `wanted` is spelt as in the partial index, so that SQLite can use it.
_WANTED = f"""FROM holders h INDEXED BY holders_wanted
              CROSS JOIN objects o ON o.id = h.object
              CROSS JOIN studies s ON s.id = o.study
              WHERE h.node = :node AND h.wanted > {WantLevel.NO} AND {NOT_ERASED} AND {_IS_OR_WAS_SHARED}
                AND (NOT :lazy OR h.wanted = {WantLevel.ALWAYS})"""
_WANT = "s.key, o.digest, o.size, iif(s.urgent, 0, iif(o.demanded OR NOT o.class, 3, 6)) + o.class AS rank"
_REQUEST = """SELECT 1 FROM documents d WHERE d.study = s.id AND kind = 'request'
              AND instr(d.id, 'request:' || :node || ':') = 1"""


@dataclass(frozen=True)
class Page:
    """A part of a feed."""

    documents: list[tuple[int, str, str]]
    """Position, id and revision."""
    withdrawn: list[str]
    last: int
    more: bool


class Amount(NamedTuple):
    studies: int
    objects: int
    bytes: int


class FeedQueries:
    def __init__(self, db: Database) -> None:
        self._db = db

    def rules(self) -> dict[str, Rule]:
        with self._db.read() as db:
            return feeds.rules(db)

    def incarnations(self) -> Incarnations:
        with self._db.read() as db:
            return feeds.incarnations(db)

    def set_rules(self, rules: Mapping[str, Rule]) -> None:
        """Makes these the only feeds. A wider rule back-fills, and a narrower one withdraws."""
        with self._db.write() as db:
            feeds.set_rules(db, rules)

    def read(self, feed: str, after: int, limit: int) -> Page:
        rows = self._db.rows(
            f"""SELECT e.seq, d.id, d.rev, s.key FROM entries e
                LEFT JOIN documents d ON d.row = e.document JOIN studies s ON s.id = e.study
                WHERE e.feed = {_FEED} AND e.seq > :after ORDER BY e.seq LIMIT :limit""",
            {"feed": feed, "after": after, "limit": limit + 1},
        )
        page = rows[:limit]
        return Page(
            documents=[(row["seq"], row["id"], row["rev"]) for row in page if row["id"]],
            withdrawn=[row["key"] for row in page if not row["id"]],
            last=page[-1]["seq"] if page else after,
            more=len(rows) > limit,
        )

    def read_urgent(self, feed: str, since: int, after: int, backlog: int, limit: int) -> Page:
        """The urgent studies' documents that have `backlog` routine ones between `since` and them.

        A document became urgent at its own position or that of its study's last mark, whichever is later.
        Pages go by that, from `after`, and never end inside one mark's documents. Edits come first.
        """
        ahead = f"""SELECT e.seq FROM entries e INDEXED BY entries_by_feed
                    CROSS JOIN studies s ON s.id = e.study
                    WHERE e.feed = {_FEED} AND e.seq > :since AND NOT s.urgent
                    ORDER BY e.seq LIMIT 1 OFFSET :backlog"""
        urgent = f"""WITH marks AS MATERIALIZED (
                SELECT study, (SELECT ifnull(max(m.seq), 0) FROM entries m INDEXED BY entries_by_study
                               JOIN documents d ON d.row = m.document
                               WHERE m.study = e.study AND m.feed = e.feed AND kind = 'mark') AS seq
                FROM entries e INDEXED BY entries_by_feed CROSS JOIN studies s ON s.id = e.study
                WHERE e.feed = {_FEED} AND e.seq > max(:after, :floor) AND s.urgent GROUP BY study)
            SELECT max(e.seq, marks.seq) AS became, d.id, d.rev FROM marks
            CROSS JOIN entries e INDEXED BY entries_by_study ON e.study = marks.study AND e.feed = {_FEED}
            JOIN documents d ON d.row = e.document WHERE e.seq > :floor AND became > :after
            ORDER BY became, kind NOT IN ('correction', 'retraction', 'mark'), e.seq"""
        arguments = {"feed": feed, "since": since, "after": after, "backlog": backlog}
        end = self.last_position(feed)  # read first, so that nothing is skipped that comes meanwhile
        if not (floor := self._db.one(ahead, arguments)):
            return Page([], [], after, more=False)
        rows = [(row[0], row[1], row[2]) for row in self._db.rows(urgent, arguments | {"floor": floor[0]})]
        last = rows[limit][0] if len(rows) > limit else end
        return Page([row for row in rows if row[0] <= last], [], last, more=len(rows) > limit)

    def last_position(self, feed: str | None = None) -> int:
        """The position at the end of one feed, or of all."""
        where = "" if feed is None else f"WHERE feed = {_FEED}"
        return int(self._db.rows(f"SELECT coalesce(max(seq), 0) FROM entries {where}", {"feed": feed})[0][0])

    def grown_since(self, position: int) -> list[str]:
        """The names of the feeds that have an entry after this position."""
        sql = "SELECT name FROM feeds WHERE id IN (SELECT feed FROM entries NOT INDEXED WHERE seq > ?)"
        return [row[0] for row in self._db.rows(sql, (position,))]

    def revisions(self, feed: str, ids: Sequence[str]) -> dict[str, str]:
        """The revision of each of these documents that is in the feed. To a peer, no other exists."""
        sql = f"""SELECT d.rev FROM documents d JOIN members m ON m.study = d.study
                  WHERE d.id = :id AND m.feed = {_FEED}"""
        with self._db.read() as db:
            return {id_: row[0] for id_ in ids for row in db.execute(sql, {"id": id_, "feed": feed})}

    def revisions_of_study(self, feed: str, study: str, after: str, limit: int) -> dict[str, str]:
        sql = (
            f"SELECT d.id, d.rev {_DOCUMENTS} AND s.key = :study AND d.id > :after ORDER BY d.id LIMIT :limit"
        )
        arguments = {"feed": feed, "study": study, "after": after, "limit": limit}
        return dict(map(tuple, self._db.rows(sql, arguments)))

    def contents(self, feed: str) -> Iterator[tuple[str, list[str]]]:
        """Streams each study's key, with "id revision" for each of its documents."""
        sql = f"SELECT s.key, group_concat(d.id || ' ' || d.rev) {_DOCUMENTS} GROUP BY m.study"
        with self._db.read() as db:
            yield from ((key, lines.split(",")) for key, lines in db.execute(sql, {"feed": feed}))

    def has_study(self, feed: str, study: str) -> bool:
        sql = f"SELECT 1 FROM members JOIN studies ON id = study WHERE feed = {_FEED} AND key = :key"
        return self._db.one(sql, {"feed": feed, "key": study}) is not None

    def studies(self, feed: str) -> list[str]:
        sql = f"SELECT key FROM members JOIN studies ON id = study WHERE feed = {_FEED}"
        return [row[0] for row in self._db.rows(sql, {"feed": feed})]

    def withdrawn_on(self, study: str) -> set[str]:
        """The names of the links on which a study was withdrawn."""
        return {row[0] for row in self._db.rows("SELECT feed FROM former WHERE study = ?", (study,))}

    def withdrawn_with_uid(self, uid: str) -> list[tuple[str, str]]:
        """Key and link of each withdrawn study that has this Study Instance UID."""
        sql = "SELECT study, feed FROM former WHERE substr(study, instr(study, ':') + 1) = ? ORDER BY 1, 2"
        return [(row[0], row[1]) for row in self._db.rows(sql, (uid,))]

    def leftovers(self, feed: str) -> list[str]:
        """The studies that a parent has withdrawn, and of which this node still has work to hand in."""
        sql = "SELECT study FROM offers JOIN former USING (study, feed) WHERE feed = ?"
        return [row[0] for row in self._db.rows(sql, (feed,))]

    def studies_with_claims(self, feed: str, node: str, site: str) -> list[str]:
        """The keys of a site's studies in a feed, for which the peer has written some claim."""
        sql = f"""SELECT key FROM studies s JOIN members ON study = s.id AND feed = {_FEED}
                  WHERE site = :site AND EXISTS (
                      SELECT 1 FROM objects o JOIN holders ON object = o.id
                  WHERE o.study = s.id AND node = :node)"""
        return [row[0] for row in self._db.rows(sql, {"feed": feed, "node": node, "site": site})]

    def keepers(self) -> set[str]:
        """The nodes above whose receipts make it safe to evict."""
        return {node for rule in self.rules().values() for node in rule.keepers}

    def with_study(self, study: str) -> list[str]:
        """The names of the feeds that have a study."""
        sql = """SELECT name FROM members JOIN feeds ON id = feed
                 WHERE study = (SELECT id FROM studies WHERE key = ?)"""
        return [row[0] for row in self._db.rows(sql, (study,))]

    def offered_by(self, feed: str) -> list[str]:
        """The keys of the studies of other sites that a parent has shared with this node."""
        return [row[0] for row in self._db.rows("SELECT study FROM offers WHERE feed = ?", (feed,))]

    def offering(self, study: str) -> set[str]:
        """The names of the parents that have shared a study with this node."""
        return {row[0] for row in self._db.rows("SELECT feed FROM offers WHERE study = ?", (study,))}

    def checkpoint(self, feed: str, name: str) -> bytes | None:
        row = self._db.one("SELECT body FROM checkpoints WHERE feed = ? AND id = ?", (feed, name))
        return row[0] if row else None

    def set_checkpoint(self, feed: str, name: str, body: bytes, limit: int) -> bool:
        """Stores a checkpoint. Returns False if the feed has `limit` others already."""
        with self._db.write() as db:
            sql = "SELECT count(*) FROM checkpoints WHERE feed = ? AND id != ?"
            if db.execute(sql, (feed, name)).fetchone()[0] >= limit:
                return False
            db.execute("REPLACE INTO checkpoints VALUES (?, ?, ?)", (feed, name, body))
            return True

    def wanted(self, feed: str, node: str, lazy: bool, limit: int) -> list[Want]:
        """What to fetch from a peer, most pressing first: objects of shared studies that it holds."""
        rows = self._db.rows(
            f"SELECT {_WANT} {_WANTED} ORDER BY rank, s.id, o.id LIMIT :limit",
            {"feed": feed, "node": node, "lazy": lazy, "limit": limit},
        )
        return [Want(*row) for row in rows]

    def want(self, feed: str, study: str, digest: str) -> Want | None:
        """The object, if this node lacks it and shares its study with the peer."""
        row = self._db.one(
            f"""SELECT {_WANT} FROM objects o JOIN studies s ON s.id = o.study
                WHERE digest = :digest AND key = :study AND {_IS_OR_WAS_SHARED}
                  AND NOT o.held AND size IS NOT NULL AND {NOT_ERASED}""",
            {"digest": digest, "study": study, "feed": feed},
        )
        return Want(*row) if row else None

    def amount_wanted(self, feed: str, node: str, lazy: bool) -> Amount:
        sql = f"SELECT count(DISTINCT s.id), count(*), total(o.size) {_WANTED}"
        return Amount(*map(int, self._db.rows(sql, {"feed": feed, "node": node, "lazy": lazy})[0]))

    def amount_owed(self, feed: str) -> tuple[Amount, str | None]:
        """What a peer has not confirmed, and when the oldest of those studies began."""
        *counts, oldest = self._db.rows(
            f"""SELECT count(*), total(owed), total(owed_bytes), min(nullif(began, ''))
                FROM members m INDEXED BY members_owed JOIN studies s ON s.id = m.study
                WHERE owed > 0 AND feed = {_FEED}""",
            {"feed": feed},
        )[0]
        return Amount(*map(int, counts)), oldest

    def studies_owed(self) -> list[tuple[str, str]]:
        """The key of each study that a peer has not wholly confirmed, with that peer's feed."""
        sql = """SELECT key, name FROM members INDEXED BY members_owed
                 JOIN feeds f ON f.id = feed JOIN studies s ON s.id = study WHERE owed > 0"""
        return [(row[0], row[1]) for row in self._db.rows(sql)]

    def objects_owed(self, feed: str, node: str, *, lazy: bool, everything: bool) -> list[tuple[str, str]]:
        """Study and digest of each object here that the peer lacks and would fetch, most pressing first."""
        rows = self._db.rows(
            f"""SELECT s.key, o.digest FROM members m
                JOIN studies s ON s.id = m.study JOIN objects o ON o.study = s.id
                WHERE m.feed = {_FEED} AND o.held AND {NOT_ERASED} AND o.size IS NOT NULL
                  AND (:everything OR NOT EXISTS (
                      SELECT 1 FROM holders h WHERE h.object = o.id AND node = :node AND (claim = {Claim.HELD}
                      OR (claim = {Claim.EVICTED} AND NOT EXISTS ({_REQUEST} AND d.clock > h.clock)))))
                  AND (NOT :lazy OR o.class != {ObjectClass.BULK} OR EXISTS ({_REQUEST}))
                ORDER BY s.urgent DESC, o.class, s.id, o.id""",
            {"feed": feed, "node": node, "lazy": lazy, "everything": everything},
        )
        return [(row[0], row[1]) for row in rows]
