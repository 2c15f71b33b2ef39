"""Writes studies to an HDF5 file. Pixels are stored once where the array has the data set's very bytes."""

import hashlib
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import msgspec
import numpy as np

from edgenode.archive import retrieve
from edgenode.archive.archive import Archive
from edgenode.archive.retrieve import Instance, Opened
from edgenode.dicom import streams
from edgenode.dicom.image import Image
from edgenode.dicom.layout import Undecodable
from edgenode.dicom.scanner import PIXEL_TAGS, Scanner
from edgenode.index.search.keys import PrivateNames
from edgenode.index.search.levels import LEVEL_TAGS
from edgenode.index.search.values import plain
from edgenode.insight.extras import library
from edgenode.insight.hdf5 import FORMAT_ATTRIBUTE, FORMAT_VERSION, PIXELS, REST
from edgenode.insight.tables import grouped
from edgenode.model.canonical import Json
from edgenode.model.documents import site_of, uid_of
from edgenode.model.errors import BadDicom, Corrupt, NotHeld
from edgenode.storage.durable import drafted

_TILE = 256
_REST_CHUNK = 1 << 18
# Gzip is the one compression that every HDF5 reader has.
_FILTERS = {"compression": "gzip", "compression_opts": 2}
_UID = re.compile(r"[0-9][0-9.]{0,63}")


def write(
    archive: Archive, instances: Sequence[Instance], target: Path, private: PrivateNames, *, original: bool
) -> Iterator[str]:
    """Writes the file, and yields for each instance why it was left out, or "".

    The file appears only once the iterator is exhausted.
    """
    h5py = library("h5py", "hdf5")
    # Before 1.8, the format allowed an attribute only 64 KB.
    with drafted(target) as draft, h5py.File(draft, "w", libver=("v108", "v110")) as file:
        file.attrs[FORMAT_ATTRIBUTE] = FORMAT_VERSION
        for key, of_study in grouped(instances, lambda one: one.study).items():
            study = _new_group(file, uid_of(key))
            study.attrs["site"] = site_of(key)
            of_all = _shared(retrieve.headers(archive, of_study, original=original), LEVEL_TAGS["study"])
            _describe(study, of_all, private)
            for uid, of_series in grouped(of_study, lambda one: one.series_uid).items():
                series = _new_group(study, uid)
                shared = _shared(
                    retrieve.headers(archive, of_series, original=original), LEVEL_TAGS["series"]
                )
                _describe(series, {tag: shared[tag] for tag in shared if tag not in of_all}, private)
                for instance in of_series:
                    yield _add(archive, series, instance, shared, private, original)


def _add(
    archive: Archive, series: Any, instance: Instance, shared: Json, private: PrivateNames, original: bool
) -> str:
    group = _new_group(series, instance.sop_uid)
    try:
        with (
            retrieve.opened(archive, instance, original=original) as opened,
            _bytes(archive, opened) as stream,
        ):
            _describe(group, {tag: item for tag, item in opened.header.items() if tag not in shared}, private)
            _store(group, stream, instance.syntax, opened.header)
        for document in archive.catalog.get([instance.document]):
            if charset := document.body.get("source", {}).get("charset"):
                group.attrs["default_charset"] = charset
    except (BadDicom, Corrupt, NotHeld) as error:
        del series[group.name]
        return str(error)
    return ""


@contextmanager
def _bytes(archive: Archive, opened: Opened) -> Iterator[BinaryIO]:
    if opened.is_verbatim():
        yield opened.stream
        return
    with archive.scratch() as path, path.open("w+b") as corrected:
        corrected.writelines(opened.data_set())
        yield corrected


def _store(group: Any, stream: BinaryIO, syntax: str, header: Json) -> None:
    size, hasher = stream.seek(0, 2), hashlib.sha256()
    for chunk in streams.chunks(stream, 0, size):
        hasher.update(chunk)
    group.attrs.update({"sha256": hasher.hexdigest(), "transfer_syntax": syntax})
    start = end = 0
    if any(f"{tag:08X}" in header for tag in PIXEL_TAGS):
        try:
            start, end = _store_pixels(group, Image(Scanner(stream, syntax), syntax, header))
        except Undecodable as error:
            group.pop(PIXELS, None)
            group.attrs["no_pixels"] = _text(error)
    length = size - (end - start)
    rest = group.create_dataset(REST, (length,), np.uint8, chunks=(min(length, _REST_CHUNK),), **_FILTERS)
    if end:
        rest.attrs["pixels_at"] = start
    position = 0
    for chunk in chain(streams.chunks(stream, 0, start), streams.chunks(stream, end, size)):
        rest[position : position + len(chunk)] = np.frombuffer(chunk, np.uint8)
        position += len(chunk)


def _store_pixels(group: Any, image: Image) -> tuple[int, int]:
    """Writes the pixel array. Returns the range of the data set that it equals byte for byte, or (0, 0)."""
    layout, first = image.layout, image.pixels(0)
    frames = (layout.frames,) if layout.frames > 1 else ()
    if frames:
        image.pixels(layout.frames - 1)  # A header may claim far more frames than there are.
    tile = (*(1 for _ in frames), *(min(side, _TILE) for side in first.shape))
    array = group.create_dataset(
        PIXELS, frames + first.shape, layout.dtype, chunks=tile, shuffle=True, **_FILTERS
    )
    array.attrs["photometric"] = _text(image.photometric)
    is_verbatim, position = not (image.compressed or image.scanner.deflated), image.element.offset
    for index in range(layout.frames):
        frame = np.ascontiguousarray(image.pixels(index) if index else first, layout.dtype)
        array[index if frames else ...] = frame
        stored = streams.read_up_to(image.scanner.stream, position, frame.nbytes) if is_verbatim else None
        is_verbatim = stored == frame.tobytes()
        position += frame.nbytes
    return (image.element.offset, position) if is_verbatim else (0, 0)


def _shared(headers: Iterator[Json], tags: frozenset[str]) -> Json:
    """Returns those of `tags` that are equal in all the headers. The others are written at a lower level."""
    shared = {tag: item for tag, item in next(headers).items() if tag in tags}
    for header in headers:
        shared = {tag: item for tag, item in shared.items() if header.get(tag) == item}
    return shared


def _new_group(parent: Any, uid: str) -> Any:
    """Creates a group named for a UID. A malformed UID is hashed, and a repeated one gets a suffix."""
    name = base = uid if _UID.fullmatch(uid) else "uid-" + hashlib.sha256(uid.encode()).hexdigest()[:24]
    copies = 1
    while name in parent:
        copies += 1
        name = f"{base}~{copies}"
    return parent.create_group(name)


def _describe(group: Any, header: Json, private: PrivateNames) -> None:
    for name, value in plain(header, private).items():
        if value not in (None, []):
            group.attrs[name] = _attribute(value)


def _attribute(value: Any) -> Any:
    parts = value if isinstance(value, list) else [value]
    if any(isinstance(part, dict) for part in parts):
        return msgspec.json.encode(value).decode()
    if all(isinstance(part, float) or (isinstance(part, int) and abs(part) < 1 << 63) for part in parts):
        return value
    return list(map(_text, value)) if isinstance(value, list) else _text(value)


def _text(value: object) -> str:
    return "" if value is None else str(value).replace("\0", "")
