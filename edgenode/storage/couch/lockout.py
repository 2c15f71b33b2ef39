"""Keeps a login that CouchDB has refused from being tried again and again.

After five failures in five minutes CouchDB locks that user out from this address, and for an administrator
that shuts out the people who could repair it. The record is a file, so that every process obeys it.
"""

import hashlib
import time
from contextlib import suppress
from pathlib import Path

from edgenode.storage.couch.address import Address

PAUSE_SECONDS = 150


class LoginGate:
    """Lets one attempt through after each pause, until one succeeds. A new login starts afresh."""

    def __init__(self, folder: Path, address: Address) -> None:
        name = hashlib.sha256(f"{address.server} {address.login.header}".encode()).hexdigest()[:4]
        self._path = folder / f"refused-{name}"

    def may_try(self) -> bool:
        try:
            refused_at = self._path.stat().st_mtime
        except FileNotFoundError:
            return True
        if abs(time.time() - refused_at) < PAUSE_SECONDS:
            return False
        self.refused()  # other callers wait for the outcome of this attempt
        return True

    def refused(self) -> None:
        with suppress(OSError):
            self._path.touch()

    def accepted(self) -> None:
        self._path.unlink(missing_ok=True)
