"""Cleans free text by keeping only known words. A list of bad words would miss the next name."""

import re
import tomllib
from collections.abc import Callable
from functools import cache

from edgenode.deid.attributes.rules import TABLES
from edgenode.model.names import fold
from edgenode.model.text import read_text

GAP = "*"

_UNITS = r"(?:mm|cm|ml|cc|mg|kvp?|mas?|ms|m?gy|mbq|hu|%)"
_TECHNICAL = re.compile(
    rf"\d{{1,3}}(?:\.\d\d?)?{_UNITS}|\d(?:\.\d\d?)?[dt]?|[ctls]1?\dw?|b\d{{1,3}}0", re.ASCII
)
_QUANTITY = re.compile(rf"\d{{1,3}}(?:\.\d\d?)? ?{_UNITS}(?![^\W_])", re.ASCII | re.IGNORECASE)
# The first branch takes a date or a telephone number as one word, although its parts may look harmless.
_WORD = re.compile(
    r"\d+(?:[-./: ]\d+){2,}|\d+[-/:]\d+|[^\W_]+(?:(?<=\d)\.\d[^\W_]*)?|[^ .,:;()+/%_?<>='\r\n-]"
)
_STRUCTURE_PART = re.compile(r"(?:[GCIP]TV|PRV|[A-Z]{2,}(?![a-z]))|[A-Z]?[a-z]+|[A-Z]")
_KEPT = ("head", "body", "findings", "prose", "other")
_RUN = re.compile(r"[^\W\d_]+|\d+")
_GAPS = re.compile(r"\*(?:[\W_]*\*)+")


@cache
def vocabulary(*sections: str) -> frozenset[str]:
    """Returns the words in these sections of words.toml; by default, all that may stay in cleaned text."""
    table = tomllib.loads(read_text(TABLES / "words.toml"))
    return frozenset(word for name in sections or _KEPT for word in table[name].split())


def words_of(text: str) -> list[str]:
    """Runs of letters and runs of digits, without case or accents."""
    return _RUN.findall(fold(text))


def clean_text(text: str, more: frozenset[str], identifies: Callable[[str], bool], *, whole: bool) -> str:
    """Returns the text with a `*` in place of unknown words, or "" if a gap could change its meaning.

    That is so for prose, which is passed as `whole`, and wherever a finding is left: "Tuberculosis *" may
    have been "Tuberculosis unlikely".
    """
    gaps = []

    def replace(found: re.Match[str]) -> str:
        word = fold(found[0])
        known = word in vocabulary() or word in more or _TECHNICAL.fullmatch(word)
        if not (known or _QUANTITY.match(text, found.start())) or identifies(word):
            gaps.append(word)
            return GAP
        return found[0] if found[0].isascii() else word

    cleaned = _GAPS.sub(GAP, _WORD.sub(replace, text)).strip()
    return "" if gaps and (whole or has_finding(cleaned, more)) else cleaned


def has_finding(text: str, more: frozenset[str] = frozenset()) -> bool:
    """Whether the text has a word that a lost negation would reverse. A profile's own words all count."""
    words = words_of(text)
    return not (vocabulary("findings").isdisjoint(words) and more.isdisjoint(words))


def is_structure_name(text: str, more: frozenset[str]) -> bool:
    """Whether a name is built of anatomical words and doses, as those of AAPM TG-263 are: `OpticNrv_R`."""
    if not re.fullmatch(r"[A-Za-z0-9_^~!+.() -]{1,64}", text) or re.search(r"\d{5}|\d\D\d+\D\d", text):
        return False
    parts = [part.lower() for part in _STRUCTURE_PART.findall(text)]
    known = vocabulary() | vocabulary("structures") | more
    # Single letters mark sides and levels, but several could spell a name.
    return sum(len(part) == 1 for part in parts) <= 3 and all(len(p) == 1 or p in known for p in parts)
