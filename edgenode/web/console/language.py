"""Chooses a request's language, translates text into it, and formats numbers and dates for it."""

import gettext
import io
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from functools import cache
from pathlib import Path
from typing import Any

import msgspec
from babel import dates, numbers, units
from babel.messages.mofile import write_mo
from babel.messages.pofile import read_po

from edgenode.model.message import Message, as_message

LANGUAGES = {"en": "English", "es": "Español", "pt": "Português", "fr": "Français"}
LOCALE_FOLDER = Path(__file__).parent / "locale"

_ACCEPTED = re.compile(r"\s*([A-Za-z]{2})(?:-[A-Za-z0-9-]+)?\s*(?:;\s*q=([01](?:\.[0-9]{0,3})?))?\s*")
_AGE_UNITS = {"D": "day", "W": "week", "M": "month", "Y": "year"}
_SIZE_UNITS = ("kilobyte", "megabyte", "gigabyte", "terabyte")


def negotiate(chosen: str, accept_language: str) -> str:
    """Returns the language that the user chose, or else the browser's best known one, or English."""
    if chosen in LANGUAGES:
        return chosen
    wishes = filter(None, map(_ACCEPTED.fullmatch, accept_language[:500].split(",")))
    known = [(float(wish[2] or 1), wish[1].lower()) for wish in wishes if wish[1].lower() in LANGUAGES]
    return max(known, key=lambda wish: wish[0], default=(1, "en"))[1]


@cache
def translations(language: str) -> gettext.NullTranslations:
    """Loads every `.po` file of a language. They are compiled on first use, so there is no build step."""
    merged = gettext.NullTranslations()
    for path in sorted(LOCALE_FOLDER.glob(f"{language}/*.po")):
        compiled = io.BytesIO()
        with path.open("rb") as file:
            write_mo(compiled, read_po(file))
        merged.add_fallback(gettext.GNUTranslations(io.BytesIO(compiled.getvalue())))
    return merged


def translated(language: str, text: Message | Mapping[str, Any] | str | None) -> str:
    """Translates a message, a message as the status report gives it, or a code with no arguments."""
    if isinstance(text, Mapping):
        text = msgspec.convert(text, Message)
    return as_message(text or "").render(translations(language).gettext)


@dataclass(frozen=True)
class Formats:
    """Formats values for one language. Each method is also a template filter of the same name."""

    language: str

    def number(self, value: float | None, digits: int = 2) -> str:
        return (
            "–"
            if value is None
            else numbers.format_decimal(
                round(value, digits), locale=self.language, decimal_quantization=False
            )
        )

    def size(self, count: float) -> str:
        value = count / 1000
        for unit in _SIZE_UNITS:
            if value < 999.5 or unit == _SIZE_UNITS[-1]:
                break
            value /= 1000
        shown = round(value, 1 if value < 100 else 0)
        return units.format_unit(shown, f"digital-{unit}", "short", locale=self.language)

    def duration(self, seconds: float) -> str:
        return dates.format_timedelta(
            timedelta(seconds=min(abs(seconds), 1e10)), threshold=1.5, locale=self.language
        )

    def days(self, count: float) -> str:
        """Formats a number of days, rounded down so that a deadline never seems later than it is."""
        if count < 1:
            return self.duration(count * 86400)
        return units.format_unit(int(count), "duration-day", locale=self.language)

    def age(self, attributes: Mapping[str, str]) -> str:
        """Formats a patient's age on the day of the study, or "" if its attributes do not tell."""
        try:
            born, day = (date.fromisoformat(attributes.get(k, "")) for k in ("PatientBirthDate", "StudyDate"))
            months = 12 * (day.year - born.year) + day.month - born.month - (day.day < born.day)
            ages = [(months // 12, "year")] * (months >= 24) + [(months, "month")] * (months >= 2)
            count, unit = [*ages, ((day - born).days, "day")][0]
        except ValueError:
            if not (given := re.fullmatch(r"([0-9]{1,3})([DWMY])", attributes.get("PatientAge", ""))):
                return ""
            count, unit = int(given[1]), _AGE_UNITS[given[2]]
        return units.format_unit(count, f"duration-{unit}", locale=self.language) if count >= 0 else ""

    def ago(self, moment: str | float) -> str:
        """Formats a time as "3 hours ago".

        A time in the future comes from a wrong clock, and is shown in full.
        """
        parsed = _moment(moment)
        if not parsed or (delta := parsed - datetime.now(UTC)) > timedelta(minutes=1):
            return self.when(moment)
        delta = min(delta, timedelta(seconds=-1))
        return dates.format_timedelta(
            delta, threshold=1.5, granularity="minute", add_direction=True, locale=self.language
        )

    def when(self, moment: str | float) -> str:
        """Formats an ISO, DICOM or Unix time, in the node's time zone."""
        parsed = _moment(moment)
        return f"{self.day(parsed.date().isoformat())} {parsed:%H:%M}" if parsed else str(moment)

    def day(self, text: str) -> str:
        """Formats a DICOM or ISO date. The month is a word, since 03/04 can be read two ways."""
        try:
            return dates.format_date(date.fromisoformat(text), "d MMM y", locale=self.language)
        except (ValueError, TypeError):
            return text


def _moment(moment: str | float) -> datetime | None:
    try:
        if isinstance(moment, str):
            moment = re.sub(r"\A([0-9]{8})(?=[0-9]{4})", r"\1T", moment)
        parsed = datetime.fromisoformat(moment) if isinstance(moment, str) else datetime.fromtimestamp(moment)
        return parsed.astimezone()
    except (ValueError, OverflowError, OSError, TypeError):
        return None
