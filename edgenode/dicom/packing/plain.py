"""Zstandard, for everything that is not pixels."""

import zstandard

from edgenode.model.errors import Corrupt


def compress(data: bytes, level: int) -> bytes:
    return zstandard.compress(data, level)


def expand(data: bytes, size: int) -> bytes:
    """The `size` bytes of one frame, which must declare that size itself."""
    try:
        if zstandard.frame_content_size(data) != size:
            raise Corrupt("Compressed bytes are not of the size that their block declares.")
        return zstandard.ZstdDecompressor().decompress(data, allow_extra_data=False)
    except zstandard.ZstdError as error:
        raise Corrupt(f"Compressed bytes cannot be expanded: {error}.") from None
