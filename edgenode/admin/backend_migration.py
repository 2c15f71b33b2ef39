"""Moves a node to another back end. It stays on the old one until the settings change, at the very end."""

import shutil
from contextlib import ExitStack, closing
from pathlib import Path

import msgspec

from edgenode.admin import mirrors
from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import BadCall, Unavailable
from edgenode.model.message import message
from edgenode.model.text import read_text
from edgenode.runtime.run_lock import hold_run_lock
from edgenode.settings.editing import with_values
from edgenode.settings.storage import StorageSettings
from edgenode.storage import backend
from edgenode.storage.copying import Copy, Track
from edgenode.storage.couch import provision
from edgenode.storage.couch.address import ADMIN_LOGIN_FILE, NODE_LOGIN_FILE, Address, parse_url
from edgenode.storage.couch.catalog import CouchCatalog
from edgenode.storage.couch.client import Client
from edgenode.storage.couch.objects import CouchObjects
from edgenode.storage.couch.spool import Spool
from edgenode.storage.durable import make_folder, write_file
from edgenode.storage.interface import Stores
from edgenode.storage.sqlite import Database

FOLDER = "migration"
_MIGRATIONS = ("CREATE TABLE plan (body BLOB NOT NULL);",)
_STILL_OPEN = message(
    "Everything so far is copied, but the node, or another command, is running. "
    "Stop it, then run this command again to copy the rest and switch."
)


class _Plan(msgspec.Struct, frozen=True):
    """The source and target of a migration, where None is the embedded store.

    It keeps the logins, because their files change before the settings do.
    """

    source: Address | None
    target: Address | None
    is_verified: bool = False


def migrate(local: LocalNode, url: str | None, track: Track) -> str:
    """Moves the node to the CouchDB at `url`, or with None to the embedded store. Returns what was done."""
    admin = parse_url(url, local.name) if url is not None else None
    settings = _settings(admin)
    _edited_config(local, settings)  # finds a file that cannot be edited before the work, not after it
    work = local.folder / FOLDER
    make_folder(work)
    with ExitStack() as stack:
        try:
            stack.enter_context(hold_run_lock(work))
        except Unavailable:
            raise Unavailable("Another migration of this node is under way. Wait for it to end.") from None
        record = stack.enter_context(closing(Database(work / "record.sqlite")))
        record.ensure("migration", _MIGRATIONS)
        if local.config.get(StorageSettings) == settings:
            outcome = _stay(local, record, admin)
        else:
            outcome = _move(local, record, admin, track)
    shutil.rmtree(work)
    with LocalNode(local.folder) as moved:
        moved.archive.try_catch_up_index()
    return outcome


def _stay(local: LocalNode, record: Database, admin: Address | None) -> str:
    plan = _saved_plan(record)
    if plan and plan.is_verified and _settings(plan.target) == _settings(admin):
        _clear_away(local.folder, plan)
        return "The migration was interrupted after the switch, and is now complete."
    if not admin:
        return "This node is on the embedded store already."
    provision.create_databases(admin)
    provision.save_logins(local.folder, provision.create_user(admin, may_erase=True), admin)
    return "This node is on that CouchDB already. Its login and design documents are renewed; restart it."


def _move(local: LocalNode, record: Database, admin: Address | None, track: Track) -> str:
    if names := mirrors.names(local):
        raise BadCall(
            "A mirror copies the present databases. Run `edgenode mirror remove {names}` first.",
            names=names[0],
        )
    plan = _plan(local, record, admin)
    is_same = plan.source and plan.target and provision.is_same_place(plan.source, plan.target)
    with (
        closing(open_directly(local.folder, plan.source)) as source,
        closing(open_directly(local.folder, plan.target)) as target,
    ):
        copy = Copy(source, target, record, local.folder / FOLDER / "objects")
        if not is_same:
            copy.run(track)
        with ExitStack() as stack:
            try:
                stack.enter_context(backend.only_user(local.folder))
            except BlockingIOError:
                raise Unavailable(_STILL_OPEN) from None
            if not is_same:
                _drain(local.folder, plan.source)
                copy.run(lambda items, total, label: iter(items))
                copy.drop_removed()
            _save_plan(record, msgspec.structs.replace(plan, is_verified=True))
            if admin and plan.target:
                provision.save_logins(local.folder, plan.target, admin)
            write_file(local.config.path, _edited_config(local, _settings(admin)).encode())
    _clear_away(local.folder, plan)
    done = "Copied and verified {} documents and {} objects.".format(*copy.counts())
    where = f"CouchDB at {admin.server}" if admin else "the embedded store"
    left = f" The databases at {plan.source.server} are left as they were." if plan.source else ""
    return f"{done} This node is now on {where}.{left}"


def _plan(local: LocalNode, record: Database, admin: Address | None) -> _Plan:
    old, now = _saved_plan(record), local.config.get(StorageSettings)
    is_resumed = old is not None and _settings(old.source) == now
    source = old.source if old and is_resumed and old.is_verified else backend.address_of(local.folder, now)
    target = None
    if admin:
        provision.create_databases(admin)
        is_known = old and old.target and _settings(old.target) == _settings(admin)
        target = old.target if old and is_known else provision.create_user(admin, may_erase=True)
    plan = _Plan(source, target)
    _save_plan(record, plan)
    return plan


def open_directly(folder: Path, address: Address | None) -> Stores:
    """Opens a back end without the spool, which would hide a failure to store or to read."""
    if not address:
        return backend.open_embedded(folder)
    client = Client(address)
    return Stores(CouchCatalog(client), CouchObjects(client, folder))


def _drain(folder: Path, address: Address | None) -> None:
    if address:
        with closing(Spool(folder / backend.SPOOL_FOLDER, address)) as spool:
            spool.drain()


def _clear_away(folder: Path, plan: _Plan) -> None:
    if not plan.source:
        for path in folder.glob(f"{backend.CATALOG_FILE}*"):
            path.unlink()
        shutil.rmtree(folder / backend.OBJECTS_FOLDER, ignore_errors=True)
    if not plan.target:
        shutil.rmtree(folder / backend.SPOOL_FOLDER, ignore_errors=True)
        for name in (NODE_LOGIN_FILE, ADMIN_LOGIN_FILE):
            (folder / name).unlink(missing_ok=True)


def _settings(address: Address | None) -> StorageSettings:
    return StorageSettings(address.server, address.databases) if address else StorageSettings()


def _edited_config(local: LocalNode, settings: StorageSettings) -> str:
    return with_storage(read_text(local.config.path), settings, local.config.path)


def with_storage(before: str, settings: StorageSettings, source: Path) -> str:
    return with_values(before, settings.table, msgspec.structs.asdict(settings), source)


def _saved_plan(record: Database) -> _Plan | None:
    row = record.one("SELECT body FROM plan")
    return msgspec.json.decode(row[0], type=_Plan) if row else None


def _save_plan(record: Database, plan: _Plan) -> None:
    with record.write() as db:
        db.execute("DELETE FROM plan")
        db.execute("INSERT INTO plan VALUES (?)", (msgspec.json.encode(plan),))
