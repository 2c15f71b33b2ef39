"""Lossy copies that stand in for radiographs on screen, until the exact originals have crossed a slow link.

A copy is a preview to the catalog: it travels ahead of images, is erased with its image, and no receipt for
it says anything of the original. Only the viewer and DICOMweb ever get one, through `for_reading`.
"""

import io
import shutil
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

from msgspec.structs import replace

from edgenode.archive import ingest, packing, retrieve
from edgenode.archive.archive import Archive
from edgenode.archive.cache import eviction, recall
from edgenode.archive.local_node import LocalNode
from edgenode.dicom import lossy, syntaxes
from edgenode.dicom.values import first_text
from edgenode.index.queries.instances import Instance
from edgenode.model.errors import OutOfSpace
from edgenode.model.message import Message, message
from edgenode.model.retraction import PREFIX_CHARS
from edgenode.runtime.process_pool import foreground_pool

SMALLEST_BYTES = 256 << 10
# Of the original's smallest form. A larger copy saves too little time for the bytes that it adds.
_LARGEST_SHARE = 0.29
_MIGRATIONS = ("CREATE TABLE shown_copies (study TEXT PRIMARY KEY, ratio REAL NOT NULL);",)


def for_reading(archive: Archive, instances: Sequence[Instance]) -> list[Instance]:
    """These instances, with its reading copy in place of each original that is not here."""
    studies = {one.study for one in instances if not one.held}
    copies = {
        (study, copy.original): copy
        for study in studies
        for copy in archive.index.transfer_order.reading_copies(study)
        if copy.held
    }
    return [
        replace(one, digest=c.digest, size=c.size, syntax=syntaxes.JPEG_2000, held=True, copy_ratio=c.ratio)
        if not one.held and (c := copies.get((one.study, one.digest)))
        else one
        for one in instances
    ]


def by_digest(archive: Archive, study: str, digest: str) -> Instance:
    """An instance by its own digest, or a reading copy that still stands in for one by the copy's."""
    if instance := archive.index.instances.get(study, digest):
        return instance
    for copy in archive.index.transfer_order.reading_copies(study):
        if copy.digest == digest:
            return for_reading(archive, [retrieve.by_digest(archive, study, copy.original)])[0]
    return retrieve.by_digest(archive, study, digest)


def record_shown(local: LocalNode, instances: Sequence[Instance]) -> None:
    """Notes the copies among these for the study's report, and makes sure that their originals will come."""
    for study in {one.study for one in instances if one.copy_ratio}:
        ratio = max(one.copy_ratio for one in instances if one.study == study)
        if ratio > _shown_ratio(local, study):
            local.private.execute("REPLACE INTO shown_copies VALUES (?, ?)", (study, ratio))
        with suppress(OutOfSpace):
            recall.request_study(local.archive, study)


def with_notice(
    local: LocalNode, study: str, sections: Mapping[str, str], translate: Callable[[Message], str] = str
) -> dict[str, str]:
    """A report's sections. The findings end by saying so if this node has shown copies, or has only those."""
    standing = for_reading(local.archive, retrieve.of_study(local.archive, study))
    ratio = max([_shown_ratio(local, study), *(one.copy_ratio for one in standing)])
    notice = message(
        "This study was shown as lossy copies (JPEG 2000, {ratio}:1) before the exact images arrived.",
        ratio=f"{ratio:g}",
    )
    findings, text = sections.get("findings", ""), translate(notice)
    if not ratio or text in findings:
        return dict(sections)
    return {**sections, "findings": f"{findings.rstrip()}\n\n{text}".lstrip()}


def make(
    archive: Archive, instance: Instance, ratios: Mapping[str, float], is_due: Callable[[], bool]
) -> None:
    """Adds a copy of an image to its study, if it may have one, and that is small enough and still due."""
    (header,) = retrieve.headers(archive, [instance], original=True)
    ratio = ratios.get(first_text(header, "00080060").upper())
    expected = lossy.uncompressed_bytes(header, instance.syntax) / ratio if ratio else 0
    if not (ratio and 0 < expected <= _LARGEST_SHARE * instance.size):
        return
    with archive.scratch() as path:
        with archive.blobs.open(instance.digest, keep_raw=False) as stream, path.open("wb") as file:
            shutil.copyfileobj(stream, file)
        encoding = foreground_pool.submit(lossy.copy_of_file, path, instance.syntax, header, ratio)
        try:
            if instance.syntax in syntaxes.NATIVE:
                packing.add_packed(archive, instance.digest)  # the link needs that anyway
        finally:
            data, reached = encoding.result()
    smallest = min(archive.blobs.forms([instance.digest]).get(instance.digest, {}).values(), default=0)
    archive.try_catch_up_index()
    # One written after a retraction would escape it.
    is_live = archive.index.instances.get(instance.study, instance.digest)
    if is_live and len(data) <= _LARGEST_SHARE * smallest and is_due():
        fields = {
            "grid": (1, 1, 1),
            "tiles": [instance.digest[:PREFIX_CHARS]],
            "copy": {"of": instance.digest, "ratio": reached},
        }
        ingest.attach(archive, "preview", instance.study, fields, io.BytesIO(data))


def drop_replaced(archive: Archive, study: str) -> None:
    """Gives up each copy whose original is here: at once if it has yet to come, else once peers have it."""
    replaced = [c for c in archive.index.transfer_order.reading_copies(study) if c.is_replaced]
    if any(copy.held for copy in replaced) and study in dict(archive.index.feeds.studies_owed()):
        replaced = [copy for copy in replaced if not copy.held]
    if declined := [(study, copy.digest) for copy in replaced if not (copy.held or copy.evicted)]:
        archive.write_receipts(declined, "evicted")  # so that no peer counts them as owed
    if held := [copy.digest for copy in replaced if copy.held]:
        with archive.removal_lock(removing=True):
            eviction.evict_objects(archive, study, held)


def _shown_ratio(local: LocalNode, study: str) -> float:
    local.private.ensure("shown_copies", _MIGRATIONS)
    row = local.private.one("SELECT ratio FROM shown_copies WHERE study = ?", (study,))
    return float(row[0]) if row else 0
