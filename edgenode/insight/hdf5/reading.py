"""Stores the instances of an HDF5 export, each only if its bytes are those that were exported."""

import hashlib
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from edgenode.archive import ingest
from edgenode.archive.archive import Archive
from edgenode.dicom.image import MAX_DECODED_FRAME_BYTES
from edgenode.dicom.streams import CHUNK_BYTES
from edgenode.files.importer import Outcome
from edgenode.files.sources import MAX_MEMBER_BYTES
from edgenode.insight.extras import library
from edgenode.insight.hdf5 import FORMAT_ATTRIBUTE, FORMAT_VERSION, PIXELS, REST
from edgenode.model.documents import VIA_IMPORT
from edgenode.model.errors import BadCall, BadDicom, Corrupt, NewerFormat
from edgenode.model.message import NO_MESSAGE, message, message_of
from edgenode.runtime import devices

# What h5py raises for a damaged file.
_DAMAGE = (OSError, KeyError, ValueError, TypeError, RuntimeError)
_DAMAGED = message("It is damaged, or was changed after the export. Copy the file or export it again.")
# Deflate shrinks data at most about a thousandfold. An array that claims more was never written.
_MAX_RATIO = 1100


@contextmanager
def instances(path: Path) -> Iterator[list[Any]]:
    """Opens an export, and gives the HDF5 group of each instance."""
    h5py = library("h5py", "hdf5")
    try:
        file = h5py.File(path, "r")
    except _DAMAGE:
        raise Corrupt(
            "{path} is not an HDF5 file, or is cut short or in use. Copy it again.", path=path
        ) from None
    with file:
        try:
            version = file.attrs.get(FORMAT_ATTRIBUTE)
            if not isinstance(version, np.integer):
                raise BadCall(
                    "{path} was not written by `edgenode hdf5 export`. Check that it is the right file.",
                    path=path,
                )
            if version > FORMAT_VERSION:
                raise NewerFormat(str(path), int(version), FORMAT_VERSION)
            groups, seen = [file], set()
            for _ in ("study", "series", "instance"):
                below = (_member(parent, name) for parent in groups for name in parent)
                # A group may be linked under many names.
                groups = [
                    one for one in dict.fromkeys(below) if isinstance(one, h5py.Group) and one not in seen
                ]
                seen.update(groups)
        except _DAMAGE:
            raise Corrupt("{path}: {damaged}", path=path, damaged=_DAMAGED) from None
        yield groups


def store(archive: Archive, group: Any) -> Outcome:
    """Stores one instance, if its bytes match the digest that was exported with them."""
    try:
        digest, syntax, charset = _facts(group)
        hasher = hashlib.sha256()
        with ingest.intake(archive, syntax, ingest.Source(via=VIA_IMPORT, charset=charset)) as incoming:
            for piece in _data_set(group):
                hasher.update(piece)
                incoming.write(piece)
            if hasher.hexdigest() != digest:
                raise Corrupt(_DAMAGED)
            stored = incoming.finish()
    except (BadCall, BadDicom, Corrupt) as error:
        return Outcome("refused", message_of(error))
    return Outcome("duplicate" if stored.duplicate else "stored", NO_MESSAGE, stored.study, stored.digest)


def _facts(group: Any) -> tuple[str, str, str]:
    try:
        digest, syntax = str(group.attrs["sha256"]), str(group.attrs["transfer_syntax"])
        charset = str(group.attrs.get("default_charset", ""))
    except _DAMAGE:
        raise Corrupt(_DAMAGED) from None
    devices.check_charset(charset)
    return digest, syntax, charset


def _data_set(group: Any) -> Iterator[bytes]:
    try:
        rest = _array(group, REST)
        cut = int(rest.attrs.get("pixels_at", 0))
        yield from _pieces(rest, 0, cut)
        if cut:
            pixels = _array(group, PIXELS)
            yield from _pieces(pixels, 0, len(pixels))
        yield from _pieces(rest, cut, len(rest))
    except _DAMAGE:
        raise Corrupt(_DAMAGED) from None


def _pieces(array: Any, start: int, end: int) -> Iterator[bytes]:
    if not 0 <= start <= end <= len(array):
        raise Corrupt(_DAMAGED)
    step = max(CHUNK_BYTES * len(array) // array.nbytes, array.chunks[0] if array.chunks else 1)
    if step * array.nbytes // len(array) > MAX_DECODED_FRAME_BYTES:
        raise Corrupt(_DAMAGED)
    for at in range(start, end, step):
        yield array[at : min(at + step, end)].tobytes()


def _array(group: Any, name: str) -> Any:
    """Returns an array whose numbers are in this very file. HDF5 lets an array refer to any other file."""
    array = _member(group, name)
    if not isinstance(array, library("h5py", "hdf5").Dataset) or array.is_virtual or array.external:
        raise Corrupt(_DAMAGED)
    largest = min(MAX_MEMBER_BYTES, _MAX_RATIO * array.id.get_storage_size())
    chunk_bytes = math.prod(array.chunks or ()) * array.dtype.itemsize
    if (
        array.dtype.kind not in "uif"
        or not 0 < array.nbytes <= largest
        or chunk_bytes > MAX_DECODED_FRAME_BYTES
    ):
        raise Corrupt(_DAMAGED)
    return array


def _member(parent: Any, name: str) -> Any:
    """Returns a member of a group, or None if it is a link, which may lead into another file."""
    is_own = isinstance(parent.get(name, getlink=True), library("h5py", "hdf5").HardLink)
    return parent[name] if is_own else None
