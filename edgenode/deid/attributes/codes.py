"""Recognises the codes of public schemes.

Only those are safe: a local code or a written meaning can say anything.
"""

import re
from functools import cache
from typing import Any, cast

from edgenode.deid.attributes.words import vocabulary

# The shape of a code in each public scheme.
_SCHEMES = {
    "DCM": r"\d{6}|[A-Z]{2,8}",
    "SCT": r"\d{6,18}",
    "SRT": r"[A-Z][A-Z0-9]?-[0-9A-F]{4,6}",
    "SNM3": r"[A-Z][A-Z0-9]?-[0-9A-F]{4,6}",
    "99SDM": r"[A-Z][A-Z0-9]?-[0-9A-F]{4,6}",
    "LN": r"\d{1,6}-\d",
    "NCIt": r"C\d{1,6}",
    "UMLS": r"C\d{7}",
    "FMA": r"\d{1,6}",
    "RADLEX": r"RP?ID\d{1,6}",
    "I10": r"[A-Z]\d\d(\.\d{1,2})?",
    "MDC": r"\d{1,2}:\d{1,5}",
    "SCPECG": r"[\d.]{1,8}(-\d{1,3}){1,3}",
}


def is_public(scheme: str, value: str) -> bool:
    if standard_meaning(scheme, value):
        return True
    if scheme == "UCUM":
        plain = re.fullmatch(r"(?!.*\d{4})[\w./*%{}\[\]():^-]{1,24}", value, re.ASCII)
        return bool(plain) and all(
            word.lower() in vocabulary() for word in re.findall(r"[A-Za-z]{5,}", value)
        )
    return scheme in _SCHEMES and re.fullmatch(_SCHEMES[scheme], value, re.ASCII) is not None


def standard_meaning(scheme: str, value: str, written: str = "") -> str:
    """The meaning that the standard gives a code, in the spelling `written` if it has that; or ""."""
    meanings = _meanings().get((scheme, value), [""])
    return written if written.lower() in map(str.lower, meanings) and written else meanings[0]


@cache
def _meanings() -> dict[tuple[str, str], list[str]]:
    # Some megabytes of tables, which most images never need.
    from pydicom.sr.codedict import CONCEPTS  # type: ignore[attr-defined]
    from pydicom.sr.coding import snomed_mapping  # type: ignore[attr-defined]

    meanings: dict[tuple[str, str], list[str]] = {}
    for scheme, concepts in cast(dict[str, Any], CONCEPTS).items():
        for entry in concepts.values():
            for value, (meaning, _groups) in entry.items():
                if meaning.isascii() and "\\" not in meaning:
                    meanings.setdefault((scheme, value), []).append(meaning[:64].strip())
    for old, new in snomed_mapping["SRT"].items():
        if ("SCT", new) in meanings:
            meanings["SRT", old] = meanings["SNM3", old] = meanings["SCT", new]
    return meanings
