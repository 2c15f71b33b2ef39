"""The list of differences that are known to be harmless."""

import re
from collections.abc import Callable, Iterable

from pydicom.datadict import tag_for_keyword

from edgenode.model.errors import BadConfig
from edgenode.verify.compare.findings import Path

Expected = Callable[[Path], bool]

_TAG = re.compile(r"\(?([0-9A-FX]{4})\s*,?\s*([0-9A-FX]{4})\)?")


def compile_expected(entries: Iterable[str]) -> Expected:
    """Returns a test of whether an element is expected to differ.

    An entry covers it at any depth, with its contents.
    """
    patterns = re.compile("|".join(f"(?:{_pattern(entry.strip())})" for entry in entries) or "(?!)")
    return lambda path: any(patterns.fullmatch(f"{tag:08X}") for tag in path[::2])


def _pattern(entry: str) -> str:
    if entry.lower() == "private":
        return "...[13579BDF]...."
    if entry and (tag := tag_for_keyword(entry)) is not None:
        return f"{tag:08X}"
    if parts := _TAG.fullmatch(entry.upper()):
        return (parts[1] + parts[2]).replace("X", ".")
    raise BadConfig(
        "{entry} in the expected differences names no attribute. Write a keyword such as StudyID, a tag "
        "such as (0020,0010) or (0029,xxxx), or `private`.",
        entry=repr(entry),
    )
