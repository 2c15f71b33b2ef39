"""Which studies are under a legal hold, and what keeps their files if another node erases them meanwhile."""

import hashlib
import shutil
from collections.abc import Iterable, Sequence
from contextlib import suppress

import msgspec

from edgenode.archive.archive import Archive
from edgenode.model.attributes import SOP_CLASS_UID, SOP_UID, text_of
from edgenode.model.documents import Document
from edgenode.model.errors import BadDocument, Corrupt, NotFound
from edgenode.model.kinds import fields_of
from edgenode.storage.durable import fsync, make_folder, needing_space

KIND = "hold"
KEPT_FOLDER = "legal-hold"


class Hold(msgspec.Struct, frozen=True):
    """A hold; or with `ends`, the release of the holds that have these ids.

    A release ends only what it saw.
    """

    ends: list[str] = []
    author: str = ""
    reason: str = ""
    at: str = ""


def standing(documents: Iterable[Document]) -> dict[str, Hold]:
    """By id, the holds among a study's documents that have not been released."""
    found = {}
    for document in (one for one in documents if one.kind == KIND):
        with suppress(BadDocument):
            found[document.id] = fields_of(document, Hold)
    ended = {id_ for hold in found.values() for id_ in hold.ends}
    return {id_: hold for id_, hold in found.items() if not hold.ends and id_ not in ended}


def of_study(archive: Archive, key: str) -> dict[str, Hold]:
    return standing(archive.documents(key, KIND))


def everywhere(archive: Archive) -> dict[str, list[Hold]]:
    """The holds of each study that has any."""
    found = {key: list(of_study(archive, key).values()) for key in archive.index.documents.studies_with(KIND)}
    return {key: holds for key, holds in found.items() if holds}


def keep_files(archive: Archive, key: str, documents: Sequence[Document]) -> None:
    """Copies these documents' objects to a folder that no erasure reaches. An alarm tells of that folder."""
    from edgenode.dicom.part10 import file_meta

    folder = archive.folder / KEPT_FOLDER / hashlib.sha256(key.encode(errors="replace")).hexdigest()[:20]
    for document in (one for one in documents if one.kind in ("instance", "attachment") and one.objects):
        digest, header, start = document.objects[0].digest, document.body.get("header"), b""
        if document.kind == "instance":
            start = file_meta(
                text_of(header, SOP_CLASS_UID), text_of(header, SOP_UID), document.body["syntax"]
            )
        with suppress(NotFound, Corrupt), archive.blobs.open(digest) as source, needing_space():
            make_folder(folder)
            with (path := folder / (f"{digest}.dcm" if start else digest)).open("wb") as target:
                target.write(start)
                shutil.copyfileobj(source, target)
            fsync(path)
            fsync(folder)
