"""Tells harmless text in an image, such as "PA ERECT" or "3.3 cm", from everything else."""

import re
import tomllib
from functools import cache

from edgenode.deid.attributes.rules import TABLES
from edgenode.deid.attributes.words import vocabulary
from edgenode.deid.pixels.models import Reading
from edgenode.model.names import fold
from edgenode.model.text import read_text

_LEAST_CONFIDENCE, _WIDEST_GAP = 0.8, 1.6
_TOKEN = re.compile(r"[^\W\d_]+|\d+(?:[.,]\d+)*|[^\s.,:;=+*()<>_'\"|-]")
_NUMBER = re.compile(r"\d{1,3}([.,]\d{1,2})?", re.ASCII)


@cache
def _table(name: str) -> frozenset[str]:
    return frozenset(tomllib.loads(read_text(TABLES / "markers.toml"))[name].split())


def tokens(text: str) -> list[str]:
    """Returns the words, numbers and unusual signs of a text, without case or accents."""
    return _TOKEN.findall(re.sub(r"(?<=[a-z])/(?=[a-z])", " ", fold(text)))


def is_harmless(reading: Reading, more: frozenset[str]) -> bool:
    """Whether all of a line was read, and it holds only listed words and small measurements.

    `more` is a project's own markers. The caller also checks the line against the patient's identity.
    """
    if reading.confidence < _LEAST_CONFIDENCE or reading.gap > _WIDEST_GAP:
        return False
    # A word of a script that the reader lacks can come out as a letter or two.
    if len(reading.text) < 3 and (reading.confidence < 0.9 or reading.gap > 1):
        return False
    parts = tokens(reading.text)
    units, own = _table("units"), {token for marker in more for token in tokens(marker)}
    known = _table("markers") | units | vocabulary("body") | own
    numbers = [at for at, part in enumerate(parts) if _NUMBER.fullmatch(part)]
    others = [part for at, part in enumerate(parts) if at not in numbers and part not in known]
    # One letter says the side or a setting. More could be initials, or a name in spaced letters.
    if len(others) > 1 or any(not re.fullmatch("[a-z]", part) for part in others):
        return False
    # A number needs its unit or its label, unless it stands alone as on a scale. Several may be a date.
    bare = [at for at in numbers if not units.intersection(parts[at + 1 : at + 2])]
    if bare and (
        {"y", "a"} & {*parts} or (others and parts[bare[0]].isdecimal() and len(parts[bare[0]]) > 2)
    ):
        return False
    labelled = [at for at in bare if at and at - 1 not in numbers]
    return bool(parts) and (len(parts) == 1 or bare == labelled)


def is_sign(reading: Reading) -> bool:
    """Whether a square patch reads as a caliper, an arrow, one digit or a side, which no name is."""
    return reading.confidence >= 0.7 and re.fullmatch(r"[-+*x×X十<>←→↑↓®0-9RL]", reading.text) is not None
