"""Another archive, read by QIDO-RS and WADO-RS."""

import asyncio
import secrets
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from email.message import Message as Headers
from pathlib import Path
from typing import Any
from urllib.parse import quote

import aiohttp
import msgspec
from yarl import URL

from edgenode.dicom import multipart
from edgenode.model.attributes import SERIES_UID, SOP_CLASS_UID, SOP_UID, STUDY_UID, text_of
from edgenode.model.errors import BadCall, Refused, Unavailable
from edgenode.model.message import Message, message
from edgenode.runtime.devices import Device
from edgenode.storage.durable import needing_space
from edgenode.verify.compare.sides import Listed

TIMEOUT_SECONDS = 120
MAX_MATCHES = 2_000_000
MAX_REPLY_BYTES = 64 << 20
# The page sizes to try, since some servers refuse a large one. With 0, the server chooses.
_PAGE_SIZES = (1000, 100, 0)
_AT_ONCE = 4
_AS_STORED = 'multipart/related; type="application/dicom"; transfer-syntax=*'
_BROKEN = (aiohttp.ClientError, TimeoutError)


class WebArchive:
    """One side of a comparison, reached by DICOMweb. Use it as a context manager."""

    def __init__(self, device: Device) -> None:
        self.name = device.aet
        self._device = device
        self._runner = asyncio.Runner()
        self._page_sizes = list(_PAGE_SIZES)

    def __enter__(self) -> "WebArchive":
        self._session = self._runner.run(self._open())
        return self

    def __exit__(self, *_: object) -> None:
        self._runner.run(self._session.close())
        self._runner.close()

    def studies(self, query: Mapping[str, str]) -> set[str]:
        return set(self._runner.run(self._search("studies", query, STUDY_UID)))

    def instances(self, study: str) -> list[Listed]:
        # Some servers answer 404 below a study that they lack, but so does a wrong root URL.
        if not self.studies({"StudyInstanceUID": study}):
            return []
        path = f"studies/{quote(study, safe='')}/instances"
        found = self._runner.run(self._search(path, {"includefield": SERIES_UID}, SOP_UID))
        return [Listed(study, series, uid, sop_class) for uid, (series, sop_class) in found.items()]

    def fetch(self, batch: Sequence[Listed], folder: Path) -> dict[str, Path | Message]:
        async def fetch_all() -> list[Path | Message]:
            return await asyncio.gather(
                *(self._retrieve(one, folder / secrets.token_hex(12)) for one in batch)
            )

        return dict(zip((listed.uid for listed in batch), self._runner.run(fetch_all()), strict=True))

    async def _open(self) -> aiohttp.ClientSession:
        url, token = URL(self._device.dicomweb), self._device.token
        self._root = str(url.with_user(None).with_query(None)).rstrip("/")
        basic = aiohttp.BasicAuth.from_url(url)
        authorization = f"Bearer {token}" if token else basic.encode() if basic else ""
        return aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=_AT_ONCE),
            headers={"Authorization": authorization} if authorization else {},
            timeout=aiohttp.ClientTimeout(sock_connect=TIMEOUT_SECONDS / 4, sock_read=TIMEOUT_SECONDS),
        )

    @asynccontextmanager
    async def _get(
        self, path: str, accept: str, query: Mapping[str, Any]
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        # Already encoded, so that a UID of dots stays one step of the path.
        url = URL(f"{self._root}/{path}", encoded=True).with_query(query)
        async with self._session.get(url, headers={"Accept": accept}, allow_redirects=False) as reply:
            if reply.status in (401, 403):
                raise Refused(
                    "{name} refuses our credential. Register it again with a valid one.", name=self.name
                )
            yield reply

    async def _search(self, path: str, query: Mapping[str, str], key: str) -> dict[str, tuple[str, str]]:
        """Asks for pages until one brings nothing new, since a server may cap a page without saying so."""
        found: dict[str, tuple[str, str]] = {}
        offset = 0
        while offset < MAX_MATCHES:
            page = await self._page(path, {**query, "offset": offset})
            before, offset = len(found), offset + len(page)
            for match in page:
                found[text_of(match, key)] = text_of(match, SERIES_UID), text_of(match, SOP_CLASS_UID)
            if len(found) == before:
                found.pop("", None)
                return found
        raise Unavailable(
            "{name} has over {limit} matches. Narrow the query.", name=self.name, limit=MAX_MATCHES
        )

    async def _page(self, path: str, query: Mapping[str, Any]) -> list[dict[str, Any]]:
        body, limit = bytearray(), {"limit": self._page_sizes[0]} if self._page_sizes[0] else {}
        try:
            async with self._get(path, "application/dicom+json", {**query, **limit}) as reply:
                if reply.status in (400, 413, 422) and limit:
                    del self._page_sizes[0]
                    return await self._page(path, query)
                if reply.status == 204:
                    return []
                if reply.status != 200:
                    raise Unavailable(
                        "{name} answers a search with HTTP {status}. Check its URL.",
                        name=self.name,
                        status=reply.status,
                    )
                async for chunk in reply.content.iter_any():
                    body += chunk
                    if len(body) > MAX_REPLY_BYTES:
                        raise Unavailable(
                            "{name} answers with over {limit} MiB a page.",
                            name=self.name,
                            limit=MAX_REPLY_BYTES >> 20,
                        )
            return msgspec.json.decode(body, type=list[dict[str, Any]])
        except _BROKEN as error:
            raise Unavailable(
                "{name} does not answer: {error}. Check its URL.", name=self.name, error=_reason(error)
            ) from None
        except (ValueError, RecursionError):
            raise Unavailable(
                "{name} does not answer with DICOM JSON. Check its URL.", name=self.name
            ) from None

    async def _retrieve(self, listed: Listed, target: Path) -> Path | Message:
        study, series, uid = (quote(part, safe="") for part in listed[:3])
        try:
            async with self._get(f"studies/{study}/series/{series}/instances/{uid}", _AS_STORED, {}) as reply:
                if reply.status != 200:
                    return message("it was not sent (HTTP {status})", status=reply.status)
                header = Headers()
                header["Content-Type"] = reply.headers.get("Content-Type", "")
                parts = multipart.Reader(reply.content, header.get_boundary() or "")
                if not await parts.next_part():
                    return message("the reply holds no instance")
                with needing_space(), target.open("wb") as file:
                    async for piece in parts.pieces():
                        file.write(piece)
                return target
        except _BROKEN as error:
            return message("the connection broke: {error}", error=_reason(error))
        except BadCall:
            return message("the multipart reply is malformed")


def _reason(error: Exception) -> str:
    """Describes a network error without its text, whose URL may hold a patient's name."""
    return getattr(error, "strerror", None) or type(error).__name__
