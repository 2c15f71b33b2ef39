"""Shifts dates and caps ages. Each function returns None for a value that it cannot read with confidence."""

import re
from datetime import date, timedelta

MAX_AGE_YEARS = 90

_DATE = re.compile(r"(\d{4})[-./]?(\d\d)[-./]?(\d\d)", re.ASCII)
_CLOCK = r"(?:[01]\d|2[0-3])(?:[0-5]\d(?:(?:[0-5]\d|60)(?:\.\d{1,6})?)?)?"
_OFFSET = r"[+-](?:0\d|1[0-4])[0-5]\d"
_DATE_TIME = re.compile(rf"(\d{{8}})((?:{_CLOCK})?(?:{_OFFSET})?)", re.ASCII)
_AGE = re.compile(r"(\d{1,3}) ?([DWMY]?)", re.ASCII)
# What devices write for "unknown". Shifting a date that everyone can guess would give the shift away.
_PLACEHOLDERS = {date(1900, 1, 1), date(1901, 1, 1), date(1970, 1, 1)}


def shifted(vr: str, text: str, days: int) -> str | None:
    """A DA, DT or TM value moved by whole days, or the offset from UTC (SH) as it is."""
    if vr == "DA":
        day = read(text)
        return f"{day + timedelta(days):%Y%m%d}" if day else None
    if vr == "DT":
        parts = _DATE_TIME.fullmatch(text)
        start = shifted("DA", parts[1], days) if parts else None
        return start + parts[2] if start and parts else None
    clock = text.replace(":", "")
    return clock if re.fullmatch(_CLOCK if vr == "TM" else _OFFSET, clock, re.ASCII) else None


def capped_age(text: str) -> str | None:
    parts = _AGE.fullmatch(text.upper())
    if not parts:
        return None
    count, unit = int(parts[1]), parts[2] or "Y"
    return f"{min(count, MAX_AGE_YEARS) if unit == 'Y' else count:03d}{unit}"


def age_at(birth_date: str, study_date: str) -> str | None:
    """Returns the age in years, or in months for an infant. An age in days would reveal the birth date."""
    born, seen = read(birth_date), read(study_date)
    if not born or not seen or seen < born:
        return None
    months = (seen.year - born.year) * 12 + seen.month - born.month - (seen.day < born.day)
    return f"{months:03d}M" if months < 24 else f"{min(months // 12, MAX_AGE_YEARS):03d}Y"


def read(text: str) -> date | None:
    """Returns the day that a DA value gives, or None for a placeholder or anything else."""
    parts = _DATE.fullmatch(text)
    if not parts:
        return None
    try:
        day = date(*map(int, parts.groups()))
    except ValueError:
        return None
    return day if 1900 <= day.year < 2200 and day not in _PLACEHOLDERS else None
