"""Zstandard, for everything that is not pixels. `earlier` is a dictionary that both sides have."""

import zstandard

from edgenode.model.errors import Corrupt


def compress(data: bytes, level: int, earlier: bytes = b"") -> bytes:
    return zstandard.ZstdCompressor(level, dict_data=_dictionary(earlier)).compress(data)


def expand(data: bytes, limit: int, earlier: bytes = b"") -> bytes:
    """Decompresses one frame, which must declare a size of at most `limit`."""
    try:
        if not 0 <= zstandard.frame_content_size(data) <= limit:
            raise Corrupt("Compressed bytes declare no size, or a larger one than they may have.")
        decompressor = zstandard.ZstdDecompressor(dict_data=_dictionary(earlier))
        return decompressor.decompress(data, allow_extra_data=False)
    except zstandard.ZstdError as error:
        raise Corrupt("Compressed bytes cannot be expanded: {error}.", error=error) from None


def _dictionary(earlier: bytes) -> zstandard.ZstdCompressionDict | None:
    return zstandard.ZstdCompressionDict(earlier, zstandard.DICT_TYPE_RAWCONTENT) if earlier else None
