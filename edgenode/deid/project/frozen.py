"""Numbered exports. Each lists its copies once and for all, so that an analysis can name its data."""

from collections import Counter
from datetime import UTC, datetime
from typing import NamedTuple

import msgspec

from edgenode import __version__
from edgenode.archive.local_node import LocalNode
from edgenode.clinical.common import Actor
from edgenode.deid.attributes.rules import BASIC_CODE, CLEAN_PIXELS_CODE, OPTION_CODES
from edgenode.deid.project import export, ledger, projects
from edgenode.deid.project.export import Selection
from edgenode.deid.project.projects import Project
from edgenode.deid.project.tables import private
from edgenode.model.canonical import MAX_SAFE_INTEGER
from edgenode.model.errors import NotFound

DATA_SHEET = "datasheet.txt"
_MEANINGS = dict([BASIC_CODE, CLEAN_PIXELS_CODE, *OPTION_CODES.values()])


class Frozen(NamedTuple):
    number: int
    day: str
    copies: int
    pending: int
    """How many more were on their way when it was frozen."""


def freeze(local: LocalNode, project: str, *, by: Actor) -> Frozen:
    """Numbers the present copies of a project, or those received. An unchanged export keeps its number."""
    counts = ledger.counts(local, project) if project else None
    selection = export.select(local, project, by=by)
    pending = selection.awaited + (counts.on_their_way if counts else 0)
    lines = _contents(selection, pending)
    if counts:
        lines += _source(projects.get(local, project), counts)
    sheet, digests = (
        "\n".join(lines),
        msgspec.json.encode([entry.instance.digest for entry in selection.entries]),
    )
    with private(local).write() as db:
        sql = "SELECT number, digests, sheet FROM project_exports WHERE project = ? ORDER BY 1 DESC LIMIT 1"
        number, *last = db.execute(sql, (project,)).fetchone() or (0,)
        if last != [digests, sheet]:
            day, size = f"{datetime.now(UTC):%Y-%m-%d}", len(selection.entries)
            values = (project, number + 1, day, size, pending, digests, sheet)
            db.execute("INSERT INTO project_exports VALUES (?, ?, ?, ?, ?, ?, ?)", values)
    return listing(local, project)[0]


def listing(local: LocalNode, project: str) -> list[Frozen]:
    """Returns the exports, newest first."""
    sql = "SELECT number, day, copies, pending FROM project_exports WHERE project = ? ORDER BY number DESC"
    return [Frozen(*row) for row in private(local).rows(sql, (project,))]


def contents(local: LocalNode, project: str, number: int, *, by: Actor) -> tuple[Selection, str, int]:
    """Returns an export's copies, its data sheet, and how many copies have since been withdrawn."""
    sql = "SELECT * FROM project_exports WHERE project = ? AND number = ?"
    if abs(number) > MAX_SAFE_INTEGER or not (row := private(local).one(sql, (project, number))):
        raise NotFound("There is no export {number}. See `edgenode project exports`.", number=number)
    if project:
        ledger.catch_up(local, project)
    digests, present = set(msgspec.json.decode(row["digests"])), export.select(local, project, by=by)
    entries = [entry for entry in present.entries if entry.instance.digest in digests]
    gone = len(digests) - len(entries)
    title = f"Export {number} of {f'project {project}' if project else 'the copies received'}, {row['day']}"
    note = f"\n\nWARNING: {gone} of these copies have since been withdrawn, and are left out." if gone else ""
    return Selection(present.archive, entries, 0), f"{title}{note}\n\n{row['sheet']}\n", gone


def _contents(selection: Selection, pending: int) -> list[str]:
    rows = [dict(zip(export.COLUMNS, entry.row, strict=True)) for entry in selection.entries]
    lines = [f"Made by edgenode {__version__}. {export.MANIFEST} lists each file with its SHA-256.", ""]
    if pending:
        lines += [f"WARNING: {pending} more copies were pending, so this export is not complete.", ""]
    levels = {"Subjects": "PatientID", "Studies": "StudyInstanceUID", "Series": "SeriesInstanceUID"}
    lines += [f"{label}: {len({row[column] for row in rows})}" for label, column in levels.items()]
    lines += [f"Files: {len(rows)}", *_tally(Counter(row["Modality"] for row in rows))]
    codes = Counter(code for row in rows for code in row["DeidentificationCodes"].split())
    methods = Counter({_MEANINGS.get(code, code): count for code, count in codes.items()})
    return [*lines, "", "Files by option applied (DICOM PS3.15, Annex E):", *_tally(methods)]


def _source(project: Project, counts: ledger.Counts) -> list[str]:
    """What only the source knows. The filter, the sites and the true dates stay out, since they identify."""
    policy, cohort = project.policy, project.policy.cohort
    ages = (
        "" if cohort.youngest is cohort.oldest is None else f"{cohort.youngest or 0} to {cohort.oldest or 90}"
    )
    chosen = {
        "modalities": " ".join(sorted(cohort.modalities)),
        "body parts": " ".join(sorted(cohort.body_parts)),
        "sex": " ".join(sorted(cohort.sexes)),
        "ages": ages,
        "number of sites": len(cohort.sites),
        "limited by date": bool(cohort.first_month or cohort.last_month) and "yes",
        "limited by a filter": bool(project.selector) and "yes",
        "enrolled subjects only": policy.enrolled_only and "yes",
    }
    left_out = Counter(counts.reasons)
    left_out["Refused in review"], left_out["Released earlier, and now in review"] = (
        counts.refused,
        counts.flagged,
    )
    heads = "withheld" if project.profile.exclude_heads else "included, and faces are not removed"
    return [
        "",
        f"Profile: {project.profile.name}. {project.profile.description}",
        f"Scans of the head: {heads}",
        f"Ultrasound: masked {'automatically' if policy.auto_mask else 'in review'}",
        f"Recent scans: {'released at once' if policy.at_once else 'delayed'}",
        f"Sign-off: {'required' if policy.sign_off else 'not required'}",
        f"Cohort: {'; '.join(f'{key}: {value}' for key, value in chosen.items() if value) or 'every study'}",
        "",
        f"Withheld: {left_out.total()}",
        *_tally(+left_out),
    ]


def _tally(counts: Counter[str]) -> list[str]:
    return [f"{count:>8}  {label}" for label, count in sorted(counts.items())]
