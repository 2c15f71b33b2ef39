"""What a back end provides. Every method may be called from any thread, and from several processes.

A back end raises `Unavailable` when it does not answer, and `OutOfSpace` when it is full.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Protocol

from edgenode.model.documents import Document


@dataclass(frozen=True)
class Changes:
    documents: list[Document]
    last_seq: str
    pending: int


class Catalog(Protocol):
    """A store of documents with a changes feed."""

    def identity(self) -> str:
        """Names this catalog. The name changes when it is replaced, and old sequences stop applying."""

    def put(self, documents: Sequence[Document]) -> dict[str, str]:
        """Stores durably, and returns the reason for each id that it refused. A repeat is no error."""

    def get(self, ids: Sequence[str]) -> list[Document]:
        """The documents that exist, in the order asked."""

    def changes(self, since: str, limit: int) -> Changes:
        """What was stored after the opaque sequence `since` ("" is the start). It may repeat documents."""

    def wait(self, since: str, timeout: float) -> bool:
        """Blocks until there may be changes after `since`; False if the time ran out."""

    def erase(self, ids: Sequence[str]) -> None:
        """Deletes documents from this node only. They can be stored again."""

    def close(self) -> None: ...


class Objects(Protocol):
    """Immutable blobs. A name is a digest, or a digest and a suffix (`[0-9a-z.-]+`) for another form."""

    is_remote: bool
    """Whether `open` may find a blob that `open_local` does not."""

    def put(self, files: Mapping[str, Path]) -> None:
        """Stores each file durably under its name, replacing any blob of that name.

        The files are on the node folder's file system. The caller removes them, and never writes to them
        again, since a back end may keep a hard link.
        """

    def open(self, name: str) -> BinaryIO:
        """A seekable reader, which uses bounded memory. Raises `NotFound`."""

    def open_local(self, name: str) -> BinaryIO:
        """Like `open`, but only from this machine's disk. A cached copy does not prove that it is stored."""

    def sizes(self, names: Sequence[str]) -> dict[str, int]:
        """The size of each of these blobs that exists."""

    def names(self, after: str = "") -> Iterator[str]:
        """Every name greater than `after`, in order."""

    def delete(self, names: Sequence[str]) -> None:
        """Frees the space of these blobs, here only. They can be stored again."""

    def close(self) -> None: ...


@dataclass(frozen=True)
class Stores:
    catalog: Catalog
    objects: Objects

    def close(self) -> None:
        self.catalog.close()
        self.objects.close()
