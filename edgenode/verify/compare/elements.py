"""Finds the elements in which two data sets differ."""

from collections.abc import Iterator

from edgenode.dicom.scanner import PIXEL_TAGS, UNDEFINED
from edgenode.model.message import Message, message
from edgenode.verify.compare.findings import Finding, Path, Value, at_element
from edgenode.verify.compare.tree import Field, Level

MAX_SHOWN_CHARS = 1024
# The dictionary allows either VR for some attributes, and a writer from implicit VR has to guess.
_INTERCHANGEABLE = ({"OB", "OW"}, {"US", "SS"}, {"US", "OW"}, {"SS", "OW"})


def differences(left: Level, right: Level) -> Iterator[tuple[Path, Finding]]:
    """Yields the differing elements, apart from pixel data. An empty one equals an absent one."""
    for tag in sorted(left.keys() | right.keys()):
        a, b = left.get(tag), right.get(tag)
        if a is None or b is None:
            if not (only := left[tag] if a else right[tag]).is_empty:
                yield _found(only.path, a, b, only.vr)
        elif a.is_sequence and b.is_sequence:
            if a.item_count() != b.item_count():
                yield _found(a.path, a, b, "SQ", message("the number of items"))
            for items in zip(a.items(), b.items(), strict=False):
                yield from differences(*items)
        elif not (tag in PIXEL_TAGS and (len(a.path) == 1 or _only_one_compressed(a, b))):
            yield from _value_differences(a, b)


def _value_differences(a: Field, b: Field) -> Iterator[tuple[Path, Finding]]:
    if a.is_empty and b.is_empty:
        return
    # Implicit VR hides a private element's VR, which the other copy may state.
    vr = b.vr if b.states_vr and not a.states_vr else a.vr
    if a.states_vr and b.states_vr and a.vr != b.vr and {a.vr, b.vr} not in _INTERCHANGEABLE:
        yield _found(a.path, a, b, vr, message("the VR"))
    elif (a.codec != b.codec or a.digest() != b.digest()) and a.text(vr) != b.text(vr):
        yield _found(a.path, a, b, vr)


def _only_one_compressed(a: Field, b: Field) -> bool:
    """Whether just one side is encapsulated, as when an icon was compressed along with its image."""
    return (a.element.length == UNDEFINED) != (b.element.length == UNDEFINED)


def _found(
    path: Path, a: Field | None, b: Field | None, vr: str, why: Message | None = None
) -> tuple[Path, Finding]:
    return path, at_element("element", path, left=_value(a, vr), right=_value(b, vr), message=why)


def _value(field: Field | None, vr: str) -> Value | None:
    if field is None:
        return None
    if field.is_sequence:
        return Value("SQ", field.item_count(), f"{field.item_count()} items")
    vr = field.vr if field.states_vr else vr
    text = field.text(vr)
    return Value(vr, field.length, text if len(text) <= MAX_SHOWN_CHARS else text[:MAX_SHOWN_CHARS] + "...")
