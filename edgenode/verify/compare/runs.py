"""Stores verification runs and their findings, which may hold names and never leave the node."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import msgspec
from pydicom.datadict import tag_for_keyword

from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import BadCall, NotFound
from edgenode.model.message import N_, NO_MESSAGE, Message
from edgenode.runtime import devices, stored_messages
from edgenode.runtime.run_lock import is_running
from edgenode.settings.verify import Method, VerifySettings
from edgenode.storage.batches import LISTED, listed
from edgenode.storage.sqlite import Database, Row
from edgenode.verify.compare.expected import compile_expected
from edgenode.verify.compare.findings import FAILING, Finding

MAX_KEPT_OF_A_KIND = 100_000
SCHEDULE = "schedule"

_MIGRATIONS = (
    """
    CREATE TABLE verify_runs (
        id INTEGER PRIMARY KEY AUTOINCREMENT, plan BLOB NOT NULL, actor TEXT NOT NULL, state TEXT NOT NULL,
        began REAL NOT NULL, ended REAL, counts BLOB NOT NULL DEFAULT '{}', problem TEXT NOT NULL DEFAULT '');
    CREATE TABLE verify_findings (
        id INTEGER PRIMARY KEY, run INTEGER NOT NULL, kind TEXT NOT NULL, body BLOB NOT NULL);
    CREATE INDEX verify_findings_by_run ON verify_findings (run, kind);
    """,
)

State = Literal["queued", "running", "done", "stopped", "failed"]
Percent = Annotated[float, msgspec.Meta(ge=0, le=100)]


class Plan(msgspec.Struct, frozen=True, kw_only=True):
    """What a run is to compare, and how."""

    archives: Annotated[list[str], msgspec.Meta(min_length=1, max_length=2)]
    """One registered archive to compare this node with, or two to compare with each other."""
    method: Method = "auto"
    query: dict[str, str] = {}
    studies: list[str] = []
    study_percent: Percent = 100
    image_percent: Percent = 100
    seed: int = 0
    expect: list[str] = []
    """Expected differences, in addition to those in the settings."""
    strict: bool = False
    """Whether to ignore the expected differences in the settings."""
    minutes: float = 0
    """The time limit; 0 is none."""


class Counts(msgspec.Struct):
    """A run's progress and totals."""

    studies: int = 0
    """How many studies the query and the sample chose."""
    studies_done: int = 0
    instances: int = 0
    compared: int = 0
    not_held: int = 0
    expected: int = 0
    found: dict[str, int] = {}
    """Findings by kind, kept or not."""


@dataclass(frozen=True)
class Run:
    """A stored run, without its findings."""

    id: int
    left: str
    right: str
    plan: Plan
    actor: str
    state: State
    began: float
    ended: float | None
    counts: Counts
    problem: Message

    @property
    def differences(self) -> int:
        return sum(self.counts.found.get(kind, 0) for kind in FAILING)

    @property
    def equal(self) -> bool:
        return self.state == "done" and not self.differences


def request(local: LocalNode, plan: Plan, actor: str) -> int:
    """Queues a run for the running node, and returns its id."""
    run = create(local, plan, actor, "queued")
    local.wakeup.notify()
    return run


def create(local: LocalNode, plan: Plan, actor: str, state: State) -> int:
    _check(local, plan)
    with _tables(local).write() as db:
        sql = "INSERT INTO verify_runs (plan, actor, state, began) VALUES (?, ?, ?, ?) RETURNING id"
        ((run,),) = db.execute(sql, (msgspec.json.encode(plan), actor, state, time.time())).fetchall()
        oldest = run - local.config.get(VerifySettings).keep_runs
        db.execute("DELETE FROM verify_runs WHERE id <= ?", (oldest,))
        db.execute("DELETE FROM verify_findings WHERE run <= ?", (oldest,))
    return int(run)


def recent(local: LocalNode, limit: int = 100) -> list[Run]:
    """Returns the kept runs, newest first."""
    rows = _tables(local).rows("SELECT * FROM verify_runs ORDER BY id DESC LIMIT ?", (limit,))
    return [_run(local, row) for row in rows]


def get(local: LocalNode, run: int) -> Run:
    if 0 < run < 1 << 63 and (row := _tables(local).one("SELECT * FROM verify_runs WHERE id = ?", (run,))):
        return _run(local, row)
    raise NotFound("There is no run {run}. List those that are kept with `edgenode verify --runs`.", run=run)


def next_queued(local: LocalNode) -> int | None:
    row = _tables(local).one("SELECT id FROM verify_runs WHERE state = 'queued' ORDER BY id")
    return row[0] if row else None


def findings(
    local: LocalNode, run: int, kinds: Sequence[str], offset: int = 0, limit: int = -1
) -> Iterator[Finding]:
    """A run's findings of these kinds, in the order found."""
    sql = f"SELECT body FROM verify_findings WHERE run = ? AND kind IN {LISTED} ORDER BY id LIMIT ? OFFSET ?"
    rows = _tables(local).rows(sql, (run, listed(kinds), limit, offset))
    return (msgspec.json.decode(row[0], type=Finding) for row in rows)


def record_findings(local: LocalNode, run: int, counts: Counts, found: Sequence[Finding]) -> None:
    """Stores findings, up to the limit for each kind, and counts them all."""
    with local.private.write() as db:
        for finding in found:
            counts.found[finding.kind] = counts.found.get(finding.kind, 0) + 1
            if counts.found[finding.kind] <= MAX_KEPT_OF_A_KIND:
                sql = "INSERT INTO verify_findings (run, kind, body) VALUES (?, ?, ?)"
                db.execute(sql, (run, finding.kind, msgspec.json.encode(finding)))
        db.execute("UPDATE verify_runs SET counts = ? WHERE id = ?", (msgspec.json.encode(counts), run))


def set_state(local: LocalNode, run: int, state: State, problem: Message = NO_MESSAGE) -> None:
    """Changes a run's state, unless it has already ended."""
    sql = "UPDATE verify_runs SET state = ?, problem = ?, ended = ? WHERE id = ? AND ended IS NULL"
    text = stored_messages.save(local.private, "verification", problem)
    local.private.execute(sql, (state, text, None if state == "running" else time.time(), run))


def scratch_of(local: LocalNode, run: int) -> Path:
    """Returns the run's folder for fetched files, which its process keeps locked while it lives."""
    return local.folder / "verifying" / str(run)


def is_alive(scratch: Path) -> bool:
    try:
        return is_running(scratch)
    except FileNotFoundError:
        return False


def expected_for(local: LocalNode, plan: Plan) -> list[str]:
    return [*plan.expect, *(() if plan.strict else local.config.get(VerifySettings).expected)]


def _check(local: LocalNode, plan: Plan) -> None:
    try:
        msgspec.json.decode(msgspec.json.encode(plan), type=Plan)
    except (msgspec.ValidationError, UnicodeError) as error:
        raise BadCall("This verification cannot be run: {error}.", error=error) from None
    for aet in plan.archives:
        if not devices.get(local.private, aet).dicomweb and plan.method == "dicomweb":
            raise BadCall(
                "{aet} has no DICOMweb URL. Register it again with `device add --dicomweb URL`.", aet=aet
            )
    if len(set(plan.archives)) < len(plan.archives):
        raise BadCall("An archive always equals itself. Name two different ones.")
    for keyword in plan.query:
        if not keyword or tag_for_keyword(keyword) is None:
            raise BadCall(
                "{keyword} is not a DICOM keyword. Write a query such as StudyDate=20240101-.",
                keyword=repr(keyword),
            )
    compile_expected(expected_for(local, plan))


def _tables(local: LocalNode) -> Database:
    local.private.ensure("verification", _MIGRATIONS)
    return local.private


def _run(local: LocalNode, row: Row) -> Run:
    plan = msgspec.json.decode(row["plan"], type=Plan)
    state, problem = row["state"], row["problem"]
    if state == "running" and not is_alive(scratch_of(local, row["id"])):
        # It may have ended properly since the row was read.
        row = local.private.one("SELECT * FROM verify_runs WHERE id = ?", (row["id"],)) or row
        state, problem = row["state"], row["problem"]
        if state == "running":
            state, problem = "stopped", N_("It was interrupted.")
    left, right = [local.name, *plan.archives][-2:]
    counts = msgspec.json.decode(row["counts"], type=Counts)
    why = stored_messages.load(local.private, "verification", problem)
    return Run(row["id"], left, right, plan, row["actor"], state, row["began"], row["ended"], counts, why)
