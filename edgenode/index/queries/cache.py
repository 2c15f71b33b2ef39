"""The cache's records: how much space each study takes, and the order in which they were used."""

from collections.abc import Collection

from edgenode.index.holdings import Claim
from edgenode.storage.batches import LISTED, listed
from edgenode.storage.sqlite import Database

# Where nobody reports in edgenode, every study is unread for ever, and must not crowd out those in use.
_UNREAD_STUDIES = 200
_NEXT_USE = "(SELECT coalesce(max(used), 0) + 1 FROM cache)"


class CacheQueries:
    def __init__(self, db: Database) -> None:
        self._db = db

    def record_use(self, study: str) -> None:
        latest = self._db.one("SELECT key FROM cache JOIN studies ON id = study ORDER BY used DESC LIMIT 1")
        if not latest or latest[0] != study:
            self._db.execute(
                f"""INSERT INTO cache (study, used) SELECT id, {_NEXT_USE} FROM studies WHERE key = ?
                    ON CONFLICT DO UPDATE SET used = excluded.used""",
                (study,),
            )

    def record_size(self, study: str, size: int, objects: int, *, may_shrink: bool) -> None:
        """Records what a study takes. A rise in its number of objects counts as a use."""
        self._db.execute(
            f"""INSERT INTO cache SELECT id, {_NEXT_USE}, ?2, ?3, ?4 FROM studies WHERE key = ?1
                ON CONFLICT DO UPDATE
                SET used = iif(?3 > held, excluded.used, used), bytes = ?2, held = ?3, may_shrink = ?4""",
            (study, size, objects, may_shrink),
        )

    def total_bytes(self) -> int:
        return int(self._db.rows("SELECT total(bytes) FROM cache")[0][0])

    def not_yet_packed(self) -> list[str]:
        """The keys of the studies that had raw objects when they were last measured."""
        return [
            row[0]
            for row in self._db.rows("SELECT key FROM cache JOIN studies ON id = study WHERE may_shrink")
        ]

    def sizes_by_use(self) -> dict[str, int]:
        """The size of each study that takes any space, least recently used first."""
        sql = "SELECT key, c.bytes FROM cache c JOIN studies ON id = study WHERE c.bytes ORDER BY used"
        return dict(map(tuple, self._db.rows(sql)))

    def unread_digests(self) -> set[str]:
        """The objects of the newest studies that wait for a reader."""
        sql = """SELECT digest FROM objects WHERE held AND study IN (
                     SELECT study FROM cases WHERE to_read ORDER BY study DESC LIMIT ?)"""
        return {row[0] for row in self._db.rows(sql, (_UNREAD_STUDIES,))}

    def claims_of(self, study: str, nodes: Collection[str]) -> dict[str, dict[str, Claim]]:
        """For each digest of a study, what each of these nodes last said of its copy."""
        sql = f"""SELECT digest, node, claim FROM studies s JOIN objects o ON o.study = s.id
                  JOIN holders ON object = o.id WHERE key = ? AND node IN {LISTED}"""
        claims: dict[str, dict[str, Claim]] = {}
        for digest, node, claim in self._db.rows(sql, (study, listed(nodes))):
            claims.setdefault(digest, {})[node] = Claim(claim)
        return claims

    def has_fetched_priors(self, study: int) -> bool:
        return self._db.one("SELECT 1 FROM priors_fetched WHERE study = ?", (study,)) is not None

    def record_priors_fetched(self, study: int) -> None:
        self._db.execute("INSERT OR IGNORE INTO priors_fetched VALUES (?)", (study,))
