"""Reads an MP4 or QuickTime clip (ISO/IEC 14496-12), and blanks all but its picture and its sound.

Nothing is decoded, and nothing moves: a box that may hold a location or a name becomes zeros of the same
length, so that every offset in the file stays right.
"""

import itertools
import struct
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from pydicom import uid

from edgenode.dicom import streams
from edgenode.dicom.building import data_set
from edgenode.dicom.capture.content import Content
from edgenode.model.errors import BadDicom
from edgenode.model.message import message

MAX_BYTES = 2 << 30
_MAX_ENTRIES = 1_000_000
_MAX_STEPS = 200_000
"""From one box to the next, in all. An hour in fragments of a second takes fewer."""
_MAX_TABLE_BYTES = 16 << 20
# The boxes that are kept, within the file, the movie and a track.
_KEPT = (
    b"ftyp",
    b"moov",
    b"mdat",
    b"moof",
    b"sidx",
    b"mfra",
    b"mvhd",
    b"mvex",
    b"trak",
    b"tkhd",
    b"edts",
    b"mdia",
)
_BEFORE_CODEC_BOXES = 78
_MAX_H264_PIXELS, _MAX_HEVC_PIXELS = 2048 * 1088, 4096 * 2176
_DAMAGED = message("The clip is damaged or incomplete. Copy it again.")
_UNSUPPORTED = message(
    "DICOM cannot carry this kind of video. Export it as MP4 with H.264, at 1080p or less."
)


class _Box(NamedTuple):
    kind: bytes
    start: int
    content: int
    end: int


class _Blank(NamedTuple):
    """A range of the file that is replaced by `head` and then zeros."""

    start: int
    end: int
    head: bytes = b""


class _File:
    def __init__(self, stream: BinaryIO, size: int) -> None:
        self.stream, self.whole = stream, _Box(b"", 0, 0, size)
        self._steps = itertools.count()

    def inside(self, parent: _Box, skip: int = 0) -> Iterator[_Box]:
        """The boxes in a box. It stops at what is no whole box, as some phones end a file with such data."""
        at = parent.content + skip
        while True:
            if next(self._steps) > _MAX_STEPS:
                raise BadDicom(_UNSUPPORTED)
            head = streams.read_up_to(self.stream, at, 16).ljust(16, b"\0")
            size, kind, large = struct.unpack(">L4sQ", head)
            content, end = (at + 16, at + large) if size == 1 else (at + 8, at + size if size else parent.end)
            if kind in _KEPT and at < parent.end < end:
                raise BadDicom(_DAMAGED)
            if not content <= end <= parent.end:
                return
            yield _Box(kind, at, content, end)
            at = end

    def all(self, parent: _Box, path: str) -> list[_Box]:
        found = [parent]
        for kind in path.encode().split():
            found = [box for one in found for box in self.inside(one) if box.kind == kind]
        return found

    def read(self, box: _Box) -> bytes:
        return streams.read_up_to(self.stream, box.content, min(box.end - box.content, _MAX_TABLE_BYTES))

    def value(self, parent: _Box, path: str) -> bytes:
        """The content of the first box at a path, or nothing."""
        return b"".join(map(self.read, self.all(parent, path)[:1]))


def read_clip(stream: BinaryIO, size: int) -> Content:
    """Raises `BadDicom` if it is damaged, or in a coding that DICOM has no transfer syntax for."""
    file = _File(stream, size)
    try:
        top, (movie,) = list(file.inside(file.whole)), file.all(file.whole, "moov")
        tracks = {track: file.value(track, "mdia hdlr")[8:12] for track in file.all(movie, "trak")}
        video = next((track for track, kind in tracks.items() if kind == b"vide"), None)
        others = [track for track, kind in tracks.items() if track != video and kind != b"soun"]
        if video is None or (others and file.all(movie, "mvex")):
            raise BadDicom(_UNSUPPORTED)
        syntax, columns, rows, bits = _coding(file, video)
        frames, seconds = _length(file, movie, video)
        if not (frames and seconds and rows and columns) or max(_chunk_ends(file, video), default=0) > size:
            raise BadDicom(_DAMAGED)
        boxes = [*top, *(box for one in (movie, *tracks.keys() - others) for box in file.inside(one))]
        blanks = [_freed(box) for box in boxes if box.kind not in _KEPT or box in others]
        blanks += [blank for track in others for blank in _chunks(file, track)]
    except (struct.error, ValueError, IndexError, ZeroDivisionError):
        raise BadDicom(_DAMAGED) from None
    attributes = data_set(
        SamplesPerPixel=3,
        PhotometricInterpretation="YBR_PARTIAL_420",
        PlanarConfiguration=0,
        Rows=rows,
        Columns=columns,
        BitsAllocated=8 if bits == 8 else 16,
        BitsStored=bits,
        HighBit=bits - 1,
        PixelRepresentation=0,
        NumberOfFrames=frames,
        FrameIncrementPointer="00181063",
        FrameTime=round(1000 * seconds / frames, 3),
        CineRate=round(frames / seconds),
        LossyImageCompression="01",
        LossyImageCompressionMethod="ISO_23008_2"
        if syntax in (uid.HEVCMP51, uid.HEVCM10P51)
        else "ISO_14496_10",
    )
    return Content(syntax, attributes, top[-1].end, _blanked(stream, sorted(blanks), top[-1].end))


def _coding(file: _File, video: _Box) -> tuple[str, int, int, int]:
    """The transfer syntax, the width and height, and the bits of a sample (PS3.5 8.2.7 to 8.2.11)."""
    entry, *_ = file.inside(file.all(video, "mdia minf stbl stsd")[0], 8)
    columns, rows = struct.unpack_from(">HH", file.read(entry), 24)
    settings = {box.kind: file.read(box) for box in file.inside(entry, _BEFORE_CODEC_BOXES)}
    if (avc := settings.get(b"avcC")) and avc[1] <= 100 and columns * rows <= _MAX_H264_PIXELS:
        return uid.MPEG4HP41 if avc[3] <= 41 else uid.MPEG4HP422D, columns, rows, 8
    if (hevc := settings.get(b"hvcC")) and hevc[1] & 31 in (1, 2) and columns * rows <= _MAX_HEVC_PIXELS:
        return (uid.HEVCMP51, columns, rows, 8) if hevc[1] & 31 == 1 else (uid.HEVCM10P51, columns, rows, 10)
    raise BadDicom(_UNSUPPORTED)


def _length(file: _File, movie: _Box, video: _Box) -> tuple[int, float]:
    """The number of frames and of seconds, with those in fragments, which is how browsers record."""
    timing, header = file.value(video, "mdia mdhd"), file.value(video, "tkhd")
    (per_second,) = struct.unpack_from(">L", timing, 20 if timing[0] else 12)
    track_id = header[20:24] if header[0] else header[12:16]
    runs = list(struct.iter_unpack(">LL", file.value(video, "mdia minf stbl stts")[8:]))
    usual = {one[4:8]: one[12:16] for one in map(file.read, file.all(movie, "mvex trex"))}
    for fragment in file.all(file.whole, "moof traf"):
        head = file.value(fragment, "tfhd")
        # The flags say which fields are there: the duration follows an offset (1) and an index (2).
        at = 8 + 8 * (head[3] & 1) + 2 * (head[3] & 2)
        duration = int.from_bytes(head[at : at + 4] if head[3] & 8 else usual.get(track_id, b""))
        for run in map(file.read, file.all(fragment, "trun") if head[4:8] == track_id else ()):
            if run[2] & 1:  # each sample has its own
                first, step = 8 + 4 * (run[3] & 5).bit_count(), 4 * (run[2] & 15).bit_count()
                runs += [(1, int.from_bytes(run[at : at + 4])) for at in range(first, len(run), step)]
            else:
                runs.append((int.from_bytes(run[4:8]), duration))
    return sum(count for count, _ in runs), sum(count * ticks for count, ticks in runs) / per_second


def _chunks(file: _File, track: _Box) -> Iterator[_Blank]:
    """Where a track's samples lie."""
    (table,) = file.all(track, "mdia minf stbl")
    sizes, narrow = file.value(table, "stsz"), file.value(table, "stco")
    same, count = struct.unpack_from(">LL", sizes, 4)
    each = (
        itertools.repeat(same, min(count, _MAX_ENTRIES))
        if same
        else (n for (n,) in struct.iter_unpack(">L", sizes[12:]))
    )
    offsets = struct.iter_unpack(">L" if narrow else ">Q", (narrow or file.value(table, "co64"))[8:])
    changes = {
        first: samples for first, samples, _ in struct.iter_unpack(">3L", file.value(table, "stsc")[8:])
    }
    counts = itertools.accumulate(
        range(1, _MAX_ENTRIES), lambda last, chunk: changes.get(chunk, last), initial=0
    )
    for (offset,), samples in zip(offsets, itertools.islice(counts, 1, None), strict=False):
        yield _Blank(offset, offset + sum(itertools.islice(each, samples)))


def _chunk_ends(file: _File, track: _Box) -> Iterator[int]:
    return (chunk.end for chunk in _chunks(file, track))


def _freed(box: _Box) -> _Blank:
    return _Blank(box.start, box.end, struct.pack(">L4s", box.end - box.start, b"free"))


def _blanked(stream: BinaryIO, blanks: list[_Blank], size: int) -> Iterator[bytes]:
    at = 0
    for start, end, head in blanks:
        if at <= start < end <= size:
            yield from streams.chunks(stream, at, start)
            yield head
            for position in range(start + len(head), end, streams.CHUNK_BYTES):
                yield bytes(min(streams.CHUNK_BYTES, end - position))
            at = end
    yield from streams.chunks(stream, at, size)
