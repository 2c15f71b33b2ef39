"""The files of a courier bundle: a folder of parts, each a run of separately encrypted records.

So a bad sector costs only the records that it touches.
"""

import hmac
import os
import re
import secrets
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import BinaryIO

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from edgenode.model.errors import NewerFormat
from edgenode.model.message import message
from edgenode.storage.durable import fsync

BUNDLE_VERSION = 1
PART_BYTES = 1 << 28
"""Well under FAT32's 4 GiB."""
MAX_RECORD_BYTES = 1 << 25

_MAGIC = b"EDGENODE-COURIER"
_HEAD = struct.Struct(f">{len(_MAGIC)}sH")
_LENGTH = struct.Struct(">I")
_NONCE = struct.Struct(">IQ")
_NAME = re.compile(r"edgenode-([0-9a-f]{16})-([0-9a-f]{32})")


class Record(IntEnum):
    LOST = 0
    """Never written: it stands for whatever a reader could not authenticate."""
    MANIFEST = 1
    DOCUMENTS = 2
    CATALOG_END = 3
    OBJECT = 4
    DATA = 5
    END = 6
    PART_END = 7


@dataclass(frozen=True)
class Channel:
    """One direction between two nodes that share a secret."""

    secret: str
    direction: str

    @property
    def label(self) -> str:
        """A tag by which the receiver finds its bundles. It tells nobody else whose they are."""
        return self._derive("label").hex()[:16]

    def cipher(self, salt: str) -> ChaCha20Poly1305:
        return ChaCha20Poly1305(self._derive(f"key {salt}"))

    def bundles(self, drive: Path) -> list[Path]:
        """This channel's bundles on a drive. It ignores case, since FAT names may show in capitals."""
        names = ((path, _NAME.fullmatch(path.name.lower())) for path in sorted(drive.iterdir()))
        return [path for path, name in names if name and name[1] == self.label]

    def _derive(self, purpose: str) -> bytes:
        text = f"edgenode courier {BUNDLE_VERSION} {self.direction} {purpose}"
        return hmac.digest(self.secret.encode(), text.encode(), "sha256")


class Writer:
    def __init__(self, drive: Path, channel: Channel, part_bytes: int = PART_BYTES) -> None:
        salt = secrets.token_hex(16)
        self.folder = drive / f"edgenode-{channel.label}-{salt}"
        self.folder.mkdir()
        self._cipher = channel.cipher(salt)
        self._part_bytes = part_bytes
        self._part = self._records = 0
        self._file = self._open_part()

    def write(self, kind: Record, payload: bytes = b"") -> None:
        if self._file.tell() >= self._part_bytes:
            self._seal(Record.PART_END, b"")
            self._close_part()
            self._part, self._records = self._part + 1, 0
            self._file = self._open_part()
        self._seal(kind, payload)

    def _seal(self, kind: Record, payload: bytes) -> None:
        sealed = self._cipher.encrypt(_NONCE.pack(self._part, self._records), bytes([kind]) + payload, None)
        self._file.write(_LENGTH.pack(len(sealed)) + sealed)
        self._records += 1

    def close(self) -> None:
        """Finishes the bundle. On return, the drive can be pulled out."""
        self.write(Record.END)
        self._close_part()
        fsync(self.folder)
        fsync(self.folder.parent)

    def _open_part(self) -> BinaryIO:
        file = (self.folder / f"{self._part:06}.part").open("wb")
        file.write(_HEAD.pack(_MAGIC, BUNDLE_VERSION))
        return file

    def _close_part(self) -> None:
        self._file.flush()
        os.fsync(self._file.fileno())
        self._file.close()


def read(folder: Path, channel: Channel) -> Iterator[tuple[Record, bytes]]:
    """The authentic records in order, with `LOST` wherever something is damaged or missing."""
    cipher = channel.cipher(folder.name.lower().rpartition("-")[2])
    parts = sorted(path for path in folder.iterdir() if re.fullmatch(r"[0-9]{6}\.part", path.name.lower()))
    expected = 0
    for path in parts:
        if int(path.stem) != expected:
            yield Record.LOST, b""
        for kind, payload in _read_part(path, cipher):
            if kind is Record.END:
                return
            # Without it, a part cut short between two records would pass for whole.
            if kind is Record.PART_END:
                expected = int(path.stem) + 1
                break
            yield kind, payload
    yield Record.LOST, b""


def _read_part(path: Path, cipher: ChaCha20Poly1305) -> Iterator[tuple[Record, bytes]]:
    try:
        with path.open("rb") as file:
            magic, version = _HEAD.unpack(file.read(_HEAD.size))
            if magic == _MAGIC and version > BUNDLE_VERSION:
                raise NewerFormat(
                    message("The bundle {name}", name=path.parent.name), version, BUNDLE_VERSION
                )
            number = 0
            while prefix := file.read(_LENGTH.size):
                (length,) = _LENGTH.unpack(prefix)
                if not 0 < length <= MAX_RECORD_BYTES:
                    raise ValueError("not a record's length")
                yield _opened(cipher, _NONCE.pack(int(path.stem), number), file.read(length))
                number += 1
    except (OSError, ValueError, struct.error):
        yield Record.LOST, b""


def _opened(cipher: ChaCha20Poly1305, nonce: bytes, sealed: bytes) -> tuple[Record, bytes]:
    try:
        plain = cipher.decrypt(nonce, sealed, None)
        return Record(plain[0]), plain[1:]
    except (InvalidTag, ValueError, IndexError):
        return Record.LOST, b""
