"""Accepts connections on the HTTP port. A TLS port takes plain HTTP too, in order to send it to HTTPS."""

import asyncio
import logging
import socket
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web

from edgenode.web.local_name import is_loopback

_TLS_HANDSHAKE = b"\x16"
_FIRST_BYTE_SECONDS = 60
_PAUSE_SECONDS = 1

log = logging.getLogger(__name__)


@asynccontextmanager
async def listening(
    runner: web.AppRunner, listener: socket.socket, context: ssl.SSLContext | None
) -> AsyncIterator[None]:
    """Serves the runner's application for the length of the block."""
    await runner.setup()
    tasks: set[asyncio.Task[None]] = set()
    try:
        if context:
            listener.setblocking(False)
            tasks.add(asyncio.create_task(_keep_accepting(runner, listener, context, tasks)))
        else:
            await web.SockSite(runner, listener).start()
        yield
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await runner.cleanup()
        listener.close()


def is_from_this_computer(request: web.Request) -> bool:
    """Whether a browser on this computer asked for `localhost`.

    No proxy or other site's page can pass for it.
    """
    is_proxied = any(name.lower().startswith(("forwarded", "x-forwarded", "via")) for name in request.headers)
    return (
        is_loopback(request.remote or "") and request.host.partition(":")[0] == "localhost" and not is_proxied
    )


async def _keep_accepting(
    runner: web.AppRunner, listener: socket.socket, context: ssl.SSLContext, tasks: set[asyncio.Task[None]]
) -> None:
    while True:
        try:
            connection, _ = await asyncio.get_running_loop().sock_accept(listener)
        except OSError as error:
            log.warning("The HTTP port cannot take a connection: %s", error.strerror)
            await asyncio.sleep(_PAUSE_SECONDS)
            continue
        tasks.add(task := asyncio.create_task(_hand_over(runner, connection, context)))
        task.add_done_callback(tasks.discard)


async def _hand_over(runner: web.AppRunner, connection: socket.socket, context: ssl.SSLContext) -> None:
    loop, readable = asyncio.get_running_loop(), asyncio.Event()
    assert runner.server
    try:
        loop.add_reader(connection, readable.set)
        try:
            await asyncio.wait_for(readable.wait(), _FIRST_BYTE_SECONDS)
        finally:
            loop.remove_reader(connection)
        is_tls = connection.recv(1, socket.MSG_PEEK) == _TLS_HANDSHAKE
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        await loop.connect_accepted_socket(runner.server, connection, ssl=context if is_tls else None)
    except OSError:
        connection.close()
    except asyncio.CancelledError:
        connection.close()
        raise
