"""Writes that survive a power cut: write, fsync, rename, fsync the folder."""

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from edgenode.model.errors import BadCall, OutOfSpace
from edgenode.model.message import Message, message

_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
DISK_FULL = message("The node's disk is full. Free some space, and storing resumes by itself.")


@contextmanager
def needing_space(problem: Message = DISK_FULL) -> Iterator[None]:
    """Turns the errors of a full disk into `OutOfSpace`."""
    try:
        yield
    except OSError as error:
        if error.errno in _NO_SPACE:
            raise OutOfSpace(problem) from error
        raise


def fsync(path: Path | str) -> None:
    """Makes a file's bytes, or a folder's list of names, durable."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def start_writing(descriptor: int) -> None:
    """Asks Linux to start writing a file's dirty pages, so that a later `fsync` is shorter."""
    if hasattr(os, "posix_fadvise"):
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)


def make_folder(path: Path) -> None:
    """Creates a folder, and those above it, durably."""
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir(mode=0o700, exist_ok=True)
        fsync(path.parent)


def write_file(path: Path, data: bytes) -> None:
    """Replaces a file whole or not at all. Only its owner can read it."""
    with needing_space():
        with _replacing(path, path.with_name(f".{path.name}.{secrets.token_hex(4)}")) as draft:
            draft.touch(0o600, exist_ok=False)
            draft.write_bytes(data)
        fsync(path.parent)


@contextmanager
def drafted(target: Path) -> Iterator[Path]:
    """For an export: a path to write to, which becomes `target` only if all goes well."""
    if not target.parent.is_dir():
        raise BadCall("There is no folder {parent}. Make it, or choose another place.", parent=target.parent)
    full = message("There is no room in {folder}. Free some, or choose another place.", folder=target.parent)
    with needing_space(full), _replacing(target, target.with_name(target.name + ".part")) as draft:
        yield draft


@contextmanager
def _replacing(target: Path, draft: Path) -> Iterator[Path]:
    """Syncs `draft` and renames it to `target` if the block ends well, and deletes it otherwise."""
    try:
        yield draft
        fsync(draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
