"""Writes instances to a folder as Part 10 files. No value from a data set ever becomes part of a path."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

from edgenode.archive import retrieve
from edgenode.archive.archive import Archive
from edgenode.archive.retrieve import Instance
from edgenode.model.errors import NotFound
from edgenode.storage.durable import drafted


def study_keys(archive: Archive, uids: Sequence[str]) -> list[str]:
    """The studies that have these UIDs; with none given, every study."""
    archive.try_catch_up_index()
    if not uids:
        return archive.index.studies.all_keys()
    keys = []
    for uid in dict.fromkeys(uids):
        found = [study.key for study in archive.studies_with_uid(uid) if study.known]
        if not found:
            raise NotFound("No study has the UID {uid}. Find it with `edgenode search`.", uid=repr(uid))
        keys += found
    return keys


def write(archive: Archive, instance: Instance, folder: Path, *, original: bool) -> None:
    """Writes one instance as a file.

    A file ending in `.dcm` is always whole, even if the drive is pulled out.
    """
    study, series = (
        hashlib.sha256(text.encode()).hexdigest() for text in (instance.study, instance.series_uid)
    )
    path = folder / f"study-{study[:12]}" / f"series-{series[:12]}" / f"{instance.digest[:32]}.dcm"
    path.parent.mkdir(parents=True, exist_ok=True)
    with (
        retrieve.opened(archive, instance, original=original) as source,
        drafted(path) as draft,
        draft.open("wb") as file,
    ):
        file.writelines(source.file())
