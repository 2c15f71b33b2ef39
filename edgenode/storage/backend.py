"""Opens the back end that a node's settings name."""

from pathlib import Path

from edgenode.settings.config import Config
from edgenode.storage.embedded_catalog import EmbeddedCatalog
from edgenode.storage.embedded_objects import EmbeddedObjects
from edgenode.storage.interface import Stores


def open_embedded(folder: Path) -> Stores:
    return Stores(EmbeddedCatalog(folder / "catalog.sqlite"), EmbeddedObjects(folder / "objects"))


def open_stores(folder: Path, config: Config) -> Stores:
    return open_embedded(folder)
