"""This node as one side of a comparison: what it would send to a device, corrections included."""

import secrets
from collections.abc import Mapping, Sequence
from pathlib import Path

from edgenode.archive import retrieve
from edgenode.archive.archive import Archive
from edgenode.archive.find import Query, scan
from edgenode.model.documents import uid_of
from edgenode.model.errors import BadDicom, Corrupt, NotHeld
from edgenode.model.message import Message
from edgenode.storage.durable import needing_space
from edgenode.verify.compare.sides import Listed


class LocalArchive:
    def __init__(self, archive: Archive) -> None:
        self.name = archive.origin
        self._archive = archive
        self._listed: dict[str, retrieve.Instance] = {}

    def studies(self, query: Mapping[str, str]) -> set[str]:
        return {uid_of(hit.study) for hit in scan(self._archive, Query(level="study", match=dict(query)))}

    def instances(self, study: str) -> list[Listed]:
        self._archive.try_catch_up_index()
        keys = [found.key for found in self._archive.studies_with_uid(study)]
        self._listed = {one.sop_uid: one for one in retrieve.select(self._archive, {}, keys)} if keys else {}
        return [
            # One that no node holds is not excused: fetching it fails, and says so.
            Listed(study, one.series_uid, one.sop_uid, one.sop_class, one.held or not self._is_elsewhere(one))
            for one in self._listed.values()
        ]

    def fetch(self, batch: Sequence[Listed], folder: Path) -> dict[str, Path | Message]:
        return {one.uid: self._copy(self._listed[one.uid], folder / secrets.token_hex(12)) for one in batch}

    def _is_elsewhere(self, instance: retrieve.Instance) -> bool:
        return bool(self._archive.holders(instance.study, instance.digest))

    def _copy(self, instance: retrieve.Instance, target: Path) -> Path | Message:
        try:
            with (
                retrieve.opened(self._archive, instance) as opened,
                needing_space(),
                target.open("wb") as file,
            ):
                file.writelines(opened.file())
        except (NotHeld, Corrupt, BadDicom) as error:
            return error.message
        return target
