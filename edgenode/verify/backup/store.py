"""A backup folder: pieces named by their contents, and numbered snapshots that refer to them."""

import fcntl
import hmac
import io
import os
import secrets
import unicodedata
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, BinaryIO, Self, TypeVar

import msgspec
import zstandard
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.kdf.scrypt import Scrypt

from edgenode.model.documents import Digest
from edgenode.model.errors import BadCall, Corrupt, NewerFormat, NotFound, OutOfSpace, Refused, Unavailable
from edgenode.model.message import message
from edgenode.storage.durable import make_folder, write_file

BACKUP_VERSION = 1
LABEL_FILE = "edgenode-backup.json"
PIECE_BYTES = 4 << 20
_NONCE_BYTES = 12
_MAX_STORED_BYTES = PIECE_BYTES + (1 << 16)

T = TypeVar("T")
Pieces = list[Digest]


class _Version(msgspec.Struct):
    v: int


class Label(_Version):
    """The file that identifies a backup folder."""

    node: str
    salt: Annotated[bytes, msgspec.Meta(min_length=16, max_length=16)]
    encrypted: bool
    proof: str
    """A keyed hash of the label, which tells a wrong passphrase from damage."""


class BackupStore:
    """Reads and writes the compressed, optionally encrypted pieces of one backup folder."""

    def __init__(self, folder: Path, label: Label, passphrase: str) -> None:
        self.folder, self.node = folder, label.node
        self.bytes_added = 0
        keys = _derive(passphrase, label.salt) if label.encrypted else label.salt * 4
        self._naming_key = keys[:32]
        self._cipher = ChaCha20Poly1305(keys[32:]) if label.encrypted else None
        self.proof = self._name(f"{label.v}:{label.node}".encode())

    @classmethod
    def open(cls, folder: Path, passphrase: str) -> Self:
        label = read_label(folder)
        if label.encrypted and not passphrase:
            raise BadCall(
                "The backup in {folder} is encrypted. Give its passphrase with --passphrase-file.",
                folder=folder,
            )
        if passphrase and not label.encrypted:
            raise BadCall(
                "The backup in {folder} is not encrypted. For one that is, use an empty folder.",
                folder=folder,
            )
        backup = cls(folder, label, passphrase)
        if not hmac.compare_digest(backup.proof.encode(), label.proof.encode()):
            if label.encrypted:
                raise Refused("That is not the passphrase of the backup in {folder}.", folder=folder)
            raise Corrupt("{folder} is damaged. Use another backup.", folder=folder / LABEL_FILE)
        return backup

    @classmethod
    def open_or_create(cls, folder: Path, node: str, passphrase: str) -> Self:
        if not (folder / LABEL_FILE).exists():
            if folder.exists() and any(p.name[0] != "." and p.name != "lost+found" for p in folder.iterdir()):
                raise BadCall("{folder} holds other files. Back up to a new or empty folder.", folder=folder)
            label = Label(BACKUP_VERSION, node, secrets.token_bytes(16), bool(passphrase), "")
            label.proof = cls(folder, label, passphrase).proof
            make_folder(folder)
            write_file(folder / LABEL_FILE, msgspec.json.encode(label))
        backup = cls.open(folder, passphrase)
        if backup.node != node:
            raise BadCall(
                "{folder} holds the backups of node {node}. Give each node its own folder.",
                folder=folder,
                node=backup.node,
            )
        return backup

    @contextmanager
    def locked(self, *, writing: bool) -> Iterator[None]:
        # A backup may be on NFS, which gives an exclusive lock only on a file that is open for writing.
        with (self.folder / LABEL_FILE).open("r+b" if writing else "rb") as label:
            try:
                fcntl.flock(label, (fcntl.LOCK_EX if writing else fcntl.LOCK_SH) | fcntl.LOCK_NB)
            except BlockingIOError:
                raise Unavailable(
                    "Another backup or restore is using {folder}. Try later.", folder=self.folder
                ) from None
            yield

    def put(self, stream: BinaryIO, piece_bytes: int = PIECE_BYTES) -> Pieces:
        """Cuts a stream into pieces, stores the new ones, and returns the names of all."""
        names = []
        while data := stream.read(piece_bytes):
            names.append(self._name(data))
            if not self.has(names[-1:]):
                self._write(self._path(names[-1]), data)
        return names

    def put_json(self, value: Any) -> Pieces:
        return self.put(io.BytesIO(msgspec.json.encode(value)))

    def has(self, names: Iterable[str]) -> bool:
        return all(self._path(name).exists() for name in names)

    def get(self, names: Iterable[str]) -> Iterator[bytes]:
        """Yields the contents of these pieces. Raises `Corrupt` for one that is damaged or missing."""
        for name in names:
            data = self._read(self._path(name))
            if self._name(data) != name:
                raise _damaged(self._path(name))
            yield data

    def get_json(self, names: Iterable[str], shape: type[T]) -> T:
        return self._decode(b"".join(self.get(names)), shape)

    def snapshots(self) -> list[int]:
        """Returns the snapshots' numbers, oldest first. They are not dated, since a clock may be wrong."""
        names = (path.name for path in self.folder.glob("snapshots/*"))
        return sorted(int(name) for name in names if name.isascii() and name.isdigit())

    def add_snapshot(self, pieces: Pieces) -> int:
        number = max(self.snapshots(), default=0) + 1
        self._write(self._snapshot_path(number), msgspec.json.encode(pieces))
        return number

    def snapshot(self, number: int) -> Pieces:
        if number not in self.snapshots():
            raise NotFound(
                "{folder} has no snapshot {number}. List them with `edgenode backup --list`.",
                folder=self.folder,
                number=number,
            )
        return self._decode(self._read(self._snapshot_path(number)), Pieces)

    def forget_snapshot(self, number: int) -> None:
        self._snapshot_path(number).unlink()

    def names(self) -> list[str]:
        return sorted(path.name for path in self.folder.glob("pieces/??/[0-9a-f]*"))

    def discard(self, names: Collection[str]) -> None:
        """Deletes these pieces, and the drafts that an interrupted backup left."""
        for path in (*map(self._path, names), *self.folder.glob("pieces/??/.*")):
            path.unlink(missing_ok=True)

    def _name(self, data: bytes) -> str:
        return hmac.digest(self._naming_key, data, "sha256").hex()

    def _path(self, name: str) -> Path:
        return self.folder / "pieces" / name[:2] / name

    def _snapshot_path(self, number: int) -> Path:
        return self.folder / "snapshots" / f"{number:08}"

    def _write(self, path: Path, data: bytes) -> None:
        data = zstandard.ZstdCompressor(write_checksum=True).compress(data)
        if self._cipher:
            nonce = os.urandom(_NONCE_BYTES)
            data = nonce + self._cipher.encrypt(nonce, data, path.name.encode())
        try:
            make_folder(path.parent)
            write_file(path, data)
        except OutOfSpace:
            raise OutOfSpace(
                "The disk of {folder} is full. Free some space, and back up again.", folder=self.folder
            ) from None
        self.bytes_added += len(data)

    def _read(self, path: Path) -> bytes:
        try:
            with path.open("rb") as file:
                data = file.read(_MAX_STORED_BYTES)
            if self._cipher:
                data = self._cipher.decrypt(data[:_NONCE_BYTES], data[_NONCE_BYTES:], path.name.encode())
            if not 0 <= zstandard.frame_content_size(data) <= PIECE_BYTES:
                raise _damaged(path)
            return zstandard.decompress(data)
        except (FileNotFoundError, InvalidTag, ValueError, zstandard.ZstdError):
            raise _damaged(path) from None

    def _decode(self, data: bytes, shape: type[T]) -> T:
        try:
            return msgspec.json.decode(data, type=shape)
        except (ValueError, RecursionError):
            raise Corrupt(
                "A list in the backup {folder} is damaged. Use another snapshot.", folder=self.folder
            ) from None


def read_label(folder: Path) -> Label:
    path = folder / LABEL_FILE
    try:
        with path.open("rb") as file:
            data = file.read(4096)
        if (version := msgspec.json.decode(data, type=_Version).v) > BACKUP_VERSION:
            raise NewerFormat(message("The backup in {folder}", folder=folder), version, BACKUP_VERSION)
        return msgspec.json.decode(data, type=Label)
    except FileNotFoundError:
        raise NotFound(
            "There is no backup in {folder}. Check the path, and that the disk is mounted.", folder=folder
        ) from None
    except (ValueError, RecursionError):
        raise Corrupt("{path} is damaged. Use another backup.", path=path) from None


def _derive(passphrase: str, salt: bytes) -> bytes:
    # One keyboard types an accent as one character, and another as two.
    return Scrypt(salt, 64, n=1 << 17, r=8, p=1).derive(unicodedata.normalize("NFC", passphrase).encode())


def _damaged(path: Path) -> Corrupt:
    return Corrupt("{path} is damaged or missing in the backup.", path=path)
