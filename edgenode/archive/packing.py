"""Packs an archive's objects, and lets a raw copy go once the stored packed one is proved."""

from concurrent.futures import Executor

from edgenode.archive.archive import Archive
from edgenode.archive.blobs import Form
from edgenode.dicom.packing.packer import THOROUGH, pack
from edgenode.model.errors import Corrupt
from edgenode.storage.durable import needing_space

_WORTHWHILE = 0.99


def add_packed(archive: Archive, digest: str, pool: Executor | None = None) -> bool:
    """Stores the packed form beside the raw one, unless that would save nothing. Raises `NotFound`."""
    blobs = archive.blobs
    with archive.scratch() as path, blobs.open_form(digest, Form.RAW) as raw:
        with needing_space(), path.open("wb") as target:
            packed = pack(raw, target, THOROUGH, pool)
        if packed.digest != digest:
            blobs.on_damage(digest)
            raise Corrupt(f"Object {digest} is damaged, and was not packed. Run `edgenode check`.")
        if packed.length > _WORTHWHILE * raw.tell():
            return False
        with archive.guard():
            # An object that was erased or evicted meanwhile must not come back.
            if not blobs.present([digest]):
                return False
            blobs.put({digest: path}, Form.PACKED)
    return True


def put_to_rest(archive: Archive, digest: str, pool: Executor | None = None) -> None:
    """Leaves only the packed form, if that is shorter and reads back from the store as the object."""

    def is_proved() -> bool:
        return archive.blobs.is_intact(digest, [Form.PACKED])

    if is_proved() or (add_packed(archive, digest, pool) and is_proved()):
        with archive.guard():
            # If it was evicted and stored again since the proof, the raw copy is the only one.
            if Form.PACKED in archive.blobs.forms([digest]).get(digest, ()):
                archive.blobs.delete([digest], [Form.RAW])
