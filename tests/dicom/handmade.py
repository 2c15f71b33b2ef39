"""Data sets built byte by byte, for what pydicom will not write."""

import io
import struct

import numpy as np

from edgenode.dicom import part10, streams
from edgenode.dicom.header import read_header
from edgenode.dicom.image import Image
from edgenode.dicom.scanner import Scanner
from edgenode.dicom.syntaxes import EXPLICIT
from tests.support import samples

UNDEFINED = 0xFFFFFFFF
ITEM_END, SEQUENCE_END = b"\xfe\xff\x0d\xe0\0\0\0\0", b"\xfe\xff\xdd\xe0\0\0\0\0"


def element(tag, vr, value, length=None):
    """Little endian; implicit if `vr` is None."""
    length = len(value) if length is None else length
    start = struct.pack("<HH", tag >> 16, tag & 0xFFFF)
    if vr is None:
        return start + struct.pack("<L", length) + value
    layout = "<2xL" if vr in ("OB", "OW", "SQ", "UN", "UT") else "<H"
    return start + vr.encode() + struct.pack(layout, length) + value


def item(content, length=None):
    return element(0xFFFEE000, None, content, length)


START = element(0x00080018, "UI", b"1.2.34")


def header_of(data, syntax=EXPLICIT, **options):
    return read_header(io.BytesIO(data), syntax, **options)


def open_file(source):
    """The scanner and header of a Dataset, a path or a file's bytes."""
    file = io.BytesIO(samples.part10(source))
    located = part10.locate(file)
    stream = streams.tail(file, located.offset)
    header = read_header(stream, located.syntax)
    return Scanner(stream, header.syntax), header


def image_of(source):
    scanner, header = open_file(source)
    return Image(scanner, header.syntax, header.json)


def with_overlay(plane, origin=(1, 1), group=0x6000, dataset=None, **attributes):
    """An image, black unless given, with a plane, or a stack of them, in Overlay Data."""
    black = {"rows": 8, "PixelData": bytes(128), "WindowCenter": 2000, "WindowWidth": 4000}
    dataset = dataset or samples.instance(**black | attributes)
    packed = np.packbits(plane, bitorder="little").tobytes()
    for element, vr, value in (
        (0x10, "US", plane.shape[-2]),
        (0x11, "US", plane.shape[-1]),
        (0x40, "CS", "G"),
        (0x50, "SS", list(origin)),
        (0x100, "US", 1),
        (0x102, "US", 0),
        (0x3000, "OW", packed + bytes(len(packed) % 2)),
    ):
        dataset.add_new((group, element), vr, value)
    return dataset
