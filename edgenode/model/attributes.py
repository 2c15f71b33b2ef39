"""Reads single values from a header in DICOM JSON."""

from typing import Any

SOP_CLASS_UID = "00080016"
SOP_UID = "00080018"
PATIENT_ID = "00100020"
STUDY_UID = "0020000D"
SERIES_UID = "0020000E"

NAME_GROUPS = ("Alphabetic", "Ideographic", "Phonetic")


def text_of(header: Any, tag: str) -> str:
    """An attribute as DICOM spells it in text; "" when it is absent, empty or malformed."""
    try:
        return "\\".join(map(value_text, header[tag]["Value"]))
    except (KeyError, TypeError):
        return ""


def value_text(value: Any) -> str:
    """One value, which may be a person's name."""
    if isinstance(value, dict):
        if len(value) == 1 and isinstance(name := value.get(NAME_GROUPS[0]), str):
            return name.rstrip("=")
        return "=".join(value.get(group, "") for group in NAME_GROUPS).rstrip("=")
    return "" if value is None else str(value)
