"""Reads stored instances, with their corrections applied. The originals never change."""

import io
import os
import time
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property
from itertools import chain
from typing import BinaryIO

from pydicom.datadict import dictionary_VR, tag_for_keyword

from edgenode.archive.archive import Archive
from edgenode.archive.cache import eviction, recall
from edgenode.archive.find import Hit, Query, find
from edgenode.dicom import lossy, part10, streams, transcode, values
from edgenode.dicom.header import read_header
from edgenode.dicom.image import Image
from edgenode.dicom.scanner import Scanner
from edgenode.index.queries.instances import Instance as Instance
from edgenode.model.attributes import text_of
from edgenode.model.canonical import Json
from edgenode.model.errors import NotFound, NotHeld, Unavailable
from edgenode.model.message import message

MAX_EXPANDED_HEADER_BYTES = 16_000_000

_HEADERS_AT_ONCE = 100
_ENCAPSULATED = {"7FE00010": {"vr": "OB", "BulkDataURI": "7FE00010"}}
_AHEAD, _LOADED_AHEAD_BYTES = 8, 2 << 20
# Unpacking and CouchDB take longer than this. For a plain file, a thread would cost more than it saves.
_SLOW_LOAD_SECONDS = 0.002
_LOADERS = ThreadPoolExecutor(min(os.cpu_count() or 1, _AHEAD), "retrieve")


def select(
    archive: Archive, match: Mapping[str, str], studies: Sequence[str] | None = None
) -> list[Instance]:
    """The instances that `find` shows for these keys, in its order: one for each SOP Instance UID."""
    hits = find(archive, Query(level="instance", match=dict(match), studies=studies))
    return _in_order(archive.index.instances.with_digests(hit.digest for hit in hits), hits)


def by_uid(
    archive: Archive,
    study: str,
    series: str | None = None,
    instance: str | None = None,
    studies: Collection[str] | None = None,
) -> list[Instance]:
    """The instances with these UIDs. Unlike the keys of `select`, they are never lists or patterns."""
    archive.try_catch_up_index()
    found = archive.index.instances.with_uids(study, series, instance)
    found = found if studies is None else [item for item in found if item.study in studies]
    if len(found) < 2:
        return found
    # `find` has the order, and the choice between two contents of one UID.
    query = Query(level="instance", studies=list({item.study for item in found}))
    return _in_order(found, find(archive, query))


def _in_order(instances: Iterable[Instance], hits: Iterable[Hit]) -> list[Instance]:
    named = {(item.study, item.digest): item for item in instances}
    return [item for hit in hits if (item := named.get((hit.study, hit.digest)))]


def of_study(archive: Archive, study: str) -> list[Instance]:
    """Every instance under a study's key that is not retracted, each side of a UID clash included."""
    return archive.index.instances.of_study(study)


def by_digest(archive: Archive, study: str, digest: str) -> Instance:
    if instance := archive.index.instances.get(study, digest):
        return instance
    raise NotFound("The study has no such instance, or it was retracted.")


def require_held(archive: Archive, instances: Sequence[Instance]) -> None:
    """Fetches what is not here, and waits for as long as it keeps coming.

    Raises `NotHeld` unless all are then here, so that part of a study never passes for the whole.
    """
    absent = [item for item in instances if not item.held]
    for study in {item.study for item in absent}:
        recall.request_and_wait(archive, study, [item.digest for item in absent if item.study == study])
    missing = [item for item in absent if not archive.is_held(item.study, item.digest)]
    if missing:
        holders = archive.holders(missing[0].study, missing[0].digest)
        where = message(" They are at {holders}.", holders=", ".join(holders)) if holders else ""
        raise NotHeld(
            "{count} of {total} instances are not on this node now.{where} Try again once the link has "
            "brought them.",
            count=len(missing),
            total=len(instances),
            where=where,
        )


def headers(archive: Archive, instances: Sequence[Instance], *, original: bool = False) -> Iterator[Json]:
    """Each instance's header, whether or not its bytes are here. The attributes are read-only."""
    for start in range(0, len(instances), _HEADERS_AT_ONCE):
        batch = instances[start : start + _HEADERS_AT_ONCE]
        documents = archive.catalog.get([instance.document for instance in batch])
        if len(documents) != len(batch):
            raise Unavailable("The study changed while it was being read. Try again.")
        for instance, document in zip(batch, documents, strict=True):
            header = document.body["header"]
            if instance.copy_ratio:
                header = header | lossy.changes_for(header, instance.copy_ratio) | _ENCAPSULATED
            yield header if original else header | changes_for(header, instance.corrections)


def expanded(archive: Archive, instance: Instance, header: Json) -> Json:
    """The header with the sequences that were too large for its document, if the bytes are here."""
    tags = [tag for tag, item in header.items() if item.get("vr") == "SQ" and "BulkDataURI" in item]
    if not (tags and instance.held):
        return header
    with archive.open_object(instance.study, instance.digest) as stream:
        whole = read_header(stream, instance.syntax, limit=MAX_EXPANDED_HEADER_BYTES).json
    return header | {tag: whole[tag] for tag in tags if tag in whole}


def changes_for(header: Json, corrections: Mapping[str, str]) -> Json:
    """The attributes that corrections replace. Any that already agree are left out."""
    changes: Json = {}
    for keyword, text in corrections.items():
        tag = tag_for_keyword(keyword)
        if tag and text_of(header, f"{tag:08X}") != text:
            changes[f"{tag:08X}"] = values.attribute(dictionary_VR(tag), text.encode(), True, "utf-8", "")[0]
    return changes


def choose_syntax(archive: Archive, instance: Instance, accepted: Collection[str]) -> str | None:
    """The stored syntax if the peer takes it, else the best one to transcode to, else None."""
    if instance.syntax in accepted:
        return instance.syntax
    target = next((syntax for syntax in transcode.TARGETS if syntax in accepted), None)
    if target is None:
        return None
    (header,) = headers(archive, [instance], original=True)
    return target if transcode.can_transcode(instance.syntax, header) else None


class Opened:
    """An instance whose bytes are open. Use it, and its iterators, from one thread at a time."""

    def __init__(self, archive: Archive, instance: Instance, stream: BinaryIO, original: bool) -> None:
        self.instance = instance
        self.stream = stream
        """The original data set."""
        self._archive = archive
        self._corrections = {} if original else instance.corrections

    @cached_property
    def scanner(self) -> Scanner:
        return Scanner(self.stream, self.instance.syntax)

    @cached_property
    def header(self) -> Json:
        return self._original_header | self._changes

    def image(self) -> Image:
        """Raises `Undecodable` if the instance has no pixels."""
        return Image(self.scanner, self.instance.syntax, self.header)

    def is_verbatim(self, syntax: str | None = None) -> bool:
        """Whether `data_set` gives exactly the bytes of `stream`, all `instance.size` of them."""
        return syntax in (None, self.instance.syntax) and not self._changes

    def data_set(self, syntax: str | None = None) -> Iterator[bytes]:
        """The data set in pieces, in its stored syntax or one of `transcode.TARGETS`.

        `Undecodable` comes at once for the first frame, and from the iterator for a later one.
        """
        if self.is_verbatim(syntax):
            return streams.chunks(self.stream, 0, self.instance.size)
        stored = self.instance.syntax
        return transcode.transcode(
            self.scanner, stored, self._original_header, syntax or stored, self._changes
        )

    def file(self, syntax: str | None = None) -> Iterator[bytes]:
        """The data set as a Part 10 file."""
        instance = self.instance
        meta = part10.file_meta(instance.sop_class, instance.sop_uid, syntax or instance.syntax)
        return chain([meta], self.data_set(syntax))

    @cached_property
    def _original_header(self) -> Json:
        return next(headers(self._archive, [self.instance], original=True))

    @cached_property
    def _changes(self) -> Json:
        return changes_for(self._original_header, self._corrections) if self._corrections else {}


@contextmanager
def opened(archive: Archive, instance: Instance, *, original: bool = False) -> Iterator[Opened]:
    """Opens an instance, with its corrections unless `original`. Raises `NotHeld` or `Corrupt`."""
    eviction.touch(archive, instance.study)
    with archive.open_object(instance.study, instance.digest) as stream:
        yield Opened(archive, instance, stream, original)


def in_turn(archive: Archive, instances: Sequence[Instance], *, original: bool = False) -> Iterator[Opened]:
    """Opens instances one after another. While loading is slow, other threads load the next few."""

    def load(instance: Instance) -> tuple[bytes, float]:
        began = time.monotonic()
        with archive.open_object(instance.study, instance.digest) as stream:
            return streams.read_at(stream, 0, instance.size), time.monotonic() - began

    loading: dict[int, Future[tuple[bytes, float]]] = {}
    seconds = 0.0
    for position, instance in enumerate(instances):
        coming = instances[position : position + _AHEAD] if seconds > _SLOW_LOAD_SECONDS else ()
        for ahead, later in enumerate(coming, position):
            if ahead not in loading and later.size <= _LOADED_AHEAD_BYTES:
                loading[ahead] = _LOADERS.submit(load, later)
        if instance.size > _LOADED_AHEAD_BYTES:
            with opened(archive, instance, original=original) as large:
                yield large
            continue
        if not position or instance.study != instances[position - 1].study:
            eviction.touch(archive, instance.study)
        data, seconds = loading.pop(position).result() if position in loading else load(instance)
        yield Opened(archive, instance, io.BytesIO(data), original)
