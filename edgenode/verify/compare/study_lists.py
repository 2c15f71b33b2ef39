"""Reads a list of Study Instance UIDs, as typed or as a spreadsheet saved it."""

import re
from pathlib import Path

from edgenode.dicom import charsets
from edgenode.model.errors import BadConfig
from edgenode.model.text import read_text

_CELL = re.compile(r"[^\s,;|\"'=\u200b\ufeff]+")
_UID = re.compile(r"[0-2](\.[0-9]+){2,}")


def read_study_list(path: Path) -> list[str]:
    """Returns the UIDs in a file, skipping headings before the first UID, comments and other columns."""
    uids: list[str] = []
    for number, line in enumerate(read_text(path, charsets.guess).split("\n"), 1):
        cells = _CELL.findall(line.partition("#")[0])
        found = [cell for cell in cells if _UID.fullmatch(cell)]
        if cells and uids and not found:
            raise BadConfig(
                "{path}, line {number}: there is no UID here. Write one on each line.",
                path=path,
                number=number,
            )
        uids += found
    if not uids:
        raise BadConfig("{path} holds no Study Instance UID. Write one on each line.", path=path)
    return uids
