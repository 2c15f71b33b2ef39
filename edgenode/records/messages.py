"""Reads and writes HL7 v2 messages. The `hl7` library splits them.

Escapes are handled here, since the library's own handling drops text and quotes it in the log.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any

import hl7

from edgenode.model.errors import BadCall, EdgenodeError
from edgenode.model.message import Message, message

MAX_BYTES, MAX_SEPARATORS = 1 << 20, 50_000
NULL = '""'
"""A field with this value asks for the stored one to be deleted."""

_HEADER = re.compile(r"MSH([^\w\s])([^\w\s]{4,5}?)\1", re.ASCII)
_ESCAPES = {"|": "F", "^": "S", "~": "R", "\\": "E", "&": "T", "\n": ".br"}
_SINGLE_BYTE = re.compile(r"(?:ISO.?)?8859.([2-9]|15)")
_WESTERN = ("", "ASCII", "UNICODE", "UTF-8", "UTF8", "UNICODE UTF-8", "8859/1", "ISO-8859-1", "ISO IR6")


class BadField(BadCall):
    """A message that cannot be used because of one field, such as `PID-3`."""

    def __init__(self, problem: Message, field: str) -> None:
        super().__init__("{name}: {reason}", name=field, reason=problem)
        self.field = field


class Unsupported(BadField):
    """A message of a kind or a size that this node does not take."""


class Segment:
    def __init__(self, fields: Any, unescape: "_Unescape") -> None:
        self.name = str(fields[0])
        self._fields, self._unescape = fields, unescape

    def repeats(self, field: int) -> list[list[str]]:
        """The components of each repetition of a field. Of subcomponents, only the first is kept."""
        found = self._fields[field] if field < len(self._fields) else []
        return [
            [self._unescape(part if isinstance(part, str) else part[0]).strip() for part in _listed(repeat)]
            for repeat in found
        ]

    def prose(self, field: int) -> str:
        """A field of free text, a repetition to a line. Senders seldom escape `^` and `&` there."""
        found = self._fields[field] if field < len(self._fields) else []
        return "\n".join(self._unescape(str(repeat)) for repeat in found).strip()


def _listed(repeat: Any) -> Sequence[Any]:
    return [repeat] if isinstance(repeat, str) else repeat


class Segments:
    """A message, or some of its segments. A place is written as `PID-3` or `OBR-27.6`."""

    def __init__(self, segments: Sequence[Segment]) -> None:
        self.segments = segments

    def named(self, name: str) -> list[Segment]:
        return [segment for segment in self.segments if segment.name == name]

    def repeats(self, place: str) -> list[list[str]]:
        found = self.named(place[:3])
        return found[0].repeats(int(place[4:].partition(".")[0])) if found else []

    def raw(self, place: str) -> str:
        """One component, which may be `NULL`."""
        component = int(place.partition(".")[2] or 1)
        return "".join("".join(one[component - 1 : component]) for one in self.repeats(place)[:1])

    def first(self, *places: str) -> tuple[str, str]:
        """The first of these places that has a value, and that value."""
        found = ((place, self.raw(place)) for place in places)
        return next((one for one in found if one[1] not in ("", NULL)), (places[0], ""))

    def get(self, *places: str) -> str:
        return self.first(*places)[1]

    def groups(self, start: str) -> Iterator["Segments"]:
        """Each run of segments that begins with a segment of this name."""
        starts = [at for at, segment in enumerate(self.segments) if segment.name == start]
        for begin, end in zip(starts, [*starts[1:], None], strict=False):
            yield Segments(self.segments[begin:end])


class _Unescape:
    def __init__(self, field_separator: str, signs: str) -> None:
        self._signs = dict(zip("FSRET", field_separator + signs, strict=False))
        escape = re.escape(signs[2])
        known = r"[FSRETHN]|X(?:[0-9A-Fa-f]{2})+|\.(?:br|sp|ce|fi|nf|in|ti|sk)[ +\-0-9]{0,4}"
        self._pattern = re.compile(f"{escape}({known}){escape}")

    def __call__(self, text: str) -> str:
        return self._pattern.sub(lambda found: self._meaning(found[1]), text)

    def _meaning(self, code: str) -> str:
        if code[0] == "X":
            return _decoded(bytes.fromhex(code[1:]), "")
        return "\n" if code[:3] in (".br", ".sp", ".ce") else self._signs.get(code, "")


def parse(data: bytes) -> Segments:
    """Raises `BadField` unless this is one message within the limits."""
    if len(data) > MAX_BYTES:
        raise _too_large(data)
    return _split(text_of(data))


def header_of(data: bytes) -> Segments:
    """As much of the first segment as can be read, in order to answer a message that cannot."""
    try:
        return _split(_decoded(re.split(rb"[\r\n]", _trimmed(data[:2000]))[0], ""))
    except EdgenodeError:
        return Segments([])


def text_of(data: bytes) -> str:
    """Decodes a message. Senders leave MSH-18 out or get it wrong, so what is valid UTF-8 is read as that."""
    return _decoded(_trimmed(data), header_of(data).get("MSH-18").upper())


def _trimmed(data: bytes) -> bytes:
    return data.strip(b" \r\n\0\x1a").removeprefix(b"\xef\xbb\xbf").lstrip()


def _decoded(data: bytes, charset: str) -> str:
    part = _SINGLE_BYTE.fullmatch(charset)
    if charset not in _WESTERN and not part and (not data.isascii() or b"\x1b" in data):
        raise Unsupported(message("This character set cannot be read. Send UTF-8 or ISO 8859."), "MSH-18")
    with suppress(UnicodeDecodeError):
        return data.decode()
    with suppress(UnicodeDecodeError):
        return data.decode(f"iso8859-{part[1]}" if part else "cp1252")
    return data.decode("latin-1")


def _split(text: str) -> Segments:
    found = _HEADER.match(text)
    if not found or len(set(found[1] + found[2])) <= len(found[2]):
        raise Unsupported(message("A message must begin with MSH and its separators."), "MSH-2")
    if sum(map(text.count, found[1] + found[2] + "\r\n")) > MAX_SEPARATORS:
        raise _too_large(text.encode())
    # A line end with no segment after it is part of a field's text.
    lines = re.split(
        rf"[\r\n]+[ \t]*(?=[A-Z][A-Z0-9]{{2}}(?:{re.escape(found[1])}|[\r\n]|\Z))", _squeezed(text)
    )
    if any(line.startswith(("MSH", "BHS", "FHS")) for line in lines[1:]):
        raise Unsupported(message("Send one message at a time."), "MSH-1")
    unescape = _Unescape(found[1], found[2])
    parsed = hl7.parse("\r".join(re.sub("\r\n?", "\n", line) for line in lines))
    return Segments([Segment(fields, unescape) for fields in parsed])


def _squeezed(text: str) -> str:
    """Shortens runs of empty lines, which would make the search for segments slow."""
    return re.sub(r"[\r\n]{5,}", "\n\n", text)


def _too_large(data: bytes) -> Unsupported:
    """Names the largest field, which is usually a document that was put in the message."""
    rows = (line.split(b"|") for line in re.split(rb"[\r\n]+", data, maxsplit=1000))
    _, name, at = max((len(field), row[0], at) for row in rows for at, field in enumerate(row[:100]))
    place = f"{name.decode()}-{at + (name == b'MSH')}" if re.fullmatch(rb"[A-Z0-9]{3}", name) else "MSH-1"
    return Unsupported(
        message("A message may have 1 MiB, and 50,000 fields. Leave out attached documents."), place
    )


class Written(str):
    """Text that has been escaped already."""


def escaped(text: str) -> Written:
    """Users' text as one value. No sign in it can end a field, a segment or the message."""
    if isinstance(text, Written):
        return text
    text = re.sub("\r\n?|[\x85\u2028\u2029]", "\n", text)
    text = re.sub(r"[\0-\x09\x0b-\x1f\x7f]", " ", text)
    text = re.sub(r"[|^~\\&\n]", lambda found: f"\\{_ESCAPES[found[0]]}\\", text)
    return Written(r"\X2222" + "\\" if text == NULL else text)


def components(*parts: str, separator: str = "^") -> Written:
    return Written(separator.join(map(escaped, parts)).rstrip(separator))


def segment(name: str, fields: Mapping[int, str]) -> str:
    """A segment from its fields by number."""
    first = 2 if name == "MSH" else 1
    values = (escaped(fields.get(at, "")) for at in range(first, max(fields) + 1))
    return "|".join([name, *values]).rstrip("|")


def compose(header: Mapping[int, str], segments: Iterable[str]) -> bytes:
    """A message in UTF-8. `header` has the fields of MSH that differ from one message to another."""
    rest = "".join(f"{one}\r" for one in segments)
    fields = {2: Written("^~\\&"), 3: "edgenode", 7: f"{datetime.now():%Y%m%d%H%M%S}", 11: "P", **header}
    if not (rest + "".join(fields.values())).isascii():
        fields[18] = "UNICODE UTF-8"
    return f"{segment('MSH', fields)}\r{rest}".encode(errors="replace")
