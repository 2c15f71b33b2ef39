"""Puts headers together again from their layers, reading no more of them than a query needs."""

from collections.abc import Callable, Collection, Sequence
from functools import lru_cache
from typing import Any, TypedDict

import msgspec

from edgenode.index.search.layers import Layer
from edgenode.index.search.tables import TABLES
from edgenode.model.canonical import Json
from edgenode.storage.sqlite import Connection

_REMEMBERED, _PARTS_REMEMBERED = 32, 256


class HeaderReader:
    """Reads headers from one snapshot of the index."""

    def __init__(
        self,
        db: Connection,
        layers: Collection[Layer],
        tags: frozenset[str] | None,
        anywhere: Collection[str] = (),
    ) -> None:
        """Reads `tags`, or else everything, from `layers` and from that of the study.

        A layer that has one of the tags `anywhere` inside a sequence is read whole.
        """
        self._cursor = db.cursor()
        self._cursor.row_factory = None
        self._decode = _decoder(tags) if tags is None or not anywhere else _deep_decoder(tags, anywhere)
        self._remembered = _REMEMBERED if tags is None else _PARTS_REMEMBERED
        # The study layer goes last, because it holds the corrections.
        wanted = sorted({*layers, Layer.STUDY}, reverse=True)
        self.readers = {layer: self._reader(layer) for layer in wanted}

    def header(self, rows: Sequence[int]) -> Json:
        """Assembles a header from an instance's row in each layer."""
        header: Json = {}
        for layer, read in self.readers.items():
            header.update(read(rows[layer]))
        return header

    def _reader(self, layer: Layer) -> Callable[[int], Json]:
        sql, execute, decode = (
            f"SELECT elements FROM {TABLES[layer]} WHERE id = ?",
            self._cursor.execute,
            self._decode,
        )
        return lru_cache(1 if layer == Layer.INSTANCE else self._remembered)(
            lambda row: decode(execute(sql, (row,)).fetchone()[0])
        )


def _deep_decoder(tags: frozenset[str], anywhere: Collection[str]) -> Callable[[bytes], Json]:
    some, whole = _decoder(tags), _decoder(None)
    # Inside a string the quotes would be escaped, so only keys match.
    keys = [(tag, f'"{tag}":'.encode()) for tag in anywhere]

    def decode(data: bytes) -> Json:
        part = some(data)
        for tag, key in keys:
            if data.count(key) > (tag in part):
                return whole(data)
        return part

    return decode


@lru_cache(maxsize=64)
def _decoder(tags: frozenset[str] | None) -> Callable[[bytes], Json]:
    """A JSON decoder for these tags only. Skipping the others is several times faster than decoding them."""
    typed_dict: Any = TypedDict
    shape = Any if tags is None else typed_dict("Wanted", dict.fromkeys(tags, Any), total=False)
    return msgspec.json.Decoder(shape).decode
