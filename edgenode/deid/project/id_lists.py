"""Reads a list of Patient IDs as a spreadsheet saves it: a workbook, or text in any usual encoding."""

import csv
import io
import re
import zipfile
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

from edgenode.deid.attributes.words import words_of
from edgenode.model.errors import BadConfig

MAX_BYTES, MAX_ROWS = 4 << 20, 50_000
_MAX_COLUMNS, _MAX_UNPACKED_BYTES = 100, 64 << 20
# Each column's headings, as their letters alone.
_HEADINGS = {
    "patient_id": "patientid id mrn patient patientno patientnumber hospitalnumber idpaciente iddelpaciente "
    "iddopaciente idpatient iddupatient paciente",
    "trial_id": "trialid subjectid trialsubjectid subject participantid idsujeto idsujet idparticipante",
    "site": "site clinic node sitio centro centre local",
}
_TRIAL_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9._/ -]{0,31}|")
_SPOILT = re.compile(r"\d([.,]\d+)?E\+\d+|#+|#[A-Z/0]+[!?]?|\d{4}-\d\d-\d\d 00:00:00", re.IGNORECASE)


class Listed(NamedTuple):
    line: int
    patient_id: str
    trial_id: str = ""
    site: str = ""


def read(data: bytes) -> list[Listed]:
    """Returns the list's rows. Errors name a line, and never quote an ID."""
    if len(data) > MAX_BYTES:
        raise _too_long()
    rows = _workbook(data) if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")) else _text(data)
    filled = [(line, cells) for line, row in enumerate(rows, 1) if any(cells := list(map(_clean, row)))]
    filled = [(line, cells) for line, cells in filled if not re.match(r"sep=|# |```", cells[0])]
    columns, body = _columns(filled)
    listed = []
    for line, cells in body:
        one = Listed(line, **{name: "".join(cells[at : at + 1]) for name, at in columns.items()})
        if not one.patient_id or _SPOILT.fullmatch(one.patient_id):
            raise BadConfig(
                "Line {line}: the Patient ID is missing, or the spreadsheet has changed it. "
                "Format that column as text, and type it again.",
                line=line,
            )
        if not _TRIAL_ID.fullmatch(one.trial_id) or _holds(one.trial_id, one.patient_id):
            raise BadConfig(
                "Line {line}: a trial ID is up to 32 plain letters, digits and hyphens, "
                "and must not hold the Patient ID.",
                line=line,
            )
        listed.append(one)
    if not listed:
        raise BadConfig("The list holds no Patient ID. Write one on each line.")
    return listed


def _columns(rows: list[tuple[int, list[str]]]) -> tuple[dict[str, int], list[tuple[int, list[str]]]]:
    """Finds the headings, below any title. Only a list of one column may go without."""
    for at, (_, cells) in enumerate(rows[:5]):
        letters = ["".join(words_of(cell)) for cell in cells]
        columns = {
            name: letters.index(heading)
            for name, headings in _HEADINGS.items()
            for heading in reversed(headings.split())
            if heading in letters
        }
        if "patient_id" in columns:
            return columns, rows[at + 1 :]
    if any(any(cells[1:]) for _, cells in rows):
        raise BadConfig(
            "The list has several columns. Head them Patient ID, and if needed Trial ID and Site."
        )
    return {"patient_id": 0}, rows


def _holds(trial_id: str, patient_id: str) -> bool:
    inner, outer = ("".join(words_of(text)) for text in (patient_id, trial_id))
    return len(inner) >= 4 and inner in outer


def _clean(cell: object) -> str:
    """Undoes the ways in which a spreadsheet is told to keep text as text."""
    text = "" if cell is None else str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
    text = re.sub("[\u200b\u200e\u200f\ufeff\x1a]", "", text).strip()
    return re.sub(r'^="(.*)"$', r"\1", text).removeprefix("'").strip()


def _text(data: bytes) -> Iterable[Iterable[object]]:
    if data.startswith((b"\xff\xfe", b"\xfe\xff")) or b"\0" in data[:2]:
        is_big = data[:1] in (b"\xfe", b"\0")
        text = data.decode("utf-16-be" if is_big else "utf-16-le", "replace")
    else:
        text = "".join(map(_decoded, data.splitlines(keepends=True)))
    lines = text.lstrip("\ufeff").splitlines(keepends=True)
    if len(lines) > MAX_ROWS:
        raise _too_long()
    delimiter = max("\t;,", key=lambda sign: sum(sign in line for line in lines[:50]))
    try:
        if "\0" not in text:
            return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        pass
    raise _unreadable()


def _decoded(line: bytes) -> str:
    """Reads one line as UTF-8, or else in Excel's Western code page. A list may mix the two."""
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252", "replace")


def _workbook(data: bytes) -> Iterable[Iterable[object]]:
    import openpyxl

    try:
        if (
            sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())
            > _MAX_UNPACKED_BYTES
        ):
            raise _too_long()
        sheet = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets[0]
        rows = list(islice(sheet.iter_rows(max_col=_MAX_COLUMNS, values_only=True), MAX_ROWS + 1))
    except BadConfig:
        raise
    except Exception:  # openpyxl lets the errors of its zip and XML parsers through, of any kind.
        raise _unreadable() from None
    if len(rows) > MAX_ROWS:
        raise _too_long()
    return rows


def _too_long() -> BadConfig:
    return BadConfig("A list may have 4 MiB and {limit} lines. Split it.", limit=MAX_ROWS)


def _unreadable() -> BadConfig:
    return BadConfig("The list cannot be read. Save it as an Excel workbook (.xlsx) or as CSV.")
