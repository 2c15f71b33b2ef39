"""A node's folder, opened alike by the running node and by any command."""

import hmac
import secrets
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from edgenode.archive.archive import Archive
from edgenode.archive.cache.quota import DiskQuota
from edgenode.model.errors import BadCall, BadConfig
from edgenode.runtime.alarms import Alarms
from edgenode.runtime.incarnation import Incarnations
from edgenode.runtime.parent_questions import Objects, ParentQuestions
from edgenode.runtime.run_lock import is_running
from edgenode.runtime.status_store import LINKS, StatusStore
from edgenode.settings.config import CONFIG_FILE, Config, parse, render
from edgenode.settings.node import NodeSettings
from edgenode.storage.backend import open_embedded, open_stores
from edgenode.storage.durable import make_folder, write_file
from edgenode.storage.sqlite import Database
from edgenode.storage.wakeup import WakeupSocket

_MIGRATIONS = ("CREATE TABLE identity (name TEXT NOT NULL, secret BLOB NOT NULL);",)


class LocalNode:
    """This node's settings, private data and archives."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.config = Config(folder)
        self.name = self.config.get(NodeSettings).name
        self.private = Database(folder / "private.sqlite")
        """Keys, peers, users and the like. None of it ever replicates."""
        self._secret = self._identify()
        self.alarms = Alarms(self.private)
        self.status_store = StatusStore(folder)
        self.wakeup = WakeupSocket(folder, "site")
        """Notify it after a change to private data that a running node should act on."""
        self.run = secrets.token_hex(8)
        """Names this opening of the folder, and so the running node's process."""
        self.incarnations = Incarnations(self.private)
        self.parent_questions = ParentQuestions(self.status_store, self.wakeup.notify)
        self._archives: dict[str, Archive] = {}
        self._lock = threading.RLock()

    @classmethod
    def create(cls, folder: Path, values: Mapping[str, Mapping[str, Any]]) -> Self:
        """Makes a node from settings by table and key; `node.name` and `node.role` are required."""
        text = render(values)
        check_new(folder, text)
        make_folder(folder)
        folder.chmod(0o700)
        write_file(folder / CONFIG_FILE, text.encode())
        return cls(folder)

    @property
    def archive(self) -> Archive:
        """The clinical archive."""
        return self.archive_for("")

    def archive_for(self, project: str) -> Archive:
        """The archive of a research project's copies, or with "" the clinical one."""
        with self._lock:
            if project not in self._archives:
                self._archives[project] = self._open_project(project) if project else self._open_clinical()
            return self._archives[project]

    def open_archives(self) -> dict[str, Archive]:
        with self._lock:
            return dict(self._archives)

    def secret(self, purpose: str) -> bytes:
        """Derives 32 secret bytes for a purpose. They are the same each time."""
        return hmac.digest(self._secret, purpose.encode(), "sha256")

    def living_incarnations(self) -> list[str]:
        """The incarnations of this node whose receipts its peers may count."""
        archive = self.archive
        return self.incarnations.living(
            {archive.incarnation, *archive.index.documents.incarnations_of(self.name)}
        )

    def ask_parents(self, objects: Objects) -> dict[str, Objects]:
        """For each parent that can be asked now, by its node's name: those of the objects that it lacks."""
        online = self._parents_online()
        answers = self.parent_questions.ask(online, objects) if online else {}
        return {online[link]: lacking for link, lacking in answers.items()}

    def close(self) -> None:
        for archive in self.open_archives().values():
            archive.close()
        self.wakeup.close()
        self.status_store.db.close()
        self.private.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _open_clinical(self) -> Archive:
        stores = open_stores(self.folder, self.config)
        quota = DiskQuota(self.config, self.private, self.alarms, self.ask_parents)
        return Archive(
            self.folder,
            self.name,
            self.secret("seal"),
            stores,
            anonymous=False,
            on_damage=self.wakeup.notify,
            incarnation=self.incarnations.current,
            signing_key=self.secret("signing:"),
            check_space=quota.check,
            find_raw_room=quota.find_raw_room,
            is_online=lambda: bool(self._parents_online()),
        )

    def _parents_online(self) -> dict[str, str]:
        """The node of each parent whose link is up, by the link's name."""
        links = self.status_store.read(LINKS) if is_running(self.folder) else {}
        rules = self.archive.index.feeds.rules()
        return {
            name: rule.node for name, rule in rules.items() if rule.upstream and links.get(name, {}).get("up")
        }

    def _open_project(self, project: str) -> Archive:
        origin = "p-" + self.secret(f"origin:{project}").hex()[:16]
        folder = self.folder / "projects" / origin
        make_folder(folder)
        return Archive(
            folder,
            origin,
            self.secret(f"seal:{project}"),
            open_embedded(folder),
            anonymous=True,
            on_damage=self.wakeup.notify,
        )

    def _identify(self) -> bytes:
        self.private.ensure("identity", _MIGRATIONS)
        if not self.private.one("SELECT 1 FROM identity"):
            sql = "INSERT INTO identity SELECT ?, ? WHERE NOT EXISTS (SELECT 1 FROM identity)"
            self.private.execute(sql, (self.name, secrets.token_bytes(32)))
        name, secret = self.private.rows("SELECT name, secret FROM identity")[0]
        if name != self.name:
            raise BadConfig(
                "{path}: node.name cannot change, since this node's studies carry it. Set it back to "
                '"{name}".',
                path=self.config.path,
                name=name,
            )
        return bytes(secret)


def check_new(folder: Path, settings: str) -> None:
    if (folder / CONFIG_FILE).exists():
        raise BadCall(
            "{folder} holds a node already. Edit its {config_file}, or choose another --dir.",
            folder=folder,
            config_file=CONFIG_FILE,
        )
    try:
        parse(settings, "The new node")
    except BadConfig as error:
        raise BadCall(error.message) from None
