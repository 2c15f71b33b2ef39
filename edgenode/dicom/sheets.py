"""Contact sheets: the previews of many instances as the tiles of one small WebP picture.

One object and one document for a run of slices cost a slow link far less than one for each.
"""

import io
import math
from collections.abc import Sequence
from typing import NamedTuple

from PIL import Image, ImageDraw, ImageFont, ImageOps

from edgenode.model.errors import Corrupt

NOTICE = "PREVIEW - NOT FOR DIAGNOSIS"
MAX_TILE_SIDE = 512

# Tiles start on the codec's block boundaries, so that one slice does not bleed into the next.
_BLOCK = 16
_MAX_SHEET_PIXELS = 64 * MAX_TILE_SIDE**2
_MIN_TILE_SIDE = 48
_BITS_PER_PIXEL = 0.35
_QUALITIES = (50, 20)
_SHOWN_WIDTH = 256
_BANNER_HEIGHT = 20
_XMP = (
    '<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
    f'<rdf:Description xmlns:dc="http://purl.org/dc/elements/1.1/" dc:type="{NOTICE}"/></rdf:RDF>'
).encode()


class Grid(NamedTuple):
    """The arrangement of a sheet's tiles, which run from left to right, then down."""

    columns: int
    width: int
    height: int


def make_sheet(pictures: Sequence[Image.Image], budget: int) -> tuple[bytes, Grid] | None:
    """The best sheet within `budget` bytes, or None. The pictures are of one size, grey or RGB."""
    width, height = pictures[0].size
    affordable = math.sqrt(max(budget, 0) * 8 / _BITS_PER_PIXEL / len(pictures) / (width * height))
    longest = max(width, height)
    side = min(longest * affordable, max(longest, _MIN_TILE_SIDE), MAX_TILE_SIDE)
    while side >= _MIN_TILE_SIDE:
        size = [max(_BLOCK, round(edge * side / longest / _BLOCK) * _BLOCK) for edge in (width, height)]
        grid = Grid(math.ceil(math.sqrt(len(pictures))), *size)
        sheet = _laid_out(pictures, grid)
        for quality in _QUALITIES:
            result = io.BytesIO()
            sheet.save(result, "WEBP", quality=quality, method=2, xmp=_XMP)
            if result.tell() <= budget:
                return result.getvalue(), grid
        side *= 0.75
    return None


def tile_of(sheet: bytes, grid: Grid, number: int) -> bytes:
    """One preview as a JPEG, with the notice in its pixels, where no viewer can leave it out."""
    left, top = number % grid.columns * grid.width, number // grid.columns * grid.height
    try:
        with Image.open(io.BytesIO(sheet), formats=["WEBP"]) as whole:
            if whole.width * whole.height > _MAX_SHEET_PIXELS:
                raise Corrupt("A sheet of previews is larger than any that edgenode makes.")
            tile = whole.crop((left, top, left + grid.width, top + grid.height)).convert("RGB")
    except (OSError, ValueError, Image.DecompressionBombError) as error:
        raise Corrupt("A sheet of previews cannot be read ({name}).", name=type(error).__name__) from None
    scale = max(1, _SHOWN_WIDTH / max(tile.size))
    tile = tile.resize((round(tile.width * scale), round(tile.height * scale)), Image.Resampling.BICUBIC)
    shown = Image.new("RGB", (max(tile.width, _SHOWN_WIDTH), tile.height + _BANNER_HEIGHT))
    shown.paste(tile, ((shown.width - tile.width) // 2, 0))
    middle = (shown.width / 2, tile.height + _BANNER_HEIGHT / 2)
    ImageDraw.Draw(shown).text(middle, NOTICE, "yellow", ImageFont.load_default(14), anchor="mm")
    result = io.BytesIO()
    shown.save(result, "JPEG", quality=90)
    return result.getvalue()


def _laid_out(pictures: Sequence[Image.Image], grid: Grid) -> Image.Image:
    rows = -(-len(pictures) // grid.columns)
    sheet = Image.new("RGB", (grid.columns * grid.width, rows * grid.height))
    for number, picture in enumerate(pictures):
        # Rounding the tile to blocks must not stretch the anatomy.
        tile = ImageOps.pad(picture, (grid.width, grid.height), Image.Resampling.LANCZOS)
        sheet.paste(tile, (number % grid.columns * grid.width, number // grid.columns * grid.height))
    return sheet
