"""HTTP to one CouchDB server, for callers on any thread: aiohttp runs on a loop of its own."""

import asyncio
import io
import threading
from collections.abc import Coroutine, Iterable, Mapping, Sequence
from concurrent.futures import CancelledError, Future
from dataclasses import dataclass
from typing import Any, TypeVar
from urllib.parse import quote

import aiohttp
import msgspec

from edgenode.model.canonical import Json
from edgenode.model.errors import OutOfSpace, Unavailable
from edgenode.model.message import message
from edgenode.storage.couch.address import Address
from edgenode.storage.couch.lockout import LoginGate

T = TypeVar("T")

CONNECTIONS = 16
KEYS_AT_ONCE = 500
CONNECT_SECONDS = 5
SILENCE_SECONDS = 20
REQUEST_SECONDS = 120
MAX_REPLY_BYTES = 64 << 20
TOO_LARGE = 413
_UNAUTHORIZED = 401
"""Stands for a reply over that limit too, since the remedy is the same: ask for less."""
_PROBE_SECONDS = 1
_SENT_WHOLE_BYTES = 1 << 20  # aiohttp warns of more
_ANSWERS = (200, 201, 202)  # 202: on disk, but as yet at fewer of a cluster's nodes than the quorum
_REMEDIES = {
    401: message("It refuses this node's login. Run `edgenode migrate --couchdb URL` with the same server."),
    404: message(
        "A database is missing. Restore it, or run `edgenode migrate --couchdb URL` with the same server."
    ),
}


@dataclass(frozen=True)
class Payload:
    content_type: str
    data: bytes


@dataclass(frozen=True)
class Reply:
    status: int
    data: bytes


class Client:
    def __init__(self, address: Address, logins: LoginGate | None = None) -> None:
        self.address = address
        self._logins = logins
        self._was_refused = True
        self.outages = 0
        """Grows with each failure to get an answer, after which the server may hold other data."""
        self._probe: asyncio.Task[None] | None = None
        self._gate, self._is_open = threading.Lock(), True
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="couchdb", daemon=True)
        self._thread.start()
        self._session = self.run(self._open())

    def start(self, work: Coroutine[Any, Any, T]) -> Future[T]:
        with self._gate:
            if self._is_open:
                return asyncio.run_coroutine_threadsafe(work, self._loop)
        work.close()
        raise Unavailable("The node is stopping.")

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        try:
            return self.start(work).result()
        except CancelledError:
            raise Unavailable("The node is stopping.") from None

    async def request(
        self,
        method: str,
        path: Sequence[str],
        body: Json | Payload | None = None,
        query: Mapping[str, str] | None = None,
        *,
        also: Sequence[int] = (),
        headers: Mapping[str, str] | None = None,
        seconds: float | None = REQUEST_SECONDS,
    ) -> Reply:
        """Sends one request. Raises `Unavailable` unless the status means success, or is in `also`."""
        if self._probe:
            raise self._no_answer()
        if self._logins and self._was_refused and not self._logins.may_try():
            raise self._failure(Reply(_UNAUTHORIZED, b""))
        try:
            try:
                reply = await self._send(method, path, body, query, headers, seconds)
            except (aiohttp.ServerDisconnectedError, aiohttp.ClientOSError):
                # The server may have closed an idle connection, and every request here is safe to repeat.
                self.outages += 1
                reply = await self._send(method, path, body, query, headers, seconds)
        except (aiohttp.ClientError, TimeoutError) as error:
            self.outages += 1
            if isinstance(error, TimeoutError) and not self._probe:
                # A silent server would cost each caller a whole timeout. They fail at once until it speaks.
                self._probe = asyncio.create_task(self._wait_for_life())
            # aiohttp's errors carry the request's headers, and so the login.
            raise self._no_answer(isinstance(error, aiohttp.ClientSSLError)) from None
        self._record_login(reply)
        if reply.status in also and not _is_missing_database(reply):
            return reply
        if reply.status not in _ANSWERS:
            self.outages += 1
            raise self._failure(reply)
        return reply

    async def json(
        self,
        method: str,
        path: Sequence[str],
        body: Json | None = None,
        query: Mapping[str, str] | None = None,
    ) -> Any:
        return self.decode(await self.request(method, path, body, query))

    async def rows(self, database: str, ids: Sequence[str], *, documents: bool) -> dict[str, Json]:
        """The `_all_docs` row of each of these ids that exists, or once did."""
        found = {}
        query = {"include_docs": "true"} if documents else {}
        start, step = 0, KEYS_AT_ONCE
        while keys := list(ids[start : start + step]):
            also = [TOO_LARGE] if step > 1 else []
            reply = await self.request("POST", [database, "_all_docs"], {"keys": keys}, query, also=also)
            if reply.status == TOO_LARGE:
                step = max(1, len(keys) // 4)
                continue
            start += step
            for row in self.decode(reply)["rows"]:
                if "value" in row:
                    found[row["key"]] = row
                elif row.get("error") != "not_found":
                    raise Unavailable(
                        "CouchDB at {server} cannot read {database}. See its log.",
                        server=self.address.server,
                        database=database,
                    )
        return found

    async def live_rows(self, database: str, ids: Sequence[str], *, documents: bool) -> dict[str, Json]:
        rows = await self.rows(database, ids, documents=documents)
        return {id_: row for id_, row in rows.items() if not row["value"].get("deleted")}

    async def write(self, database: str, documents: Sequence[Json], *, new_edits: bool) -> dict[str, Json]:
        """Sends one `_bulk_docs` request, and returns the failures by id."""
        if not documents:
            return {}
        body = {"docs": documents, "new_edits": new_edits}
        reply = await self.request("POST", [database, "_bulk_docs"], body, also=[TOO_LARGE])
        if reply.status != TOO_LARGE:
            return {row["id"]: row for row in self.decode(reply) if "error" in row}
        if len(documents) == 1:
            return {
                documents[0]["_id"]: {"error": "too_large", "reason": "It is over the server's size limit."}
            }
        half = len(documents) // 2
        first = await self.write(database, documents[:half], new_edits=new_edits)
        return first | await self.write(database, documents[half:], new_edits=new_edits)

    async def remove(self, database: str, ids: Sequence[str]) -> None:
        """Deletes documents, leaving tombstones.

        `_purge` would need a server administrator, and takes only 100 ids at a time.
        """
        # A round may lose a race with another writer, or uncover a revision that was in conflict.
        while rows := await self.live_rows(database, ids, documents=False):
            ids = list(rows)
            stones = [
                {"_id": id_, "_rev": row["value"]["rev"], "_deleted": True} for id_, row in rows.items()
            ]
            for failure in (await self.write(database, stones, new_edits=True)).values():
                if failure["error"] != "conflict":
                    raise Unavailable(
                        "CouchDB refuses a deletion in {database}: {value}",
                        database=database,
                        value=failure.get("reason"),
                    )

    def decode(self, reply: Reply) -> Any:
        try:
            return msgspec.json.decode(reply.data)
        except msgspec.DecodeError:
            raise Unavailable(
                "{server} does not answer as CouchDB does. Check it.", server=self.address.server
            ) from None

    def close(self) -> None:
        """Closes the connections. Callers on other threads get `Unavailable`."""
        with self._gate:
            was_open, self._is_open = self._is_open, False
        if was_open:
            asyncio.run_coroutine_threadsafe(self._shut(), self._loop).result()
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()

    async def _open(self) -> aiohttp.ClientSession:
        return aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=CONNECTIONS),
            headers={"Authorization": self.address.login.header, "Accept": "application/json"},
            cookie_jar=aiohttp.DummyCookieJar(),
            read_bufsize=1 << 20,
        )

    async def _shut(self) -> None:
        tasks = asyncio.all_tasks() - {asyncio.current_task()}
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await self._session.close()

    async def _send(
        self,
        method: str,
        path: Sequence[str],
        body: Json | Payload | None,
        query: Mapping[str, str] | None,
        headers: Mapping[str, str] | None,
        seconds: float | None,
    ) -> Reply:
        if isinstance(body, dict):
            body = Payload("application/json", msgspec.json.encode(body))
        async with self._session.request(
            method,
            "/".join([self.address.server, *(quote(part, safe="") for part in path)]),
            params=query,
            data=io.BytesIO(body.data) if body and len(body.data) > _SENT_WHOLE_BYTES else body and body.data,
            headers={"Content-Type": body.content_type} if body else headers,
            timeout=aiohttp.ClientTimeout(seconds, sock_connect=CONNECT_SECONDS, sock_read=SILENCE_SECONDS),
            allow_redirects=False,
        ) as response:
            pieces, size = [], 0
            async for piece in response.content.iter_any():
                pieces.append(piece)
                if (size := size + len(piece)) > MAX_REPLY_BYTES:
                    return Reply(TOO_LARGE, b"")
            return Reply(response.status, b"".join(pieces))

    async def _wait_for_life(self) -> None:
        while self._probe:
            try:
                await self._send("GET", [""], None, None, None, CONNECT_SECONDS)
                self._probe = None
            except (aiohttp.ClientError, TimeoutError):
                await asyncio.sleep(_PROBE_SECONDS)

    def _record_login(self, reply: Reply) -> None:
        is_refused = reply.status in (_UNAUTHORIZED, 403) and (
            b"password" in reply.data or b"locked" in reply.data
        )
        if self._logins and (is_refused or self._was_refused):
            (self._logins.refused if is_refused else self._logins.accepted)()
        self._was_refused = is_refused

    def _no_answer(self, untrusted: bool = False) -> Unavailable:
        if untrusted:
            return Unavailable(
                "TLS to CouchDB at {server} fails. Name its authority in SSL_CERT_FILE.",
                server=self.address.server,
            )
        return Unavailable(
            "CouchDB at {server} does not answer. Check that it is running.", server=self.address.server
        )

    def _failure(self, reply: Reply) -> Exception:
        if reply.status == 507 or b"enospc" in reply.data:
            return OutOfSpace(
                "CouchDB at {server} has no room. Free some space on its disk.", server=self.address.server
            )
        remedy = _REMEDIES.get(401 if reply.status == 403 else reply.status, message("See its log."))
        return Unavailable(
            "CouchDB at {server} answers {status}. {remedy}",
            server=self.address.server,
            status=reply.status,
            remedy=remedy,
        )


async def each(works: Iterable[Coroutine[Any, Any, None]], at_once: int) -> None:
    """Runs coroutines a few at a time, taking each from `works` only when needed.

    A failure cancels the rest.
    """
    waiting = iter(works)

    async def worker() -> None:
        for work in waiting:
            await work

    try:
        async with asyncio.TaskGroup() as group:
            for _ in range(at_once):
                group.create_task(worker())
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None


def _is_missing_database(reply: Reply) -> bool:
    return reply.status == 404 and (b"does not exist" in reply.data or b"no_db_file" in reply.data)
