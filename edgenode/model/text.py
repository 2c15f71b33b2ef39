"""Reads the text files that people edit, however their editor saved them."""

import codecs
from collections.abc import Callable
from pathlib import Path

from edgenode.model.errors import BadConfig

MAX_TEXT_BYTES = 4 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, guess: Callable[[bytes], str] | None = None) -> str:
    """The file's text, with `\\n` line ends and no byte-order mark.

    `guess` decodes a file that is not Unicode. Without it such a file is refused, as it must be where a
    misread letter could change who sees what.
    """
    try:
        with path.open("rb") as file:
            data = file.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise BadConfig(
            "Cannot read {path}: {strerror}. Check the path.", path=path, strerror=error.strerror
        ) from None
    if len(data) > MAX_TEXT_BYTES:
        raise BadConfig(
            "{path} is larger than {limit} MiB. Check that it is the right file.",
            path=path,
            limit=MAX_TEXT_BYTES >> 20,
        )
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError as error:
        if guess is None or error.encoding != "utf-8" or b"\0" in data:
            line = data.count(b"\n", 0, error.start) + 1
            raise BadConfig(
                "{path}, line {line}: the text is not UTF-8. Save the file as UTF-8.", path=path, line=line
            ) from None
        text = guess(data)
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # These files start with ASCII, so a zero byte there is UTF-16 without its mark.
    if data[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if data[:1] == b"\0" else "utf-8"
