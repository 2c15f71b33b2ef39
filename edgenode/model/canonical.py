"""The canonical JSON form, which gives the same bytes after a trip through CouchDB or JavaScript.

Those keep a number's value but not its text, and refuse NaN and lone surrogates. So whole numbers are
written as integers, and what a double cannot carry safely is written as a string.
"""

from typing import Any

import msgspec

Json = dict[str, Any]

MAX_SAFE_INTEGER = 2**53 - 1
_SMALLEST_SAFE_FLOAT = 1e-300

encode = msgspec.json.Encoder(order="sorted").encode


def number(value: float) -> int | float | str:
    """A number as a document may hold it."""
    if not abs(value) <= MAX_SAFE_INTEGER or 0 < abs(value) < _SMALLEST_SAFE_FLOAT:
        return repr(value)
    return int(value) if value == int(value) else value


def text(value: str) -> str:
    """A string as a document may hold it."""
    return value if value.isascii() else value.encode("utf-8", "replace").decode()


def clean(value: Any) -> Any:
    """`value` with `number` and `text` applied at every depth."""
    if isinstance(value, dict):
        return {text(key): clean(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [clean(item) for item in value]
    if isinstance(value, str):
        return text(value)
    return value if value is None or isinstance(value, bool) else number(value)
