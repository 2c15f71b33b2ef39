"""Finds an instance's preview, which may be here long before the instance is."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from edgenode.archive.archive import Archive
from edgenode.archive.local_node import LocalNode
from edgenode.index.transfer_order import PREFIX_CHARS
from edgenode.model.errors import Corrupt, NotHeld

MAX_SHEET_BYTES = 2 << 20

_TILES = f"""SELECT t.* FROM studies s
             JOIN objects image ON image.study = s.id AND image.digest = :digest AND image.state = 0
             JOIN tiles t ON t.study = s.id AND t.prefix = substr(:digest, 1, {PREFIX_CHARS})
             JOIN objects sheet ON sheet.study = s.id AND sheet.digest = t.sheet
             WHERE s.key = :study AND sheet.held AND sheet.size <= {MAX_SHEET_BYTES}"""


def previewed(archive: Archive, study: str, digests: Iterable[str]) -> set[str]:
    """Those of a study's instances whose preview is here."""
    with archive.index.db.read() as db:
        return {d for d in digests if db.execute(_TILES, {"study": study, "digest": d}).fetchone()}


def make_for(folder: Path, study: str, instances: Sequence[tuple[str, str]]) -> None:
    """`previewing.add_previews` for a process of its own, which spares the node's the image libraries."""
    from edgenode.archive.preview_builder import add_previews

    with LocalNode(folder) as local:
        add_previews(local.archive, study, instances)


def sheets_showing(archive: Archive, study: str, digests: Iterable[str]) -> set[str]:
    """The preview objects that picture these instances, and so must be erased with them."""
    sql = "SELECT sheet FROM tiles WHERE study = (SELECT id FROM studies WHERE key = ?) AND prefix = ?"
    with archive.index.db.read() as db:
        return {row[0] for digest in digests for row in db.execute(sql, (study, digest[:PREFIX_CHARS]))}


def preview_of(archive: Archive, study: str, digest: str) -> bytes | None:
    """A small JPEG, marked as not for diagnosis."""
    from edgenode.dicom.sheets import Grid, tile_of

    for tile in archive.index.db.rows(_TILES, {"study": study, "digest": digest}):
        with suppress(NotHeld, Corrupt), archive.open_object(study, tile["sheet"]) as sheet:
            return tile_of(sheet.read(), Grid(tile["columns"], tile["width"], tile["height"]), tile["number"])
    return None
