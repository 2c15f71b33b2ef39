"""Checks and repairs an archive's SQLite files. This works on a folder that no longer opens."""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from edgenode.index import rebuilding
from edgenode.index.index import Index
from edgenode.model.errors import Corrupt
from edgenode.storage import salvage
from edgenode.storage.backend import CATALOG_FILE as CATALOG
from edgenode.storage.backend import only_user
from edgenode.storage.durable import make_folder
from edgenode.storage.embedded_catalog import EmbeddedCatalog
from edgenode.storage.sqlite import damage_marker
from edgenode.verify.losses import DAMAGED_FOLDER

INDEX, PRIVATE = "index.sqlite", "private.sqlite"

log = logging.getLogger(__name__)


def archive_folders(folder: Path) -> list[Path]:
    return [folder, *sorted(folder.glob("projects/*/"))]


def repair_suspects(folder: Path) -> None:
    """Repairs the files that are marked as damaged or do not open, before a node starts.

    The others are not checked, since that takes minutes at a hub.
    """
    for place in archive_folders(folder):
        if is_suspect(place):
            with _exclusive_access(folder) as exclusive:
                for line in repair(place, exclusive=exclusive):
                    log.warning("%s", line)


def repair_all(folder: Path, *, force_index: bool) -> list[str]:
    """Checks and repairs the files of every archive in a node's folder. Returns a line for each repair."""
    if not salvage.is_sound(folder / PRIVATE):
        raise Corrupt(
            "{folder}, with this node's keys, is damaged. Restore a backup into a new folder, or create the "
            "node again and join with a new invitation. Keep this folder until then.",
            folder=folder / PRIVATE,
        )
    with _exclusive_access(folder) as exclusive:
        places = archive_folders(folder)
        return [
            line for place in places for line in repair(place, exclusive=exclusive, force_index=force_index)
        ]


def clear_catalog(folder: Path) -> None:
    """Removes the catalog's damage marker. Call it once its documents and its pages have been checked."""
    damage_marker(folder / CATALOG).unlink(missing_ok=True)


def is_catalog_suspect(folder: Path) -> bool:
    return damage_marker(folder / CATALOG).exists()


def is_suspect(folder: Path) -> bool:
    return any(
        damage_marker(folder / name).exists() or not salvage.opens(folder / name) for name in (INDEX, CATALOG)
    )


def repair(folder: Path, *, exclusive: bool, force_index: bool = False) -> list[str]:
    """Repairs one archive's catalog and index. `exclusive` says that no other process has them open."""
    done = []
    if not salvage.is_sound(folder / CATALOG):
        if not exclusive:
            damage_marker(folder / CATALOG).touch()
            raise Corrupt(
                "{folder} is damaged. Restart the node, which repairs it as it starts.",
                folder=folder / CATALOG,
            )
        _rewrite_catalog(folder)
        done.append(f"{folder / CATALOG} was damaged, and was written anew from what could be read.")
    if not salvage.is_sound(folder / INDEX):
        _empty_index(folder, exclusive)
        done.append(f"{folder / INDEX} was damaged, and is rebuilt.")
    elif force_index:
        _empty_index(folder, exclusive)
    damage_marker(folder / INDEX).unlink(missing_ok=True)
    return done


@contextmanager
def empty_index(folder: Path) -> Iterator[Path]:
    """Yields a temporary index file that holds only the tables which a rebuild cannot derive from the
    catalog.
    """
    make_folder(folder / "incoming")
    with tempfile.TemporaryDirectory(dir=folder / "incoming") as scratch:
        draft = Path(scratch, INDEX)
        with closing(EmbeddedCatalog(Path(scratch, CATALOG))) as empty:
            index = Index(draft, "", empty, lambda digests: ())
        with closing(index):
            rebuilding.copy_kept_tables(folder / INDEX, index)
        yield draft


@contextmanager
def _exclusive_access(folder: Path) -> Iterator[bool]:
    with ExitStack() as stack:
        try:
            stack.enter_context(only_user(folder))
        except BlockingIOError:
            yield False
        else:
            yield True


def _rewrite_catalog(folder: Path) -> None:
    make_folder(folder / DAMAGED_FOLDER)
    # The index is kept, since only it knows which documents were lost.
    ids, identity = rebuilding.rewind(folder / INDEX)
    salvage.rewrite_catalog(folder / CATALOG, ids, identity, folder / DAMAGED_FOLDER / CATALOG)


def _empty_index(folder: Path, exclusive: bool) -> None:
    with empty_index(folder) as draft:
        if exclusive:
            salvage.remove(folder / INDEX)
        if not salvage.copy(draft, folder / INDEX):
            damage_marker(folder / INDEX).touch()
            raise Corrupt(
                "{folder} is damaged. Restart the node, which repairs it as it starts.", folder=folder / INDEX
            )
