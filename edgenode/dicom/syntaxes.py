"""Transfer syntaxes: their UIDs, and how each lays out a data set."""

from typing import NamedTuple

IMPLICIT = "1.2.840.10008.1.2"
EXPLICIT = "1.2.840.10008.1.2.1"
DEFLATED = "1.2.840.10008.1.2.1.99"
BIG_ENDIAN = "1.2.840.10008.1.2.2"
JPEG_BASELINE = "1.2.840.10008.1.2.4.50"
JPEG_EXTENDED = "1.2.840.10008.1.2.4.51"
JPEG_LOSSLESS = "1.2.840.10008.1.2.4.57"
JPEG_LS_NEAR_LOSSLESS = "1.2.840.10008.1.2.4.81"
JPEG_2000 = "1.2.840.10008.1.2.4.91"
RLE = "1.2.840.10008.1.2.5"

NATIVE = frozenset({IMPLICIT, EXPLICIT, DEFLATED, BIG_ENDIAN})
# The whole data set is deflated in the two JPIP syntaxes too.
DEFLATING = frozenset({DEFLATED, "1.2.840.10008.1.2.4.95", "1.2.840.10008.1.2.4.205"})
LOSSY_JPEG = frozenset(f"1.2.840.10008.1.2.4.{ending}" for ending in (50, 51, 53, 55))
LOSSY = LOSSY_JPEG | {f"1.2.840.10008.1.2.4.{ending}" for ending in (81, 91, 111, 112, 203)}


class Encoding(NamedTuple):
    """Whether VRs are implicit, and the byte order."""

    implicit: bool
    little: bool


IMPLICIT_LITTLE = Encoding(implicit=True, little=True)
EXPLICIT_LITTLE = Encoding(implicit=False, little=True)
EXPLICIT_BIG = Encoding(implicit=False, little=False)

_FRAME_MARKERS = {0xC0: JPEG_BASELINE, 0xC1: JPEG_EXTENDED, 0xC3: JPEG_LOSSLESS, 0xF7: JPEG_LS_NEAR_LOSSLESS}


def native_syntax(encoding: Encoding, deflated: bool) -> str:
    if deflated:
        return DEFLATED
    if encoding.implicit:
        return IMPLICIT
    return EXPLICIT if encoding.little else BIG_ENDIAN


def syntax_of_fragment(data: bytes) -> str | None:
    """The most general syntax that a compressed frame starting with these bytes can belong to."""
    if data.startswith((b"\xff\x4f\xff\x51", b"\0\0\0\x0cjP  ")):
        return JPEG_2000
    if data[1:8] == b"\0\0\0\x40\0\0\0":
        return RLE
    position = 2 if data.startswith(b"\xff\xd8") else len(data)
    while position + 4 <= len(data) and data[position] == 0xFF:
        if data[position + 1] in _FRAME_MARKERS:
            return _FRAME_MARKERS[data[position + 1]]
        position += 2 + int.from_bytes(data[position + 2 : position + 4])
    return None
