"""Tells harmless text in an image, such as "PA ERECT" or "3.3 cm", from everything else."""

import re
import tomllib
from functools import cache
from typing import NamedTuple

from edgenode.deid.attributes.rules import TABLES
from edgenode.deid.attributes.words import vocabulary
from edgenode.deid.pixels.models import Reading
from edgenode.model.names import fold
from edgenode.model.text import read_text

_LEAST_CONFIDENCE, _WIDEST_GAP = 0.8, 1.6
_TOKEN = re.compile(r"[^\W\d_]+|\d+(?:[.,]\d+)*|[^\s.,:;=+*()<>_'\"|-]")
_NUMBER = re.compile(r"\d{1,3}([.,]\d{1,2})?", re.ASCII)


class Allowed(NamedTuple):
    """What may stay in an image, beside the listed markers."""

    own: frozenset[str] = frozenset()
    """The project's own markers."""
    is_ultrasound: bool = False
    """Only there may short settings and the numbers of a scale stay. Scraps of names read as such."""


@cache
def _table(name: str) -> frozenset[str]:
    return frozenset(tomllib.loads(read_text(TABLES / "markers.toml"))[name].split())


def tokens(text: str) -> list[str]:
    """Returns the words, numbers and unusual signs of a text, without case or accents."""
    return _TOKEN.findall(re.sub(r"(?<=[a-z])/(?=[a-z])", " ", fold(text)))


def is_harmless(reading: Reading, allowed: Allowed) -> bool:
    """Whether all of a line was read, and it holds only listed words and small measurements.

    The caller also checks the line against the patient's identity.
    """
    # A name is hardly misread as several long words of the list.
    is_long = len(reading.text) > 6 and reading.text.replace(" ", "").isalpha()
    if reading.confidence < (0.6 if is_long else _LEAST_CONFIDENCE) or reading.gap > _WIDEST_GAP:
        return False
    # A word of a script that the reader lacks can come out as a letter or two.
    if len(reading.text) < 3 and (reading.confidence < 0.9 or reading.gap > 1):
        return False
    # A short name in joined letters can come out as its capital.
    if len(reading.text) == 1 and reading.text not in "RL" and reading.confidence < 0.98:
        return False
    parts = tokens(reading.text)
    units, own = _table("units"), {token for marker in allowed.own for token in tokens(marker)}
    known = _table("markers") | units | vocabulary("body") | own
    if allowed.is_ultrasound:
        known |= _table("ultrasound")
    numbers = [at for at, part in enumerate(parts) if _NUMBER.fullmatch(part)]
    others = [part for at, part in enumerate(parts) if at not in numbers and part not in known]
    # One letter says the side or a setting. More could be initials, or a name in spaced letters.
    letters = [
        part for part in parts if len(part) == 1 and part.isalpha() and not (numbers and part in units)
    ]
    if max(len(others), len(letters)) > 1 or any(not re.fullmatch("[a-z]", part) for part in others):
        return False
    # A number needs its unit or its label, unless it stands alone as on a scale. Several may be a date.
    bare = [at for at in numbers if not units.intersection(parts[at + 1 : at + 2])]
    if bare and (
        {"y", "a"} & {*parts} or (others and parts[bare[0]].isdecimal() and len(parts[bare[0]]) > 2)
    ):
        return False
    labelled = [at for at in bare if at and at - 1 not in numbers]
    return bool(parts) and (bare == labelled or (len(parts) == 1 and allowed.is_ultrasound))


def is_sign(reading: Reading, allowed: Allowed) -> bool:
    """Whether a square patch reads as an arrow or a side, or in ultrasound as a caliper or one digit."""
    signs = r"[-+*x×X十<>←→↑↓®0-9RL]" if allowed.is_ultrasound else "[←→↑↓®]"
    return reading.confidence >= 0.7 and re.fullmatch(signs, reading.text) is not None
