"""DIMSE command sets (PS3.7 annex E) and the statuses that this node answers with."""

import struct
from enum import IntEnum
from typing import Any

from pydicom.datadict import dictionary_VR, keyword_dict

from edgenode.model.errors import EdgenodeError
from edgenode.model.message import Message

# Values by keyword: an int for US, a str for the rest.
Command = dict[str, Any]

RESPONSE_BIT = 0x8000
NO_DATA_SET = 0x0101
MAX_COUNT = 0xFFFF
_MAX_COMMENT_CHARS = 64
_ELEMENT = struct.Struct("<HHI")
_FIELDS = {
    tag: (keyword, vr)
    for keyword, tag in keyword_dict.items()
    if tag >> 16 == 0 and (vr := dictionary_VR(tag)) in ("US", "UI", "AE", "LO")
}
_TAGS = {keyword: (tag, vr) for tag, (keyword, vr) in _FIELDS.items()}


class Operation(IntEnum):
    """The Command Field of each request."""

    C_STORE = 0x0001
    C_GET = 0x0010
    C_FIND = 0x0020
    C_MOVE = 0x0021
    C_ECHO = 0x0030
    N_EVENT_REPORT = 0x0100
    N_SET = 0x0120
    N_ACTION = 0x0130
    N_CREATE = 0x0140
    C_CANCEL = 0x0FFF


class Status(IntEnum):
    """The statuses of PS3.7 annex C and PS3.4 that this node sends."""

    SUCCESS = 0x0000
    INVALID_ATTRIBUTE_VALUE = 0x0106
    PROCESSING_FAILURE = 0x0110
    DUPLICATE_INSTANCE = 0x0111
    NO_SUCH_INSTANCE = 0x0112
    INVALID_ARGUMENT = 0x0115
    CLASS_INSTANCE_CONFLICT = 0x0119
    MISSING_ATTRIBUTE = 0x0120
    NO_SUCH_ACTION = 0x0123
    NOT_AUTHORIZED = 0x0124
    UNRECOGNIZED_OPERATION = 0x0211
    RESOURCE_LIMITATION = 0x0213
    OUT_OF_RESOURCES = 0xA700
    CANNOT_SEND = 0xA702
    UNKNOWN_DESTINATION = 0xA801
    BAD_IDENTIFIER = 0xA900
    SOME_FAILED = 0xB000
    CANNOT_UNDERSTAND = 0xC000
    CANCELLED = 0xFE00
    PENDING = 0xFF00
    PENDING_KEYS_IGNORED = 0xFF01


class Failure(EdgenodeError):
    """An error for which the standard has a status of its own."""

    def __init__(self, status: Status, code: str | Message, /, **arguments: object) -> None:
        super().__init__(code, **arguments)
        self.status = status


def title_text(data: bytes) -> str:
    """Reads an AE title or version name, which may be padded with NUL, or not be ASCII."""
    data = data.lstrip(b"\0 ").partition(b"\0")[0]
    try:
        text = data.decode()
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    return "".join(char if char.isprintable() and char != "\\" else "?" for char in text).strip()


def title_bytes(title: str) -> bytes:
    """An AE title as the 16 bytes of a PDU."""
    return title.encode("latin-1" if max(title, default="") <= "\xff" else "utf-8")[:16].ljust(16)


def operation_name(field: int) -> str:
    """The standard's name for the Command Field of a request or its response, such as `C-STORE`."""
    try:
        return Operation(field & ~RESPONSE_BIT).name.replace("_", "-")
    except ValueError:
        return f"{field:04X}"


def is_pending(status: int) -> bool:
    return status in (0xFF00, 0xFF01)


def is_warning(status: int) -> bool:
    return status >> 12 == 0xB or status in (0x0001, 0x0107, 0x0116)


def comment(text: str) -> str:
    """Shortens text to the 64 ASCII characters of an Error Comment."""
    plain = "".join(char if " " <= char <= "~" and char != "\\" else "?" for char in text)
    if len(plain) <= _MAX_COMMENT_CHARS:
        return plain
    sentences, stop, _ = plain[: _MAX_COMMENT_CHARS + 1].rpartition(". ")
    return sentences + "." if stop else plain[:_MAX_COMMENT_CHARS]


def describe(response: Command) -> str:
    """Describes a response's status and comment, for a person."""
    remark = response.get("ErrorComment")
    return f"status {response.get('Status', 0):04X}" + (f" ({comment(remark)})" if remark else "")


def encode(command: Command) -> bytes:
    body = b""
    for (tag, vr), value in sorted((_TAGS[keyword], value) for keyword, value in command.items()):
        data = value.to_bytes(2, "little") if vr == "US" else value.encode("latin-1", "replace")
        if len(data) % 2:
            data += b"\0" if vr == "UI" else b" "
        body += _ELEMENT.pack(0, tag, len(data)) + data
    return _ELEMENT.pack(0, 0, 4) + len(body).to_bytes(4, "little") + body


def decode(data: bytes) -> Command:
    """Decodes a command set, and leaves out fields that no service reads. Raises ValueError."""
    command: Command = {}
    at = 0
    while at + _ELEMENT.size <= len(data):
        group, tag, length = _ELEMENT.unpack_from(data, at)
        at += _ELEMENT.size + length
        if group == 0 and length and tag in _FIELDS:
            keyword, vr = _FIELDS[tag]
            value = data[at - length : at]
            if vr == "US":
                command[keyword] = int.from_bytes(value[:2], "little")
            else:
                command[keyword] = (
                    title_text(value[:16]) if vr == "AE" else value.decode("latin-1").strip("\0 ")
                )
    if at != len(data) or not {"CommandField", "CommandDataSetType"} <= command.keys():
        raise ValueError("The command set is cut short, or lacks a required field.")
    return command
