"""Queries on studies."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from edgenode.index.studies import Study, from_row
from edgenode.storage.batches import LISTED, listed
from edgenode.storage.sqlite import Arguments, Database


class Totals(NamedTuple):
    """Sums over the studies that have an instance which is not retracted."""

    studies: int
    known: int
    held: int
    bytes: int
    flagged: int


class StudyQueries:
    def __init__(self, db: Database) -> None:
        self._db = db

    def get(self, key: str) -> Study | None:
        return next(iter(self._select("key = ? AND documents", (key,))), None)

    def with_keys(self, keys: Sequence[str]) -> list[Study]:
        return self._select(f"key IN {LISTED} AND documents", (listed(keys),))

    def with_uid(self, uid: str) -> list[Study]:
        return self._select("uid = ? AND documents ORDER BY key", (uid,))

    def with_patient_id(self, patient_id: str, site: str = "") -> list[Study]:
        """The studies that have this Patient ID, before or after corrections."""
        ids = "json_extract(original, '$.PatientID'), json_extract(corrections, '$.PatientID')"
        return self._select(f"documents AND ?2 IN ('', site) AND ?1 IN ({ids})", (patient_id, site))

    def changed(self, after: int, limit: int) -> list[Study]:
        """Studies in the order of their `changed` cursor, including those that were dropped."""
        return self._select("changed > ? ORDER BY changed LIMIT ?", (after, limit))

    def in_transit(self) -> list[Study]:
        """The studies of which some object has yet to reach a peer, or this node."""
        return self._select(
            """id IN (SELECT study FROM members WHERE owed > 0 UNION
                      SELECT study FROM holders CROSS JOIN objects ON id = object WHERE wanted > 0)"""
        )

    def scan(self) -> Iterator[Study]:
        """Streams every study that has instances, newest first, from one snapshot."""
        with self._db.read() as db:
            yield from map(from_row, db.execute("SELECT * FROM studies WHERE known ORDER BY id DESC"))

    def all_keys(self, *, with_instances: bool = True) -> list[str]:
        """The keys of all studies, oldest first."""
        return self._keys(f"{'known' if with_instances else 'documents'} ORDER BY id")

    def latest_keys(self, limit: int, offset: int = 0) -> list[str]:
        """The keys of the studies that reached this node last."""
        return self._keys("known ORDER BY id DESC LIMIT ? OFFSET ?", (limit, offset))

    def flagged_keys(self, limit: int) -> list[str]:
        """The keys of the newest studies that have a flag for a person to check."""
        return self._keys("known AND flags != '[]' ORDER BY id DESC LIMIT ?", (limit,))

    def keys_to_sweep(self) -> list[str]:
        """The keys of the studies that still store something that was erased."""
        return self._keys("unswept")

    def clocks(self, key: str) -> tuple[int, int, int]:
        """A study's highest clock, the clock of its last retraction, and its instances' highest sequence."""
        row = self._db.one("SELECT clock, generation, sequence FROM studies WHERE key = ?", (key,))
        return (row[0], row[1], row[2]) if row else (0, 0, 0)

    def has_any_of_site(self, site: str) -> bool:
        return bool(self._keys("site = ? AND known LIMIT 1", (site,)))

    def first_of_site(self, site: str) -> Study | None:
        return next(iter(self._select("site = ? AND known ORDER BY id LIMIT 1", (site,))), None)

    def mentions_node(self, name: str) -> bool:
        """Whether a node of this name wrote any document, or is the site of any study."""
        sql = "SELECT 1 FROM origins WHERE name = ?1 UNION ALL SELECT 1 FROM studies WHERE site = ?1 LIMIT 1"
        return self._db.one(sql, (name,)) is not None

    def totals(self, site_pattern: str = "*") -> Totals:
        sql = """SELECT count(*), total(known), total(held), total(bytes), total(flags != '[]')
                 FROM studies WHERE known AND (?1 = '*' OR site GLOB ?1)"""
        return Totals(*map(int, self._db.rows(sql, (site_pattern,))[0]))

    def counts_by_physician(self) -> dict[str, int]:
        """The number of studies for each spelling of a referring physician, largest first."""
        sql = (
            "SELECT physician, count(*) AS n FROM studies WHERE known > 0 GROUP BY physician ORDER BY n DESC"
        )
        return dict(map(tuple, self._db.rows(sql)))

    def keys_of_patient(self, study: Study) -> list[str]:
        """The keys of the studies of this study's patient. A mixed study counts for its listed patient."""
        rows = self._db.rows(
            """SELECT DISTINCT s.key FROM search_studies this JOIN search_studies other USING (patient)
               JOIN studies s ON s.id = other.study WHERE this.study = ?1 AND this.patient_id = ?2 AND s.known
               AND coalesce(s.corrections ->> 'PatientID', s.original ->> 'PatientID') = ?2""",
            (study.id, study.attributes.get("PatientID", "")),
        )
        return [row[0] for row in rows]

    def priors(self, study: Study, limit: int) -> list[Study]:
        """The latest earlier studies of the same patient."""
        rows = self._db.rows(
            """SELECT s.* FROM search_studies this JOIN search_studies other USING (patient)
               JOIN studies s ON s.id = other.study
               WHERE this.study = ? AND s.known
                 AND (coalesce(other.date, ''), coalesce(other.time, ''), s.id)
                   < (coalesce(this.date, '9'), coalesce(this.time, ''), this.study)
               GROUP BY s.id ORDER BY other.date DESC, other.time DESC, s.id DESC LIMIT ?""",
            (study.id, limit),
        )
        return [from_row(row) for row in rows]

    def _select(self, where: str, arguments: Arguments = ()) -> list[Study]:
        return [from_row(row) for row in self._db.rows(f"SELECT * FROM studies WHERE {where}", arguments)]

    def _keys(self, where: str, arguments: Arguments = ()) -> list[str]:
        return [row[0] for row in self._db.rows(f"SELECT key FROM studies WHERE {where}", arguments)]
