"""Reads a peer's A-ASSOCIATE-RQ or A-ASSOCIATE-AC (PS3.8 9.3.2 and 9.3.3), as tolerantly as DCMTK does.

pynetdicom refuses the whole association over a title padded with NUL, a long version name or an item that it
does not know. Here such a thing is cleaned or skipped.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from edgenode.dimse.commands import title_text

TITLES = slice(10, 42)
"""Where the called and the calling AE title lie in the PDU."""
NO_TITLE = "(blank)"
"""Stands for a calling AE title of spaces, so that such a device can be registered too."""

_ITEMS_START = 74
_PROPOSED, _ANSWERED, _SOP_CLASS, _SYNTAX, _USER = 0x20, 0x21, 0x30, 0x40, 0x50
_MAX_LENGTH, _IMPLEMENTATION, _ROLE, _VERSION = 0x51, 0x52, 0x54, 0x55
_MAX_UID_CHARS = 64


class ContextItem(NamedTuple):
    """A presentation context as proposed, or as answered. An answer has a `result` and no SOP class."""

    result: int
    sop_class: str
    syntaxes: list[str]


@dataclass
class AssociatePdu:
    called: str
    calling: str
    raw_titles: bytes
    contexts: dict[int, ContextItem] = field(default_factory=dict)
    roles: dict[str, tuple[bool, bool]] = field(default_factory=dict)
    """By SOP class: whether the caller will be its SCU, and its SCP."""
    max_length: int = 0
    implementation: str = ""
    version: str = ""


def parse(pdu: bytes) -> AssociatePdu:
    titles = pdu[TITLES].ljust(32)
    parsed = AssociatePdu(title_text(titles[:16]), title_text(titles[16:]) or NO_TITLE, titles)
    for kind, body in _items(pdu[_ITEMS_START:]):
        if kind in (_PROPOSED, _ANSWERED) and len(body) >= 4:
            uids = [(inner, uid) for inner, value in _items(body[4:]) if (uid := _uid(value))]
            sop_class = next((uid for inner, uid in uids if inner == _SOP_CLASS), "")
            syntaxes = [uid for inner, uid in uids if inner == _SYNTAX]
            parsed.contexts.setdefault(body[0], ContextItem(body[2], sop_class, syntaxes))
        elif kind == _USER:
            _read_user_information(parsed, body)
    return parsed


def _read_user_information(parsed: AssociatePdu, data: bytes) -> None:
    for kind, body in _items(data):
        if kind == _MAX_LENGTH:
            parsed.max_length = int.from_bytes(body[:4])
        elif kind == _IMPLEMENTATION:
            parsed.implementation = _uid(body)
        elif kind == _VERSION:
            parsed.version = title_text(body[:_MAX_UID_CHARS])
        elif kind == _ROLE and len(body) > 4 and any(body[-2:]):
            parsed.roles[_uid(body[2:-2])] = (bool(body[-2]), bool(body[-1]))


def _items(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Each item's type and content. One that claims to be longer than the data gets what there is."""
    at = 0
    while at + 4 <= len(data):
        end = at + 4 + int.from_bytes(data[at + 2 : at + 4])
        yield data[at], data[at + 4 : end]
        at = end


def _uid(data: bytes) -> str:
    """The UID without its padding, or "" if these bytes cannot be one."""
    text = data.partition(b"\0")[0].strip().decode("latin-1")
    return text if len(text) <= _MAX_UID_CHARS and text.isascii() and text.isprintable() else ""
