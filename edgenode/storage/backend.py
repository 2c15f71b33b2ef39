"""Opens the back end that a node's settings name."""

import fcntl
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from edgenode.settings.config import Config
from edgenode.settings.storage import StorageSettings
from edgenode.storage.couch.address import NODE_LOGIN_FILE, Address, read_login
from edgenode.storage.embedded_catalog import EmbeddedCatalog
from edgenode.storage.embedded_objects import EmbeddedObjects
from edgenode.storage.interface import Stores
from edgenode.storage.locks import locked

if TYPE_CHECKING:
    from edgenode.storage.couch.spool import Spool

CATALOG_FILE = "catalog.sqlite"
OBJECTS_FOLDER = "objects"
SPOOL_FOLDER = "spool"
_LOCK_FILE = "stores.lock"


@dataclass(frozen=True)
class _InUse(Stores):
    lock: ExitStack

    def close(self) -> None:
        with self.lock:
            super().close()


def open_stores(folder: Path, config: Config) -> Stores:
    with ExitStack() as stack:
        # A migration changes the back end only while no process has it open, and this waits for it to end.
        stack.enter_context(locked(folder / _LOCK_FILE, fcntl.LOCK_SH))
        config.reload()
        address = address_of(folder, config.get(StorageSettings))
        stores = open_couchdb(folder, address) if address else open_embedded(folder)
        return _InUse(stores.catalog, stores.objects, stack.pop_all())


def open_embedded(folder: Path) -> Stores:
    return Stores(EmbeddedCatalog(folder / CATALOG_FILE), EmbeddedObjects(folder / OBJECTS_FOLDER))


def open_couchdb(folder: Path, address: Address) -> Stores:
    # Imported here, so that commands on the embedded store do not wait for aiohttp to load.
    from edgenode.storage.couch.spool import Spool
    from edgenode.storage.couch.spooled import SpooledCatalog, SpooledObjects

    spool = Spool(folder / SPOOL_FOLDER, address)
    return Stores(SpooledCatalog(spool), SpooledObjects(spool))


def spool_of(stores: Stores) -> "Spool | None":
    """The spool in front of CouchDB, or None on the embedded store."""
    return getattr(stores.catalog, "spool", None)


def address_of(folder: Path, settings: StorageSettings) -> Address | None:
    """The address of the node's CouchDB, or None on the embedded store."""
    if not settings.couchdb:
        return None
    return Address(settings.couchdb.rstrip("/"), settings.databases, read_login(folder / NODE_LOGIN_FILE))


@contextmanager
def only_user(folder: Path) -> Iterator[None]:
    """Takes the stores for this process alone. Raises `BlockingIOError` if another has them open."""
    with locked(folder / _LOCK_FILE, fcntl.LOCK_EX | fcntl.LOCK_NB):
        yield
