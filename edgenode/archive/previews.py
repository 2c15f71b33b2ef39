"""Finds an instance's preview, which may be here long before the instance is."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from edgenode.archive.archive import Archive
from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import Corrupt, NotHeld

MAX_SHEET_BYTES = 2 << 20


def previewed(archive: Archive, study: str, digests: Iterable[str]) -> set[str]:
    """Those of a study's instances whose preview is here."""
    return {d for d in digests if archive.index.transfer_order.tiles(study, d, MAX_SHEET_BYTES)}


def make_for(folder: Path, study: str, instances: Sequence[tuple[str, str]]) -> None:
    """`previewing.add_previews` for a process of its own, which spares the node's the image libraries."""
    from edgenode.archive.preview_builder import add_previews

    with LocalNode(folder) as local:
        add_previews(local.archive, study, instances)


def preview_of(archive: Archive, study: str, digest: str) -> bytes | None:
    """A small JPEG, marked as not for diagnosis."""
    from edgenode.dicom.sheets import Grid, tile_of

    for tile in archive.index.transfer_order.tiles(study, digest, MAX_SHEET_BYTES):
        with suppress(NotHeld, Corrupt), archive.open_object(study, tile.sheet) as sheet:
            return tile_of(sheet.read(), Grid(tile.columns, tile.width, tile.height), tile.number)
    return None
