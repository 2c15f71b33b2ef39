"""The USB drives that are plugged in, and the one job at a time that the running node does with them."""

import os
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple

import msgspec

from edgenode.model.errors import BadCall, NotFound
from edgenode.model.message import Message
from edgenode.runtime.status_store import StatusStore

_TOPIC = "drives"


class Drive(NamedTuple):
    path: Path
    free: int
    is_writable: bool


class Job(msgspec.Struct, frozen=True):
    """What a person has asked for, and how far it has come."""

    kind: Literal["backup", "courier"]
    drive: str
    peer: str = ""
    state: Literal["asked", "running", "done", "failed"] = "asked"
    percent: int = 0
    lines: list[Message] = []
    at: float = 0

    @property
    def is_open(self) -> bool:
        return self.state in ("asked", "running")


def mounted(folders: Iterable[str], own: Path) -> list[Drive]:
    """The file systems that are mounted up to two levels below these folders, other than the node's own."""
    found = []
    for folder in map(Path, folders):
        for path in sorted([*folder.glob("*"), *folder.glob("*/*")]) if os.access(folder, os.R_OK) else ():
            with suppress(OSError):
                if os.path.ismount(path) and path.stat().st_dev != own.stat().st_dev:
                    found.append(Drive(path, shutil.disk_usage(path).free, os.access(path, os.W_OK)))
    return found


def chosen(folders: Iterable[str], own: Path, path: str) -> Drive:
    drive = next((one for one in mounted(folders, own) if str(one.path) == path), None)
    if not drive:
        raise NotFound("That drive is not plugged in. Plug it in, and try again.")
    if not drive.is_writable:
        raise BadCall("That drive cannot be written to. Unlock it, or use one that is named EDGENODE.")
    return drive


def last_job(store: StatusStore) -> Job | None:
    return msgspec.convert(store.read(_TOPIC).get("job"), Job | None)


def ask(store: StatusStore, job: Job) -> None:
    with store.db.write():
        if (last := last_job(store)) and last.is_open:
            raise BadCall("A drive is being written to. Wait until that has ended.")
        save_job(store, job)


def save_job(store: StatusStore, job: Job) -> None:
    store.publish(_TOPIC, {"job": job})
