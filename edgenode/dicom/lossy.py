"""Writes an image again as lossy JPEG 2000 at full resolution, with the attributes that say so."""

import io
import os
from collections.abc import Iterator
from pathlib import Path

from edgenode.dicom import codecs, syntaxes, transcode, writing
from edgenode.dicom.image import Image
from edgenode.dicom.layout import Layout, Pixels, Undecodable, layout_of
from edgenode.dicom.scanner import ITEM, PIXEL_DATA, SEQUENCE_END, UNDEFINED, Scanner
from edgenode.dicom.values import first_text, number_of, values_of
from edgenode.model.canonical import Json

_LOSSY, _RATIO, _METHOD = "00282110", "00282112", "00282114"
_IMAGE_TYPE, _DERIVATION = "00080008", "00082111"
_MAX_DERIVATION_CHARS = 1024
_OVERLAY_BITS = [f"60{group:02X}0100" for group in range(0, 0x20, 2)]
# In a codestream of one component: its precision less one, plus 128 if it is signed.
_PRECISION_AT = 42
_LARGEST_MEAN_ERROR = 0.02  # of the range of the values


def uncompressed_bytes(header: Json, syntax: str) -> int:
    """The size of the pixels, if this is one grey frame that was never compressed with loss. Else 0."""
    try:
        layout = layout_of(header)
    except Undecodable:
        return 0
    stated = first_text(header, _LOSSY)
    has_ratio = (number_of(header, _RATIO) or 1) > 1 and not stated
    is_lossy = syntax in syntaxes.LOSSY or stated.strip("0") or values_of(header, _METHOD) or has_ratio
    # An overlay in the pixels' spare bits may be a side marker, and would be lost.
    hides_overlay = any((number_of(header, tag) or 1) > 1 for tag in _OVERLAY_BITS)
    is_plain = layout.samples == layout.frames == 1 and layout.photometric.startswith("MONOCHROME")
    fits = is_plain and layout.bits_allocated in (8, 16) and transcode.can_transcode(syntax, header)
    return layout.frame_bits // 8 if fits and not (is_lossy or hides_overlay) else 0


def changes_for(header: Json, ratio: float) -> Json:
    """The attributes in which a copy differs from the original that has this header."""
    told = f"Lossy reading copy, JPEG 2000 at {ratio:g}:1. The exact original replaces it."
    derivation = f"{told} {first_text(header, _DERIVATION)}"[:_MAX_DERIVATION_CHARS].strip()
    changes: Json = {
        _IMAGE_TYPE: {"vr": "CS", "Value": ["DERIVED", *(values_of(header, _IMAGE_TYPE)[1:] or ["PRIMARY"])]},
        _DERIVATION: {"vr": "ST", "Value": [derivation]},
        _LOSSY: {"vr": "CS", "Value": ["01"]},
        _RATIO: {"vr": "DS", "Value": [ratio]},
        _METHOD: {"vr": "CS", "Value": ["ISO_15444_1"]},
    }
    if bits := number_of(header, "00280101"):
        changes["00280102"] = {"vr": "US", "Value": [int(bits) - 1]}  # High Bit
    return changes


def copy_of_file(path: Path, syntax: str, header: Json, ratio: float) -> tuple[bytes, float]:
    """`copy_of` for a worker process. A reader waits for it, so OpenJPEG may use every core."""
    os.environ["OPJ_NUM_THREADS"] = "ALL_CPUS"
    with path.open("rb") as stream:
        return copy_of(Scanner(stream, syntax), syntax, header, ratio)


def copy_of(scanner: Scanner, syntax: str, header: Json, ratio: float) -> tuple[bytes, float]:
    """The data set in JPEG 2000, and the ratio that it has come to. Raises `BadDicom`."""
    image = Image(scanner, syntax, header)
    pixels = image.pixels(0)
    if pixels.shape != image.layout.shape:
        raise Undecodable("The image does not state its rows, columns and samples properly.")
    stream = _codestream(pixels, image.layout, ratio)
    _check(stream, pixels, image.layout)
    reached = round(image.layout.frame_bits / 8 / len(stream), 1)
    # Without what follows the pixels, such as padding and signatures, they can simply be appended.
    gone = [f"{one.tag:08X}" for one in scanner.top() if one.tag >> 16 >= PIXEL_DATA >> 16]
    rest = {tag: attribute for tag, attribute in header.items() if tag not in gone}
    changes = dict.fromkeys(gone) | changes_for(header, reached)
    start = transcode.transcode(scanner, syntax, rest, syntaxes.EXPLICIT, changes)
    return b"".join([*start, *_encapsulated(stream)]), reached


def _codestream(pixels: Pixels, layout: Layout, ratio: float) -> bytes:
    """Pillow is the encoder here that can aim at a size, and it takes only full, unsigned 16 bits.

    So the values are scaled up to that, and the codestream is then given their true precision. The
    irreversible transform is relative to the precision, so a decoder scales them back exactly.
    """
    from PIL import Image as Pillow

    bits = layout.bits_stored
    unsigned = pixels.astype("i4") + (layout.signed << bits - 1)
    written = io.BytesIO()
    Pillow.fromarray((unsigned << 16 - bits).astype("<u2")).save(
        written,
        "JPEG2000",
        no_jp2=True,
        irreversible=True,
        quality_mode="rates",
        quality_layers=[ratio * 16 / layout.bits_allocated],
    )
    stream = bytearray(written.getvalue())
    stream[_PRECISION_AT] = bits - 1 | layout.signed << 7
    return bytes(stream)


def _check(stream: bytes, pixels: Pixels, layout: Layout) -> None:
    """Decodes the copy as a reader will. Compression alone never takes it this far from the original."""
    decoded = codecs.CODECS[syntaxes.JPEG_2000].decode(stream, layout)
    error = abs(decoded[::2, ::2].astype("f4") - pixels[::2, ::2]).mean()
    if error > 1 + _LARGEST_MEAN_ERROR * (int(pixels.max()) - int(pixels.min())):
        raise Undecodable("At this ratio, a reading copy would differ too much from the original.")


def _encapsulated(stream: bytes) -> Iterator[bytes]:
    encoding, padding = syntaxes.EXPLICIT_LITTLE, bytes(len(stream) % 2)
    yield writing.head(PIXEL_DATA, "OB", UNDEFINED, encoding) + writing.head(ITEM, "", 0, encoding)
    yield writing.head(ITEM, "", len(stream) + len(padding), encoding) + stream + padding
    yield writing.head(SEQUENCE_END, "", 0, encoding)
