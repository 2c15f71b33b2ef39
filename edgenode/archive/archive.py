"""One catalog, its objects and its index: a node's clinical data, or the copies of one research project."""

import fcntl
import secrets
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO, Literal

from edgenode.archive.blobs import Blobs
from edgenode.archive.raw_cache import RawCache
from edgenode.index.index import Index
from edgenode.index.studies import Study
from edgenode.model import canonical
from edgenode.model.attributes import SOP_CLASS_UID, text_of
from edgenode.model.canonical import Json
from edgenode.model.documents import Document, is_sealed_by, new_document, site_of
from edgenode.model.errors import BadDocument, NotFound, NotHeld, OutOfSpace, Unavailable
from edgenode.model.kinds import BOOKKEEPING, ORDERED, check_fields
from edgenode.model.message import message
from edgenode.model.retraction import is_report
from edgenode.model.signing import signed
from edgenode.storage.durable import make_folder
from edgenode.storage.interface import Stores
from edgenode.storage.locks import locked

REJECTED_FOLDER = "rejected"
_DIGESTS_PER_RECEIPT = 2000
_RECENT = 1000


class Archive:
    """Reads and writes documents and objects. It is safe to use from many threads and processes at once."""

    def __init__(
        self,
        folder: Path,
        origin: str,
        secret: bytes,
        stores: Stores,
        *,
        anonymous: bool,
        on_damage: Callable[[], None],
        incarnation: Callable[[str], str] = lambda catalog: "",
        signing_key: bytes | None = None,
        check_space: Callable[["Archive"], None] = lambda archive: None,
        find_raw_room: Callable[["Archive", int], bool] = lambda archive, size: False,
        is_online: Callable[[], bool] = lambda: False,
    ) -> None:
        self.folder = folder
        self.origin = origin
        self.anonymous = anonymous
        """True for research copies, whose documents do not say when or how they came."""
        self.stores = stores
        self.catalog = stores.catalog
        self.blobs = Blobs(stores.objects, RawCache(folder), on_damage)
        self.index = Index(folder / "index.sqlite", origin, stores.catalog, self.blobs.present)
        self.is_online = is_online
        """Whether a link to a parent is up."""
        self.ingested_bytes = 0
        """How many bytes this process has stored."""
        self.just_stored: deque[str] = deque(maxlen=_RECENT)
        """The SOP Instance UIDs that this process stored last, which the index may not have yet."""
        self._sequences: dict[str, int] = {}
        self._sequence_lock = threading.Lock()
        self._incarnation = incarnation
        self._signing_key = signing_key
        self._check_space = check_space
        self._find_raw_room = find_raw_room
        self._secret = secret
        self._lock_file = folder / "guard"
        make_folder(folder / "incoming")

    def ensure_space(self) -> None:
        """Evicts what it must. Raises `OutOfSpace` when nothing more should be stored."""
        self._check_space(self)

    def has_raw_room(self, size: int) -> bool:
        """Whether the raw cache can take this many bytes, after dropping what it must."""
        return self._find_raw_room(self, size)

    @property
    def incarnation(self) -> str:
        return self._incarnation(self.index.catalog_identity)

    def try_catch_up_index(self) -> None:
        """Indexes all pending catalog changes.

        It returns silently if the catalog cannot be reached or the disk is full, so the index may still be
        stale. Before deleting anything, call `index.catch_up()`, which raises instead.
        """
        with suppress(Unavailable, OutOfSpace):
            self.index.catch_up()

    def study(self, key: str) -> Study | None:
        return self.index.studies.get(key)

    def studies_with_uid(self, uid: str) -> list[Study]:
        return self.index.studies.with_uid(uid)

    def changed_studies(self, after: int, limit: int = 200) -> list[Study]:
        """Studies by their `changed` cursor, dropped ones too. Start from 0 again in a new `index.epoch`."""
        return self.index.studies.changed(after, limit)

    def documents(self, study: str, kind: str | None = None) -> list[Document]:
        """A study's documents in the order of their arrival, retracted ones included."""
        return self.catalog.get(self.index.documents.ids(study, kind))

    def is_held(self, study: str, digest: str) -> bool:
        return self.index.objects.is_held(study, digest)

    def holders(self, study: str, digest: str) -> list[str]:
        """The other nodes that say that they hold an object."""
        return self.index.objects.holders(study, digest)

    def open_object(self, study: str, digest: str) -> BinaryIO:
        """Opens an object's original bytes, seekable. It must be held for this very study."""
        if self.is_held(study, digest):
            with suppress(NotFound):
                return self.blobs.open(digest)
        holders = self.holders(study, digest)
        where = (
            message("It is at {holders}", holders=", ".join(holders))
            if holders
            else message("No node has confirmed a copy yet")
        )
        raise NotHeld(
            "This image is not on this node now. {where}; try again once the link is up.", where=where
        )

    def write(self, kind: str, study: str, fields: Json) -> Document:
        """Adds a document of this node's to a study. The objects that it lists must be stored already."""
        return self.write_all(kind, {study: fields})[0]

    def write_all(self, kind: str, by_study: Mapping[str, Json]) -> list[Document]:
        """Adds a document to each of several studies, in one step."""
        self.try_catch_up_index()
        documents = [self.compose(kind, study, canonical.clean(fields)) for study, fields in by_study.items()]
        for document in documents:
            check_fields(document)
        self.put(documents)
        self.try_catch_up_index()
        return documents

    def compose(self, kind: str, study: str, fields: Json) -> Document:
        """Builds a document that records what this node knows of the study now.

        `fields` must be canonical.
        """
        clock, generation, sequence = self.index.studies.clocks(study)
        # Content carries the clock of the last retraction that its writer knew, and so escapes that one.
        stamp: Json = {"clock": min(clock + 1, canonical.MAX_SAFE_INTEGER) if kind in ORDERED else generation}
        if kind == "instance":
            stamp["sequence"] = self._next_sequence(study, sequence)
        if (kind == "receipt" or "objects" in fields) and (incarnation := self.incarnation):
            stamp["incarnation"] = incarnation
        if self.anonymous:
            return new_document(kind, self.origin, self._secret, study, fields | stamp)
        from_site = site_of(study) == self.origin
        is_acquired = kind == "instance" and not is_report(
            text_of(fields.get("header"), SOP_CLASS_UID),
            fields.get("source", {}).get("via", ""),
            from_site=from_site,
        )
        if not is_acquired and kind not in (*BOOKKEEPING, "retraction"):
            stamp["saw"] = [generation, self.index.instances.newest_acquisition(study)]
        body = {"at": datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ"), **fields, **stamp}
        if self._signing_key and kind not in BOOKKEEPING and not (is_acquired and from_site):
            body = signed(self._signing_key, kind, self.origin, study, body)
        return new_document(kind, self.origin, self._secret, study, body)

    def _next_sequence(self, study: str, indexed: int) -> int:
        """A number above that of every instance of the study that this node knows, whatever the clock says.

        It is also at least the time in seconds, which orders versions whose writer knew nothing of the
        other, as after a restore. A research copy must not tell when it was made.
        """
        with self._sequence_lock:
            last = max(indexed, self._sequences.pop(study, 0))
            sequence = min(
                max(last + 1, 0 if self.anonymous else int(time.time())), canonical.MAX_SAFE_INTEGER
            )
            self._sequences[study] = sequence
            if len(self._sequences) > _RECENT:
                del self._sequences[next(iter(self._sequences))]
        return sequence

    def put(self, documents: Sequence[Document]) -> None:
        if refused := self.catalog.put(documents):
            raise BadDocument(
                "The catalog refused a document: {refused}", refused=next(iter(refused.values()))
            )

    def wrote(self, document: Document) -> bool:
        """Whether this node wrote the document, as proved by the HMAC in its id."""
        return document.origin == self.origin and is_sealed_by(document, self._secret)

    def write_receipts(
        self, objects: Iterable[tuple[str, str]], claim: Literal["held", "evicted", "lost"]
    ) -> None:
        """Writes receipts that say what has become of our copies of these (study, digest) pairs."""
        by_study = defaultdict(list)
        for study, digest in objects:
            by_study[study].append(digest)
        self.try_catch_up_index()
        self.put(
            [
                self.compose("receipt", study, {claim: digests[start : start + _DIGESTS_PER_RECEIPT]})
                for study, digests in by_study.items()
                for start in range(0, len(digests), _DIGESTS_PER_RECEIPT)
            ]
        )
        self.try_catch_up_index()

    @contextmanager
    def removal_lock(self, *, removing: bool = False) -> Iterator[None]:
        """Holds the lock that keeps removals out of the moment between storing bytes and recording them.

        Storing takes it shared, and removing takes it exclusively. It is not re-entrant.
        """
        with locked(self._lock_file, fcntl.LOCK_EX if removing else fcntl.LOCK_SH):
            yield

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """A name for a temporary file on the objects' file system. The node clears what crashes leave."""
        path = self.folder / "incoming" / secrets.token_hex(12)
        try:
            yield path
        finally:
            path.unlink(missing_ok=True)

    def close(self) -> None:
        self.index.close()
        self.stores.close()
