"""A data set as a plain tree, and back to bytes.

A copy is written from this tree alone, so that no stray byte of the source can ride along. Numbers stay
as the text or bytes that they were, which keeps geometry exact.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from edgenode.deid.attributes import safe_list, siemens
from edgenode.dicom import charsets, values, writing
from edgenode.dicom.header import CHARACTER_SET, PIXEL_REPRESENTATION
from edgenode.dicom.scanner import ITEM, PIXEL_TAGS, UNDEFINED, Element, Scanner, TooDeep
from edgenode.dicom.syntaxes import Encoding
from edgenode.model.errors import BadDicom

MAX_TREE_BYTES = 256 << 20
MAX_PRIVATE_BYTES = 2048
_BYTE_VRS = values.BINARY_VRS | values.WORD_BYTES.keys()


class Value(NamedTuple):
    """An attribute's value. The VR says which of `text`, `data` (little endian) and `items` holds it."""

    vr: str
    text: str = ""
    data: bytes = b""
    items: "tuple[Tree, ...]" = ()

    @property
    def empty(self) -> bool:
        return not (self.text or self.data or self.items)


Tree = dict[int, Value]


def text_at(tree: Tree, tag: int) -> str:
    return tree[tag].text.strip() if tag in tree else ""


def number_at(tree: Tree, tag: int) -> int:
    """An unsigned binary number; 0 if there is none."""
    return int.from_bytes(tree[tag].data[:2], "little") if tag in tree else 0


def creator_tag(tag: int) -> int:
    """Returns the tag of the private creator that reserves this private element's block."""
    return tag & 0xFFFF0000 | (tag & 0xFF00) >> 8


def private_key(tree: Tree, tag: int) -> tuple[int, str, int]:
    """Returns a private element's group, creator and number within its block."""
    return tag >> 16, text_at(tree, creator_tag(tag)), tag & 0xFF


def walk(tree: Tree) -> Iterator[tuple[int, Value, Tree]]:
    """Every attribute at every depth, with the item that holds it."""
    for tag, value in tree.items():
        yield tag, value, tree
        for item in value.items:
            yield from walk(item)


def read_tree(scanner: Scanner, charset: str = "") -> tuple[Tree, Element | None]:
    """Returns a data set's tree and the place of its pixel data. Large private values are skipped."""
    top = list(scanner.top())
    pixels = next((element for element in top if element.tag in PIXEL_TAGS and element.length), None)
    wanted = [element for element in top if element.tag not in PIXEL_TAGS]
    if sum(one.end - one.offset for one in wanted if not one.tag & 0x10000) > MAX_TREE_BYTES:
        raise BadDicom("Apart from its pixels the object has over {limit} MiB.", limit=MAX_TREE_BYTES >> 20)
    codec = charsets.declared_codec(charset) or ""
    return _read(scanner, wanted, scanner.encoding.little, codec, False, 0), pixels


def _read(
    scanner: Scanner, elements: Iterable[Element], little: bool, codec: str, signed: bool, depth: int
) -> Tree:
    tree: Tree = {}
    for element in elements:
        tag, vr, _, offset, length, _ = element
        private = tag & 0x10000
        if tag in tree or not tag & 0xFFFF:
            continue
        key = private_key(tree, tag) if private else None
        if key in safe_list.PRIVATE_SEQUENCES:
            vr = "SQ"
        elif private and (
            vr == "SQ" or length > (siemens.MAX_BYTES if key == siemens.KEY else MAX_PRIVATE_BYTES)
        ):
            continue
        if vr in ("", "UN"):
            vr = values.implied_vr(tag, "", signed) if not private or values.is_creator(tag) else "UN"
        if vr == "SQ":
            try:
                items = tuple(
                    _read(
                        scanner,
                        scanner.elements(item, depth + 1),
                        item.encoding.little,
                        codec,
                        signed,
                        depth + 1,
                    )
                    for item in scanner.items(element, depth)
                )
            except TooDeep:
                raise
            except BadDicom:
                continue
            tree[tag] = Value(vr, items=items)
        elif length != UNDEFINED:
            data = scanner.read(offset, length)
            if not little and element.vr != "UN" and vr in values.WORD_BYTES:
                data = values.swapped(data, values.WORD_BYTES[vr])
            tree[tag] = from_bytes(vr, data, codec)
            if tag == CHARACTER_SET:
                codec = charsets.declared_codec(tree[tag].text) or codec
            elif tag == PIXEL_REPRESENTATION:
                signed = number_at(tree, tag) == 1
    return tree


def from_bytes(vr: str, data: bytes, codec: str = "") -> Value:
    if vr in _BYTE_VRS:
        return Value(vr, data=data)
    return Value(vr, charsets.decode(data, codec)[0].rstrip(" \0"))


def encode(tree: Tree, encoding: Encoding) -> bytes:
    """Encodes a tree in a little endian `encoding`, with defined lengths and UTF-8 text."""
    parts = []
    for tag in sorted(tree):
        vr, text, data, items = tree[tag]
        if items:
            bodies = (encode(item, encoding) for item in items)
            data = b"".join(writing.head(ITEM, "", len(body), encoding) + body for body in bodies)
        parts.append(writing.element(tag, vr, data or text.encode("utf-8", "replace"), encoding))
    return b"".join(parts)
