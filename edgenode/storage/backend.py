"""Opens the back end that a node's settings name."""

from pathlib import Path

from edgenode.settings.config import Config
from edgenode.settings.storage import StorageSettings
from edgenode.storage.couch.address import NODE_LOGIN_FILE, Address, read_login
from edgenode.storage.embedded_catalog import EmbeddedCatalog
from edgenode.storage.embedded_objects import EmbeddedObjects
from edgenode.storage.interface import Stores


def open_embedded(folder: Path) -> Stores:
    return Stores(EmbeddedCatalog(folder / "catalog.sqlite"), EmbeddedObjects(folder / "objects"))


def open_couchdb(folder: Path, settings: StorageSettings) -> Stores:
    # Imported here, so that commands on the embedded store do not wait for aiohttp to load.
    from edgenode.storage.couch.spool import SPOOL_FOLDER, Spool, SpooledCatalog, SpooledObjects

    address = Address(settings.couchdb.rstrip("/"), settings.databases, read_login(folder / NODE_LOGIN_FILE))
    spool = Spool(folder / SPOOL_FOLDER, address)
    return Stores(SpooledCatalog(spool), SpooledObjects(spool))


def open_stores(folder: Path, config: Config) -> Stores:
    settings = config.get(StorageSettings)
    return open_couchdb(folder, settings) if settings.couchdb else open_embedded(folder)
