"""Queries on DICOM instances by their UIDs and digests. Queries by attribute are in `index/search/`."""

from collections.abc import Iterable, Iterator, Mapping

import msgspec

from edgenode.index.holdings import LIVE
from edgenode.model.retraction import PREFIX_CHARS
from edgenode.storage.batches import LISTED, listed
from edgenode.storage.sqlite import Database

_JOINED = """FROM studies s JOIN objects o ON o.study = s.id JOIN instances i ON i.id = o.id
             JOIN documents d ON d.row = i.document"""


class Instance(msgspec.Struct, frozen=True):
    """A stored instance. `digest`, `size` and `syntax` are the original's. `study` is the study's key."""

    study: str
    digest: str
    size: int
    series_uid: str
    sop_uid: str
    sop_class: str
    syntax: str
    held: bool
    document: str
    corrections: Mapping[str, str]
    """Those of its study, and its SOP class if the data set names none."""
    replaced: bool = False
    """Another version of its SOP Instance UID is the one that is served."""
    copy_ratio: float = 0
    """Set for a lossy reading copy that stands in for the instance. Digest, size and syntax are then its."""


class InstanceQueries:
    """The methods that return an `Instance` leave out retracted ones."""

    def __init__(self, db: Database) -> None:
        self._db = db

    def of_study(self, study: str) -> list[Instance]:
        return self._select("s.key = ? ORDER BY o.id", study)

    def get(self, study: str, digest: str) -> Instance | None:
        return next(iter(self._select("s.key = ? AND o.digest = ?", study, digest)), None)

    def versions(self, study: str, sop_uid: str) -> list[Instance]:
        return self._select("sop_uid = ? AND +s.key = ?", sop_uid, study)

    def newest_acquisition(self, study: str) -> str:
        """The digest's prefix of the acquired instance that came last, or "" if the study has none."""
        row = self._db.one(
            f"""SELECT substr(digest, 1, {PREFIX_CHARS}) AS prefix FROM objects
                WHERE study = (SELECT id FROM studies WHERE key = ?) AND {LIVE}
                  AND instr(images, ' ' || prefix)
                ORDER BY id DESC LIMIT 1""",
            (study,),
        )
        return str(row[0]) if row else ""

    def with_digests(self, digests: Iterable[str]) -> list[Instance]:
        return self._select(f"o.digest IN {LISTED}", listed(digests))

    def with_uids(self, study: str, series: str | None, instance: str | None) -> list[Instance]:
        where = "s.uid = ? AND series_uid = coalesce(?, series_uid)"
        if instance is None:
            return self._select(where, study, series)
        return self._select(f"sop_uid = ? AND +{where}", instance, study, series)

    def stored_here(self, sop_uid: str) -> list[Instance]:
        """The instances of this UID that this node holds, or held until it evicted them."""
        return self._select("sop_uid = ? AND (o.held OR o.evicted)", sop_uid)

    def sop_uids(self, study_uid: str) -> set[str]:
        """Every SOP Instance UID that is known under a Study Instance UID, retracted ones included."""
        sql = "SELECT sop_uid FROM instances i JOIN studies s ON s.id = i.study WHERE s.uid = ?"
        return {row[0] for row in self._db.rows(sql, (study_uid,))}

    def sop_uid_of(self, digest: str) -> str:
        """The object's SOP Instance UID, or "" if it is not an instance."""
        row = self._db.one(
            "SELECT sop_uid FROM objects JOIN instances USING (id) WHERE digest = ?", (digest,)
        )
        return str(row[0]) if row else ""

    def all_digests(self) -> Iterator[str]:
        with self._db.read() as db:
            yield from (row[0] for row in db.execute("SELECT digest FROM instances JOIN objects USING (id)"))

    def single_syntaxes(self) -> dict[str, str]:
        """The transfer syntax of each SOP class that is stored in only one."""
        sql = "SELECT sop_class, min(syntax) FROM instances GROUP BY 1 HAVING min(syntax) = max(syntax)"
        return dict(map(tuple, self._db.rows(sql)))

    def count_clashes(self) -> int:
        """The number of SOP Instance UIDs that have two contents."""
        return int(self._db.rows("SELECT count(*) FROM clashes")[0][0])

    def _select(self, where: str, *arguments: str | None) -> list[Instance]:
        rows = self._db.rows(
            f"""SELECT s.key, digest, size, series_uid, sop_uid, sop_class, syntax, o.held, d.id,
                       iif(lacks_class, json_set(corrections, '$.SOPClassUID', sop_class), corrections),
                       replaced {_JOINED} WHERE {LIVE} AND {where}""",
            arguments,
        )
        decode = msgspec.json.decode
        return [
            Instance(key, digest, size, series, uid, class_, syntax, bool(held), id_, decode(new), bool(old))
            for key, digest, size, series, uid, class_, syntax, held, id_, new, old in rows
        ]
