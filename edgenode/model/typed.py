"""The one reading of numbers, dates, times, ages and lists, as people type them and devices write them.

Filters, search, orders, corrections, reports and SQL all read values here, so that one spelling means the
same everywhere. A function returns None, or "", for text that it cannot read.
"""

import calendar
import re
from datetime import date, timedelta
from typing import Any

from edgenode.model.errors import BadCall
from edgenode.model.names import fold

MOMENT_VRS = {"DA": "00000101", "TM": "000000000000", "DT": "00000101000000000000"}
"""The VRs of dates and times, each with its earliest value, which completes one that stops early."""
ADDED_MODALITIES = frozenset({"SR", "PR", "KO", "DOC", "SEG", "REG", "AU"})
"""The modalities of series that are about an examination, and were not acquired in it."""
MODALITIES = ADDED_MODALITIES | set("CR CT DX ECG ES IO MG MR NM OP OT PT PX RF RG US XA XC".split())  # noqa: SIM905
"""The usual ones."""
LAST_PLACEHOLDER_YEAR = 1900
"""De-identification, and clerks who do not know, write a date in this year or before."""

_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?")
_AGE = re.compile(r"([0-9]{1,3}) ?([a-z]*)")
# By English, Spanish, French and Portuguese spelling: how many of the unit make a year.
_PER_YEAR = {
    word: count
    for count, words in (
        (1, "y yr yrs year years a an ans ano anos"),
        (12, "m mo month months mes meses mois"),
        (365.25 / 7, "w wk week weeks semana semanas semaine semaines"),
        (365.25, "d day days dia dias jour jours"),
    )
    for word in words.split()
}
_DATE = r"([0-9]{4})(?:[-./]?(0[1-9]|1[0-2])(?:[-./]?(0[1-9]|[12][0-9]|3[01])"
_TIME = r"([01][0-9]|2[0-4])(?::?([0-5][0-9])(?::?([0-5][0-9]|60)(?:\.([0-9]{1,6})[0-9]*)?)?)?"
_MOMENTS = {
    "DA": re.compile(_DATE + ")?)?"),
    "TM": re.compile(_TIME),
    "DT": re.compile(rf"{_DATE}(?:T?{_TIME})?)?)?(?:[+-](?:0[0-9]|1[0-4])[0-5][0-9])?"),
}
_SHORT_DATE = re.compile(r"([0-9]{4})([-./])([0-9]{1,2})\2([0-9]{1,2})")
_SEXES = {
    word: code
    for code, words in (
        ("F", "f female woman femenino feminin feminino mujer femme mulher"),
        ("M", "m male man masculino masculin hombre homme homem"),
        ("O", "o other otro autre outro"),
    )
    for word in words.split()
}
_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_FIRST_BIRTH_YEAR = 1880
# A clock that reads a day before this is wrong, and then tells nothing about which dates are in the future.
_WRITTEN, _YEARS_IN_USE = date(2026, 1, 1), 15


def number(value: Any, vr: str = "DS") -> int | float | None:
    """Reads a number, which may have a decimal comma. With the VR `AS` it reads an age, in years."""
    if not isinstance(value, str):
        return value if isinstance(value, int | float) else None
    if vr == "AS" and (age := age_span(value)):
        return age[0]
    if _NUMBER.fullmatch(value) and abs(result := float(value.replace(",", "."))) < 1e300:
        return result
    return None


def age_span(text: str) -> tuple[float, float] | None:
    """The ages, in years, at which someone becomes this old and stops being so: `18` gives 18 and 19."""
    found = _AGE.fullmatch(fold(text).strip())
    per_year = found and _PER_YEAR.get(found[2] or "y")
    return (int(found[1]) / per_year, (int(found[1]) + 1) / per_year) if found and per_year else None


def age_on(born: date, when: date) -> float:
    """The age in years. Its whole part changes on each birthday."""
    years = when.year - born.year - ((when.month, when.day) < (born.month, born.day))
    return min(max((when - born).days / 365.25, years), years + 0.9999)


def moment_digits(vr: str, value: str) -> str | None:
    """The digits of a date or time, without separators or time zone. It may stop early, as `2024-04` does."""
    found = _MOMENTS[vr].fullmatch(value) or _MOMENTS[vr].fullmatch(_with_zeros(vr, value))
    return "".join(found.groups("")) if found else None


def moment(vr: str, value: Any) -> str:
    """A date or time as digits of fixed length, which sort in time order."""
    digits = moment_digits(vr, str(value))
    return digits + MOMENT_VRS[vr][len(digits) :] if digits else ""


def last_moment(vr: str, digits: str) -> str:
    """The last day or second of the period that these digits begin: `202402` gives `20240229`."""
    if vr == "TM":
        return digits[:6] + "235959"[len(digits) :]
    year, month = int(digits[:4]), int(digits[4:6] or 12)
    return digits if len(digits) == 8 else f"{year:04}{month:02}{calendar.monthrange(year or 4, month)[1]}"


def day(text: str) -> date | None:
    """Reads a whole date that is in the calendar. The year comes first: 01/04/2024 has two meanings."""
    digits = moment_digits("DA", text.strip()) or ""
    try:
        return date(int(digits[:4]), int(digits[4:6]), int(digits[6:]))
    except ValueError:
        return None


def real_day(text: str) -> date | None:
    """Like `day`, but a placeholder such as 19000101 counts as no date."""
    found = day(text)
    return found if found and found.year > LAST_PLACEHOLDER_YEAR else None


def checked_birth_date(text: str) -> str:
    """A typed birth date as DICOM writes it. Raises `BadCall` unless someone alive could have it."""
    born, today = day(text), date.today()
    if born is None:
        raise BadCall("PatientBirthDate must be a date with the year first, such as 1970-03-24.")
    latest = today + timedelta(1) if today >= _WRITTEN else _WRITTEN + timedelta(365 * _YEARS_IN_USE)
    if born > latest:
        raise BadCall("PatientBirthDate is in the future. Check the year, and this computer's clock.")
    if born.year < _FIRST_BIRTH_YEAR:
        raise BadCall("PatientBirthDate is in the year {year}. Check the year.", year=born.year)
    return f"{born:%Y%m%d}"


def range_ends(text: str) -> list[tuple[str, str]]:
    """Each way to cut a range in two. A dash may also be a sign, or part of a time zone or an ISO date."""
    cuts = re.finditer(r"\.\." if ".." in text else "[-–]", text[:80])
    return [(text[: cut.start()].strip(), text[cut.end() :].strip()) for cut in cuts]


def codes(text: str) -> list[str]:
    """Splits a list of codes, such as `CT,MR`, `CT/MR` or `[CT; MR]`. No code contains these signs."""
    return [code for part in re.split(r"[\\,;|/+]", text) if (code := part.strip(" \0()[]'\""))]


def sex(text: str) -> str | None:
    """F, M or O."""
    return _SEXES.get(fold(text).strip())


def truth(value: Any) -> bool | None:
    """Reads true and false, also as text or as 1 and 0."""
    return _TRUTHS.get(str(value).strip().lower())


def _with_zeros(vr: str, text: str) -> str:
    """`2024-4-1` and `9:30`, with the zeros that people leave out."""
    if vr == "TM":
        return f"0{text}" if text[1:2] == ":" else text
    found = _SHORT_DATE.fullmatch(text)
    return f"{found[1]}{found[3]:0>2}{found[4]:0>2}" if found else text
