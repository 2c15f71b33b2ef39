"""Writes instances to a folder as Part 10 files. No value from a data set ever becomes part of a path."""

import hashlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from edgenode.archive.archive import Archive
from edgenode.archive.blobs import CHUNK_BYTES
from edgenode.dicom.part10 import file_meta
from edgenode.model.errors import Corrupt, NotFound
from edgenode.storage.durable import fsync


class Listed(NamedTuple):
    study: str
    series_uid: str
    sop_uid: str
    sop_class: str
    syntax: str
    digest: str
    size: int
    held: bool


def listing(archive: Archive, study_uids: Sequence[str] = ()) -> list[Listed]:
    """Every instance of these studies, or of all, with each of the contents that share a SOP Instance UID."""
    archive.settle()
    sql = """SELECT s.key, series_uid, sop_uid, sop_class, syntax, digest, size, o.held
             FROM studies s JOIN instances i ON i.study = s.id JOIN objects o ON o.id = i.id
             WHERE o.state = 0"""
    if not study_uids:
        return [Listed(*row) for row in archive.index.db.rows(sql)]
    found = []
    for uid in dict.fromkeys(study_uids):
        rows = archive.index.db.rows(f"{sql} AND s.uid = ?", (uid,))
        if not rows:
            raise NotFound(f"No study has the UID {uid!r}. Find it with `edgenode search`.")
        found += [Listed(*row) for row in rows]
    return found


def relative_path(instance: Listed) -> Path:
    study, series = (_short(text) for text in (instance.study, instance.series_uid))
    return Path(f"study-{study}", f"series-{series}", f"{instance.digest[:32]}.dcm")


def write(archive: Archive, instance: Listed, folder: Path) -> None:
    """A file ending in `.dcm` is always whole, even if the drive is pulled out."""
    path = folder / relative_path(instance)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".part")
    try:
        with draft.open("wb") as file:
            file.writelines(_part10(archive, instance))
        fsync(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _part10(archive: Archive, instance: Listed) -> Iterator[bytes]:
    yield file_meta(instance.sop_class, instance.sop_uid, instance.syntax)
    hasher = hashlib.sha256()
    with archive.open_object(instance.study, instance.digest) as stream:
        while chunk := stream.read(CHUNK_BYTES):
            hasher.update(chunk)
            yield chunk
    if hasher.hexdigest() != instance.digest:
        raise Corrupt("The stored copy is damaged. Run `edgenode check`.")


def _short(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]
