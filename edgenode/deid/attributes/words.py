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
_WORD = re.compile(r"\d+(?:[-./: ]\d+){2,}|\d+[-/:]\d+|[^\W_]+(?:(?<=\d)\.\d[^\W_]*)?|[^ .,:;()+/%_\n-]")
_RUN = re.compile(r"[^\W\d_]+|\d+")
_GAPS = re.compile(r"\*(?:[\W_]*\*)+")


@cache
def vocabulary(*sections: str) -> frozenset[str]:
    table = tomllib.loads(read_text(TABLES / "words.toml"))
    return frozenset(word for name in sections or ("head", "body", "other") for word in table[name].split())


def words_of(text: str) -> list[str]:
    """Runs of letters and runs of digits, without case or accents."""
    return _RUN.findall(fold(text))


def clean_text(text: str, more: frozenset[str], identifies: Callable[[str], bool]) -> str:
    """`text` with a `*` wherever words were taken out, so that a reader sees that it is incomplete."""

    def replace(found: re.Match[str]) -> str:
        word = fold(found[0])
        known = word in vocabulary() or word in more or _TECHNICAL.fullmatch(word)
        if not (known or _QUANTITY.match(text, found.start())) or identifies(word):
            return GAP
        return found[0] if found[0].isascii() else word

    return _GAPS.sub(GAP, _WORD.sub(replace, text)).strip()
