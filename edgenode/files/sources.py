"""Finds the files in what people import: files, folders, DICOMDIR media and zip archives."""

import os
import re
import stat
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO, cast

from edgenode.dicom import streams
from edgenode.dicom.part10 import locate
from edgenode.dicom.scanner import Scanner
from edgenode.model.errors import BadDicom
from edgenode.model.message import NO_MESSAGE, Message, message

DIRECTORY_CLASS = "1.2.840.10008.1.3.10"
MAX_ZIP_MEMBERS = 500_000
MAX_MEMBER_BYTES = 16 << 30
ZIP_MARKS = (b"PK\3\4", b"PK\5\6")
_RECORDS, _FILE_ID = 0x00041220, 0x00041500
# zipfile inflates the other methods without any bound on memory.
_ZIP_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, UnicodeError)
DAMAGED_ZIP = message("The zip archive is damaged or incomplete. Copy it again.")


@dataclass(frozen=True, slots=True)
class Entry:
    path: Path
    size: int = 0
    stamp: str = ""
    """Changes when the content does."""
    member: int | None = None
    """Its place in the zip archive at `path`. Names can repeat there."""
    member_name: str = ""
    problem: Message = NO_MESSAGE
    """Why it cannot be read, where that is known without trying."""
    nested: bool = False
    """Whether it came out of the file or member above, which can only be read again as a whole."""

    @property
    def name(self) -> str:
        return f"{self.path}/{self.member_name}" if self.member_name else str(self.path)

    def inside(self, name: str) -> "Entry":
        """The entry of a file that this one contains."""
        return replace(self, member_name="/".join(filter(None, (self.member_name, name))), nested=True)


def entries(paths: Iterable[Path], *, avoid: Path | None = None) -> Iterator[Entry]:
    """Every file at or under `paths`. The folder `avoid` is entered only by a path that is inside it."""
    seen = {_identity(avoid.stat())} if avoid else set()
    for path in paths:
        if _is_directory_file(path):
            yield from _listed(path)
        else:
            for entry in files(path, seen):
                yield from expanded(entry)


def files(root: Path, seen: set[tuple[int, int]]) -> Iterator[Entry]:
    """Every file under a path. It follows links, and enters no folder twice."""
    stack = [root]
    while stack:
        path = stack.pop()
        try:
            status = path.stat()
            if stat.S_ISREG(status.st_mode):
                yield Entry(
                    path, status.st_size, f"{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}"
                )
            elif not stat.S_ISDIR(status.st_mode):
                yield Entry(path, problem=message("It is not a regular file."))
            elif _identity(status) not in seen:
                seen.add(_identity(status))
                stack += sorted(path.iterdir(), reverse=True)
        except OSError as error:
            yield Entry(path, problem=unreadable(error))


def expanded(entry: Entry) -> list[Entry]:
    """The members of a zip archive; any other file stands for itself."""
    try:
        if entry.problem:
            return [entry]
        with entry.path.open("rb") as file:
            if not is_zip(file):
                return [entry]
            with zipfile.ZipFile(file) as archive:
                members = archive.infolist()
    except OSError as error:
        return [replace(entry, problem=unreadable(error))]
    except ZIP_ERRORS:
        return [replace(entry, problem=DAMAGED_ZIP)]
    if any(member.filename.endswith(".class") for member in members) and any(
        member.filename.upper() == "META-INF/MANIFEST.MF" for member in members
    ):
        return [entry]  # a Java program, such as the viewer on a patient's CD
    if len(members) > MAX_ZIP_MEMBERS:
        problem = message("The zip archive has over {limit} members. Split it.", limit=MAX_ZIP_MEMBERS)
        return [replace(entry, problem=problem)]
    if sum(member.compress_size for member in members) > entry.size:
        return [replace(entry, problem=message("The zip archive's members overlap. Make it again."))]
    return [
        Entry(entry.path, member.file_size, entry.stamp, number, member.filename, _member_problem(member))
        for number, member in enumerate(members)
        if not member.filename.endswith("/")
    ]


def is_zip(stream: BinaryIO) -> bool:
    start = streams.read_up_to(stream, 0, 132)
    return start.startswith(ZIP_MARKS) and start[128:] != b"DICM"


def unreadable(error: OSError) -> Message:
    return message("It cannot be read: {error}.", error=error.strerror or error)


def is_unreadable(reason: Message) -> bool:
    """Whether the operating system refused the file, which may pass."""
    return reason.code == unreadable(OSError()).code


class Opener:
    """Opens entries, and keeps the last zip archive open for its next member."""

    def __init__(self) -> None:
        self._archive: zipfile.ZipFile | None = None

    @contextmanager
    def open(self, entry: Entry) -> Iterator[BinaryIO]:
        if entry.member is None:
            with entry.path.open("rb") as file:
                yield file
            return
        if self._archive is None or self._archive.filename != str(entry.path):
            self.close()
            self._archive = zipfile.ZipFile(entry.path)
        if entry.member >= len(self._archive.infolist()):
            raise zipfile.BadZipFile
        listed = self._archive.infolist()[entry.member]
        if listed.compress_type == zipfile.ZIP_STORED:
            # Newer Pythons stop checking such a member's CRC at the first seek.
            with self._archive.open(listed) as member:
                while member.read(streams.CHUNK_BYTES):
                    pass
        with self._archive.open(listed) as member:
            yield cast(BinaryIO, member)

    def close(self) -> None:
        if self._archive:
            self._archive.close()
            self._archive = None


def _member_problem(member: zipfile.ZipInfo) -> Message:
    if member.flag_bits & 1:
        return message("It is protected by a password. Unzip the archive, and import the folder.")
    if member.compress_type not in _ZIP_METHODS:
        return message(
            "It is compressed by a method other than Deflate. Unzip the archive, and import the folder."
        )
    if member.file_size > MAX_MEMBER_BYTES:
        return message(
            "It is larger than {limit} GiB. Unzip the archive, and import the folder.",
            limit=MAX_MEMBER_BYTES >> 30,
        )
    return NO_MESSAGE


def _is_directory_file(path: Path) -> bool:
    return _on_any_medium(path.name) == "dicomdir" and path.is_file()


def _listed(directory_file: Path) -> Iterator[Entry]:
    try:
        with directory_file.open("rb") as file:
            file_ids = _file_ids(file)
    except OSError as error:
        yield Entry(directory_file, problem=unreadable(error))
        return
    except BadDicom:
        yield Entry(directory_file, problem=message("The DICOMDIR is damaged. Import its folder instead."))
        return
    listings: dict[Path, dict[str, Path]] = {}
    for parts in file_ids:
        # Each part is looked up among names that exist, so a file id cannot lead out of the medium.
        path: Path | None = directory_file.parent
        for part in parts:
            path = path and _child(path, part, listings)
        if path and path.is_file():
            yield from files(path, set())
        else:
            problem = message("The DICOMDIR lists it, but it is not on the medium.")
            yield Entry(Path(f"{directory_file.parent}/{'/'.join(parts)}"), problem=problem)


def _file_ids(file: BinaryIO) -> list[list[str]]:
    located = locate(file)
    scanner = Scanner(streams.tail(file, located.offset), located.syntax)
    records = scanner.find(_RECORDS)
    if records is None:
        raise BadDicom("There are no directory records.")
    found = dict.fromkeys(
        scanner.read(element.offset, element.length).decode("latin-1").strip(" \0").replace("/", "\\")
        for item in scanner.items(records)
        for element in scanner.elements(item, 1)
        if element.tag == _FILE_ID
    )
    return [file_id.split("\\") for file_id in found if file_id]


def _child(folder: Path, name: str, listings: dict[Path, dict[str, Path]]) -> Path | None:
    if folder not in listings:
        try:
            children = list(folder.iterdir())
        except OSError:
            children = []
        listings[folder] = {_on_any_medium(child.name): child for child in children}
        listings[folder] |= {child.name: child for child in children}
    return listings[folder].get(name) or listings[folder].get(_on_any_medium(name))


def _on_any_medium(name: str) -> str:
    """A file's name without what a mount or a copy may add: `IM1` may be `im1`, `IM1.;1` or `IM1.dcm`."""
    return re.sub(r"(\.(dcm|dicom|dic|ima|img)?)?(;1)?$", "", name.strip().lower(), count=1)


def _identity(status: os.stat_result) -> tuple[int, int]:
    return status.st_dev, status.st_ino
