"""Makes the previews of instances that were stored here first."""

import io
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from PIL.Image import Image as Picture

from edgenode.archive.archive import Archive
from edgenode.archive.ingest import attach
from edgenode.dicom import render, sheets
from edgenode.dicom.header import read_header
from edgenode.dicom.image import Image
from edgenode.dicom.packing import packer
from edgenode.dicom.scanner import Scanner
from edgenode.model.errors import BadDicom, Corrupt, NotFound
from edgenode.model.retraction import PREFIX_CHARS

# The promise is 5% of the packed bytes, which are only estimated here: previews cannot wait for packing.
_SHARE = 0.03
_DOCUMENT_BYTES = 400
_BYTES_PER_TILE_NAMED = 10


class _Slice(NamedTuple):
    digest: str
    picture: Picture
    quickly_packed: int


def add_previews(archive: Archive, study: str, instances: Sequence[tuple[str, str]]) -> None:
    """Previews up to a sheet's worth of one series' instances, given as digest and transfer syntax."""
    alike = defaultdict(list)
    for found in filter(None, (_slice(archive, digest, syntax) for digest, syntax in instances)):
        alike[found.picture.size].append(found)
    for slices in alike.values():
        made = sheets.make_sheet([each.picture for each in slices], _budget(archive, slices))
        if made and _are_live(archive, study, slices):
            data, grid = made
            tiles = [each.digest[:PREFIX_CHARS] for each in slices]
            attach(
                archive,
                "preview",
                study,
                {"notice": sheets.NOTICE, "grid": grid, "tiles": tiles},
                io.BytesIO(data),
            )


def _are_live(archive: Archive, study: str, slices: list[_Slice]) -> bool:
    """Whether all these images are still in use. A preview written after a retraction would escape it."""
    archive.try_catch_up_index()
    live = {one.digest for one in archive.index.instances.of_study(study) if one.held}
    return {each.digest for each in slices} <= live


def _slice(archive: Archive, digest: str, syntax: str) -> _Slice | None:
    try:
        with archive.blobs.open(digest, keep_raw=False) as stream:
            image = Image(Scanner(stream, syntax), syntax, read_header(stream, syntax).json)
            picture = render.picture(image, image.layout.frames // 2)
            picture.thumbnail((sheets.MAX_TILE_SIDE, sheets.MAX_TILE_SIDE))
            return _Slice(digest, picture, packer.sample(stream, None))
    except (BadDicom, Corrupt, NotFound):
        return None


def _budget(archive: Archive, slices: list[_Slice]) -> int:
    """The bytes that a sheet may take: a share of the images' packed size, estimated from two samples."""

    def gain(one: _Slice) -> float:
        with archive.blobs.open(one.digest, keep_raw=False) as stream:
            return packer.sample(stream, packer.THOROUGH) / one.quickly_packed

    by_size = sorted(slices, key=lambda each: each.quickly_packed)
    least = min(gain(by_size[place]) for place in {len(slices) // 4, 3 * len(slices) // 4})
    packed = least * sum(each.quickly_packed for each in slices)
    return int(_SHARE * packed) - _DOCUMENT_BYTES - _BYTES_PER_TILE_NAMED * len(slices)
