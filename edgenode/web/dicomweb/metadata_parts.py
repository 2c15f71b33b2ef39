"""Collects the parts of a STOW-RS request that sends metadata and bulk data separately, in any order."""

import asyncio
from collections import defaultdict
from typing import BinaryIO

import msgspec

from edgenode.archive.archive import Archive
from edgenode.dicom import multipart
from edgenode.dicom.assembling import Bulk
from edgenode.model.canonical import Json
from edgenode.model.errors import BadCall
from edgenode.storage.durable import needing_space
from edgenode.web.dicomweb import media
from edgenode.web.dicomweb.native_xml import from_xml

MAX_METADATA_BYTES = 16 << 20


class MetadataParts:
    def __init__(self, archive: Archive, file: BinaryIO, metadata_type: str) -> None:
        self.data_sets: list[Json] = []
        self.bulk: defaultdict[str, list[Bulk]] = defaultdict(list)
        """By Content-Location, where each part lies in `file`."""
        self.file = file
        self._archive = archive
        self._metadata_type = metadata_type
        self._metadata_bytes = 0

    async def take(self, reader: multipart.Reader) -> None:
        """Reads the part that the reader has come to."""
        sent, location = media.parse(reader.header("Content-Type")), reader.header("Content-Location")
        if sent.type in (media.JSON, media.XML):
            await self._take_metadata(reader, sent.type)
        elif sent.type == media.ANY and not location:
            await self._take_metadata(reader, self._metadata_type)
        else:
            start = self.file.tell()
            async for piece in reader.pieces():
                await asyncio.to_thread(self._write, piece)
            compressed = sent.type.startswith(("image/", "video/"))
            self.bulk[location].append(Bulk(start, self.file.tell() - start, compressed, sent.syntax))

    async def _take_metadata(self, reader: multipart.Reader, media_type: str) -> None:
        data = bytearray()
        async for piece in reader.pieces():
            data += piece
            self._metadata_bytes += len(piece)
            if self._metadata_bytes > MAX_METADATA_BYTES:
                raise BadCall(
                    "A request may have {limit} MiB of metadata. Split it.", limit=MAX_METADATA_BYTES >> 20
                )
        self.data_sets += await asyncio.to_thread(_parse, bytes(data), media_type)

    def _write(self, piece: bytes) -> None:
        self._archive.ensure_space()
        with needing_space():
            self.file.write(piece)
            self.file.flush()


def _parse(data: bytes, media_type: str) -> list[Json]:
    if media_type == media.XML:
        return [from_xml(data)]
    try:
        found: list[Json] | Json = msgspec.json.decode(data.decode("utf-8-sig"), type=list[Json] | Json)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        raise BadCall("The metadata is not DICOM JSON. Send an array of data sets, in UTF-8.") from None
    return found if isinstance(found, list) else [found]
