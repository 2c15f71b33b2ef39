"""Compares text and people's names as people type them."""

import re
import unicodedata
from itertools import combinations

# Only marks that writers leave out: Latin, Greek and Cyrillic accents, Hebrew and Arabic vowel points, and
# invisible characters. Indic and Thai vowel signs, kana voicing and the breve of "й" make other letters.
_OPTIONAL_MARKS = re.compile(
    "(?<!и)\u0306|[\u0300-\u0305\u0307-\u036f\u05b0-\u05bd\u05c1\u05c2\u0640\u064b-\u0652"
    "\u00ad\u200b-\u200f\ufeff]"
)
# Letters that Unicode does not decompose, as they are typed on a keyboard that lacks them.
_PLAIN_LETTERS = str.maketrans(
    dict(zip("øłđðħŧıɓɗƙƴ’‘ʼ", "olddhtibdky'''", strict=True)) | {"æ": "ae", "œ": "oe", "þ": "th"}
)

_TITLES = frozenset(
    {"dr", "dra", "dre", "drs", "doctor", "doctora", "docteur", "doktor", "doutor", "doutora", "dott"}
    | {"prof", "profa", "professor", "profesor", "profesora", "professeur", "pr", "mr", "mrs", "ms", "mme"}
)
# These continue a title, as in "Dr. med.", and alone may be a name.
_TITLE_TAILS = frozenset({"med", "ssa", "habil"})
# Dropped only after a name: before one, "Md" stands for Muhammad.
_DEGREES = frozenset({"md", "phd", "mbbs", "mbchb", "frcr", "frcs", "frcp", "dds"})
_DOTTED_DEGREE = re.compile(r"(?<=,) ?m\.d\b|\bph\.d\b")
_GENERATIONS = frozenset({"jr", "sr", "junior", "senior", "ii", "iii", "iv", "filho", "neto"})
_WORD = re.compile(r"[^\s.,\0]+")


def fold(text: str) -> str:
    """`text` without case or accents."""
    if text.isascii():
        return text.lower()
    decomposed = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", text).casefold())
    return unicodedata.normalize("NFC", _OPTIONAL_MARKS.sub("", decomposed).translate(_PLAIN_LETTERS))


def physician_key(name: str) -> str:
    """Equal for spellings of a name that differ only in case, accents, titles and padding; "" for none."""
    return "=".join(_groups(name))


def physician_keys(name: str) -> frozenset[str]:
    """The `physician_key` of each name that claims a study referred by `name`.

    A name written in several scripts is claimed by any of its groups, provided that none is contradicted:
    `Wang^Wei=王^伟` by `Wang^Wei` or `王^伟`, and never by `Wang^Wei=汪^伟`.
    """
    groups = _groups(name)
    return frozenset("=".join(some) for size in (1, 2, 3) for some in combinations(groups, size))


def _groups(name: str) -> list[str]:
    return [key for group in fold(name).split("=", 2) if (key := _group_key(group))]


def _group_key(group: str) -> str:
    group = _DOTTED_DEGREE.sub(lambda found: found[0].replace(".", ""), group)
    components = [_WORD.findall(component) for component in group.split("^", 4)]
    family, given, middle, _prefix, suffix = components + [[]] * (5 - len(components))
    # A lone word stays: "Pr" or "DR" may be all there is of a name, or its initials.
    family, given = _untitled(family) or family, _untitled(given) or given
    middle = _untitled(middle)
    for words, least in ((family, 1), (given, 1), (middle, 0 if given else 1)):
        while len(words) > least and words[-1] in _DEGREES:
            words.pop()
    key = "^".join(" ".join(words) for words in (family, given, middle)).rstrip("^")
    if not key:
        return ""
    # A generation tells a father from his son, so it is no title.
    return " ".join([key, *(word for word in suffix if word in _GENERATIONS)])


def _untitled(words: list[str]) -> list[str]:
    start = 0
    while start < len(words) and (words[start] in _TITLES or (start and words[start] in _TITLE_TAILS)):
        start += 1
    rest = words[start:]
    return rest[:-1] if len(rest) > 1 and rest[-1] in ("dr", "dra", "prof") else rest
