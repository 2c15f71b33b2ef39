"""The public Python API. All else in this package is internal, and may change in any release."""

from collections.abc import Iterator, Sequence
from io import BytesIO
from os import PathLike
from pathlib import Path
from typing import Any, Self

from pydicom import FileDataset, dcmread

from edgenode.archive import retrieve
from edgenode.archive.find import Hit, Level, Query, find
from edgenode.archive.local_node import LocalNode
from edgenode.archive.search import private_names, search, select
from edgenode.index.sql import DEFAULT_SECONDS
from edgenode.model.errors import EdgenodeError, NotHeld
from edgenode.runtime import audit

__all__ = ["Archive", "EdgenodeError", "NotHeld", "open_archive"]


def open_archive(folder: str | PathLike[str]) -> "Archive":
    """Opens a node's folder, whether or not the node is running."""
    return Archive(LocalNode(Path(folder).expanduser().absolute()))


class Archive:
    """What a node holds, with corrections applied. Each query is in the language of `edgenode search`."""

    def __init__(self, local: LocalNode) -> None:
        self._local = local

    def search(
        self,
        query: str = "",
        *,
        level: Level = "study",
        columns: Sequence[str] = (),
        order: Sequence[str] = (),
        limit: int | None = None,
    ) -> list[dict[str, Any]]:
        """A row for each patient, study, series or instance that matches, keyed by DICOM keyword."""
        private = private_names(self._local.folder)
        asked = Query(level, search=query, fields=columns, order=order, limit=limit, private=private)
        names, results = search(self._local.archive, asked)
        found = list(results)
        self._audit("search", [hit for hit, _ in found])
        return [dict(zip(names, row, strict=True)) for _, row in found]

    def datasets(self, query: str = "", *, limit: int | None = None) -> Iterator[FileDataset]:
        """Each matching instance, read one at a time. Raises `NotHeld` at one whose bytes are not here."""
        archive = self._local.archive
        hits = find(
            archive, Query("instance", search=query, limit=limit, private=private_names(self._local.folder))
        )
        self._audit("retrieve", hits)
        for hit in hits:
            with retrieve.opened(archive, retrieve.by_digest(archive, hit.study, hit.digest)) as opened:
                dataset = dcmread(BytesIO(b"".join(opened.file())))
            yield dataset

    def sql(
        self, query: str, parameters: Sequence[Any] = (), *, timeout: float = DEFAULT_SECONDS
    ) -> list[dict[str, Any]]:
        """The rows of a read-only query, as `edgenode sql` runs it. `parameters` fill its `?` marks."""
        names, rows = select(
            self._local.archive, query, parameters, private_names(self._local.folder), timeout
        )
        audit.record(self._local.private, audit.local_user(), "search", "python", detail="sql")
        return [dict(zip(names, row, strict=True)) for row in rows]

    def close(self) -> None:
        self._local.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _audit(self, action: str, hits: list[Hit]) -> None:
        studies = (key for hit in hits for key in hit.studies)
        audit.record(self._local.private, audit.local_user(), action, "python", studies=studies)
