"""Recognises given dates in text and numbers, in any usual spelling."""

import re
from collections.abc import Collection
from datetime import date
from functools import lru_cache

from edgenode.deid.attributes.words import words_of

# How each month begins in English, Spanish, Portuguese, French, German and Russian, and in Roman numerals.
_MONTHS = (
    "jan|ene|янв|i$",
    "feb|fev|фев|ii$",
    "mar|мар|iii$",
    "apr|abr|avr|апр|iv$",
    "may|mai|ма[ия]|v$",
    "jun|juin|июн|vi$",
    "jul|juil|июл|vii$",
    "aug|ago|aou|авг|viii$",
    "sep|set|сен|ix$",
    "oct|out|okt|окт|x$",
    "nov|ноя|xi$",
    "dec|dic|dez|дек|xii$",
)
_FILLERS = frozenset({"de", "del", "of", "st", "nd", "rd", "th", "er", "年", "月", "日", "년", "월", "일"})
_DAY_SECONDS, _EPOCH = 86400, date(1970, 1, 1)


def in_text(text: str, days: Collection[date], *, short: bool = True) -> bool:
    """Whether the text gives one of these days. Without `short`, six digits in a row are taken for a code."""
    if not days or not re.search(r"\d", text):
        return False
    words = [word for word in words_of(text) if word not in _FILLERS]
    if any(word.isdecimal() and in_digits(word, days, short=short) for word in words):
        return True
    return any(_spells(words, day) for day in days)


def in_digits(digits: str, days: Collection[date], *, short: bool = True) -> bool:
    """Whether a run of digits holds one of these days, or is a Unix time on it."""
    if not 6 <= len(digits) <= 64:
        return False
    if not digits.isascii():
        digits = "".join(str(int(digit)) for digit in digits)
    for day in days:
        long_forms, short_forms = _runs(day)
        # A number has lost its leading zero.
        if any(form in digits or form == f"0{digits}" for form in long_forms):
            return True
        if short and len(digits) in (6, 8, 9, 10, 12) and digits[:6] in short_forms:
            return True
        if len(digits) in (10, 13) and abs(int(digits[:10]) // _DAY_SECONDS - (day - _EPOCH).days) <= 1:
            return True
    return False


@lru_cache(maxsize=256)
def _runs(day: date) -> tuple[list[str], list[str]]:
    orders = ("%Y%m%d", "%d%m%Y", "%m%d%Y")
    return [day.strftime(order) for order in orders], [day.strftime(o.replace("Y", "y")) for o in orders]


def _spells(words: list[str], day: date) -> bool:
    """Whether neighbouring words give the whole date, or the month's name with the day or the year."""
    numbers = [int(word) if word.isdecimal() and len(word) <= 4 else -1 for word in words]
    for year in (day.year, day.year % 100):
        orders = ([year, day.month, day.day], [day.day, day.month, year], [day.month, day.day, year])
        if any(numbers[at : at + 3] in orders for at in range(len(words) - 2)):
            return True
    for at, word in enumerate(words):
        if len(word) <= 10 and re.match(_MONTHS[day.month - 1], word):
            beside = set(numbers[max(at - 1, 0) : at + 2])
            has_day, has_year = day.day in beside, day.year in beside
            is_numeral = not word.strip("ivx")
            if (has_day and (has_year or day.year % 100 in beside)) if is_numeral else has_day or has_year:
                return True
    return False
