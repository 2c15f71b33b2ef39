"""Lets any process wake the one that runs a node, so that it never has to poll."""

import os
import socket
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

_DEAF_SECONDS = 0.2


class WakeupSocket:
    """A local socket that carries no data, only "check again". Many processes may notify; one waits."""

    def __init__(self, folder: Path, topic: str) -> None:
        stat = folder.stat()
        name = f"edgenode-{stat.st_dev}-{stat.st_ino}-{topic}"
        # The socket stays out of the folder, where it would trip up tools that copy it.
        self._address = f"\0{name}" if sys.platform == "linux" else f"{tempfile.gettempdir()}/{name}"
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._ringer = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._ringer.setblocking(False)
        self._listening = False

    def notify(self) -> None:
        with suppress(OSError):  # nobody listens, or rings are waiting already
            self._ringer.sendto(b"!", self._address)

    def wait(self, timeout: float) -> bool:
        """Waits for a notification, and returns False on timeout.

        The first call returns at once, since it may have missed one.
        """
        if not self._listening:
            self._listen()
            return True
        rung = False
        self._socket.settimeout(timeout)
        with suppress(TimeoutError, BlockingIOError):
            while self._socket.recv(1):
                rung = True
                self._socket.settimeout(0)
        return rung

    def close(self) -> None:
        self._socket.close()
        self._ringer.close()

    def _listen(self) -> None:
        try:
            if not self._address.startswith("\0"):
                with suppress(FileNotFoundError):
                    os.unlink(self._address)
            self._socket.bind(self._address)
            self._listening = True
        except OSError:
            time.sleep(_DEAF_SECONDS)
