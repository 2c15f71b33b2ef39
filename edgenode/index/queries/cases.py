"""Queries on cases: one study's, worklists, the inbox, and the priors that a hub shares."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import msgspec

from edgenode.index import cases, feeds, studies
from edgenode.index.studies import Study, from_row
from edgenode.model.case import Attention, Case, Image
from edgenode.model.case_statements import Statement
from edgenode.storage.batches import LISTED, listed
from edgenode.storage.sqlite import Arguments, Database

Shelf = Literal["waiting", "newest", "mine", "asked", "reported"]

_JOINED = "FROM cases c CROSS JOIN studies s ON s.id = c.study"
_OLDEST = "c.urgent DESC, c.since, c.study"
_NOT_DECLINED = "NOT instr(c.declined, :reader)"
_SHELVES: dict[Shelf, tuple[str, str]] = {
    "waiting": (f"to_read AND asking = 0 AND {_NOT_DECLINED}", _OLDEST),
    "newest": (f"to_read AND asking = 0 AND {_NOT_DECLINED}", "c.urgent DESC, c.since DESC, c.study DESC"),
    "mine": ("to_read AND instr(c.readers, :reader)", _OLDEST),
    "asked": (f"attention = {Attention.QUESTION} AND attention < {Attention.NONE}", _OLDEST),
    "reported": ("reported_at NOT NULL", "reported_at DESC, c.study DESC"),
}
_OVERDUE = "c.since < iif(c.urgent, :urgent_due, :routine_due)"
_decode = msgspec.json.Decoder(Case).decode


class CaseRow(NamedTuple):
    study: Study
    case: Case


def mask_of(ids: Collection[int]) -> bytes:
    """A byte for each study id, which is 1 for these. A query tests it far faster than a list of ids."""
    mask = bytearray(max(ids, default=0) + 1)
    for id_ in ids:
        mask[id_] = 1
    return bytes(mask)


@dataclass(frozen=True)
class Selection:
    """Which cases a worklist shows."""

    shelf: Shelf = "waiting"
    reader: str = ""
    studies: bytes | None = None
    """Which studies the reader may see, from `mask_of`."""
    site: str = ""
    modality: str = ""
    only: str = ""
    """`urgent`, `overdue`, `unclaimed` or `reopened`; or `late`: overdue though a reader has it."""
    urgent_due: str = ""
    routine_due: str = ""
    """A case that has waited since before these times is overdue."""

    def sql(self) -> tuple[str, dict[str, Any]]:
        narrowed = {
            "urgent": "c.urgent = 1",
            "overdue": _OVERDUE,
            "late": f"{_OVERDUE} AND attention NOT IN ({Attention.UNASSIGNED}, {Attention.SENDING})",
            "unclaimed": "c.readers = '[]'",
            "reopened": "reported_at NOT NULL",
        }
        tests = [_SHELVES[self.shelf][0], narrowed.get(self.only, "1")]
        if self.studies is not None:
            tests.append("substr(:studies, c.study + 1, 1) = x'01'")
        if self.site:
            tests.append("c.site = :site")
        if self.modality:
            tests.append("instr(c.modalities, :modality)")
        quoted = {name: msgspec.json.encode(getattr(self, name)).decode() for name in ("reader", "modality")}
        return " AND ".join(tests), vars(self) | quoted


class Counts(NamedTuple):
    cases: int
    urgent: int
    overdue: int


class CaseQueries:
    def __init__(self, db: Database) -> None:
        self._db = db

    def get(self, study: Study) -> Case | None:
        """The study's case, or None while it has no instance."""
        row = self._db.one("SELECT body FROM cases WHERE study = ? AND body NOT NULL", (study.id,))
        return _decode(row[0]) if row else None

    def statements(self, study: Study) -> list[Statement]:
        with self._db.read() as db:
            return cases.statements_of(db, study.id)

    def images(self, study: Study) -> list[Image]:
        with self._db.read() as db:
            return cases.images_of(db, study.id)

    def is_history(self, study: Study) -> bool:
        """Whether all of the study was imported long after it was made."""
        return self._db.one("SELECT 1 FROM cases WHERE study = ? AND is_history", (study.id,)) is not None

    def with_handles(self, handles: Iterable[str]) -> list[CaseRow]:
        return self._select(f"handle IN {LISTED}", (listed(handles),))

    def with_order(self, order: str) -> list[CaseRow]:
        """The cases that are linked to the order of this study key."""
        return self._select("linked_order = ?", (order,))

    def changed(self, after: int, limit: int) -> list[tuple[Study, Case | None]]:
        """Studies in the order of their `changed` cursor, each with its case if it has one."""
        sql = """SELECT s.*, c.body FROM studies s LEFT JOIN cases c ON c.study = s.id
                 WHERE changed > ? ORDER BY changed LIMIT ?"""
        return [
            (from_row(row), row["body"] and _decode(row["body"]))
            for row in self._db.rows(sql, (after, limit))
        ]

    def to_read(self, after: int, limit: int) -> list[CaseRow]:
        """The cases on the worklist, by their studies' ids."""
        return self._select("to_read AND c.study > ? ORDER BY c.study LIMIT ?", (after, limit))

    def newest(self, states: Sequence[str], everything: bool, limit: int) -> list[CaseRow]:
        """Cases in these states. Without `everything`, those that need no report are left out."""
        wanted = "needed OR ? OR state NOT IN ('sending', 'unassigned', 'waiting')"
        where = f"state IN {LISTED} AND ({wanted}) ORDER BY c.study DESC LIMIT ?"
        return self._select(where, (listed(states), everything, limit))

    def worklist(self, selection: Selection, limit: int, offset: int = 0) -> list[CaseRow]:
        where, arguments = selection.sql()
        order = _SHELVES[selection.shelf][1]
        page = f"SELECT study FROM cases c WHERE {where} ORDER BY {order} LIMIT :limit OFFSET :offset"
        return self._select(
            f"c.study IN ({page}) ORDER BY {order}", arguments | {"limit": limit, "offset": offset}
        )

    def count(self, selection: Selection) -> Counts:
        where, arguments = selection.sql()
        sql = f"SELECT count(*), total(c.urgent), total({_OVERDUE}) FROM cases c WHERE {where}"
        return Counts(*map(int, self._db.rows(sql, arguments)[0]))

    def counts_by_state(self) -> dict[str, int]:
        """How many cases are in each state, apart from those that would only wait and need no report."""
        sql = """SELECT state, count(*) FROM cases WHERE state NOT NULL
                 AND (needed OR state NOT IN ('sending', 'unassigned', 'waiting')) GROUP BY state"""
        return dict(map(tuple, self._db.rows(sql)))

    def needing(
        self, attention: Attention, site: str, limit: int, offset: int = 0, reported_after: str = ""
    ) -> tuple[list[CaseRow], int]:
        """A page of the cases of one site, or with "" of all, that need this attention; and their number."""
        where = f"""attention = :attention AND attention < {Attention.NONE} AND :site IN ('', c.site)
                    AND ifnull(reported_at, '') >= :after"""
        arguments = {"attention": attention.value, "site": site, "after": reported_after}
        order = "ORDER BY c.urgent DESC, c.study DESC"
        total = self._db.rows(f"SELECT count(*) FROM cases c WHERE {where}", arguments)[0][0]
        page = f"SELECT study FROM cases c WHERE {where} {order} LIMIT :limit OFFSET :offset"
        arguments |= {"limit": limit, "offset": offset}
        return self._select(f"c.study IN ({page}) {order}", arguments) if total else [], total

    def referred_to(self, site: str) -> list[CaseRow]:
        return self._select(
            "c.study IN (SELECT study FROM referrals WHERE site = ?) ORDER BY c.study DESC", (site,)
        )

    def share_priors(self, case: Study, wanted: Collection[tuple[int, str]]) -> set[tuple[int, str]]:
        """Sets the (study id, feed) pairs that are shared for a case's sake. Returns those that changed."""
        sql = "SELECT study, feed FROM shared_priors WHERE for_case = ?"
        changed = {(row[0], row[1]) for row in self._db.rows(sql, (case.id,))} ^ set(wanted)
        if changed:
            with self._db.write() as db:
                db.execute("DELETE FROM shared_priors WHERE for_case = ?", (case.id,))
                db.executemany(
                    "INSERT INTO shared_priors VALUES (?, ?, ?)", [(*one, case.id) for one in wanted]
                )
                router = feeds.Router(db)
                for study in {study for study, _ in changed}:
                    router.route(studies.by_id(db, study), ())
        return changed

    def _select(self, where: str, arguments: Arguments) -> list[CaseRow]:
        rows = self._db.rows(f"SELECT s.*, c.body {_JOINED} WHERE c.body NOT NULL AND {where}", arguments)
        return [CaseRow(from_row(row), _decode(row["body"])) for row in rows]
