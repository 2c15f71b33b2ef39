"""Tells systemd that the node is ready, and that it is still alive. Anywhere else this does nothing."""

import asyncio
import os
import socket
from contextlib import suppress


def notify(state: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as connection:
            connection.setblocking(False)
            connection.sendto(state.encode(), f"\0{address[1:]}" if address.startswith("@") else address)


async def keep_watchdog_fed() -> None:
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    while microseconds.isdigit():
        await asyncio.sleep(int(microseconds) / 4e6)
        # From a worker, so that a node whose workers are all stuck counts as dead even if its loop turns.
        await asyncio.to_thread(notify, "WATCHDOG=1")
