"""The coordinator's export: de-identified copies as DICOM files, with a manifest in CSV."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from edgenode.archive import retrieve
from edgenode.archive.archive import Archive
from edgenode.archive.local_node import LocalNode
from edgenode.clinical.common import Actor
from edgenode.deid.project import ledger, projects
from edgenode.deid.project.tables import private
from edgenode.dicom.values import values_of
from edgenode.model.attributes import text_of
from edgenode.model.documents import site_of
from edgenode.model.errors import BadCall, NotFound
from edgenode.model.spreadsheet import csv_lines
from edgenode.storage.durable import drafted

MANIFEST = "manifest.csv"
_ATTRIBUTES = {
    "PatientID": "00100020",
    "PatientSex": "00100040",
    "PatientAge": "00101010",
    "PatientWeight": "00101030",
    "StudyInstanceUID": "0020000D",
    "StudyDate": "00080020",
    "Modality": "00080060",
    "BodyPartExamined": "00180015",
    "SeriesInstanceUID": "0020000E",
    "SeriesNumber": "00200011",
    "SeriesDescription": "0008103E",
    "SOPInstanceUID": "00080018",
    "SOPClassUID": "00080016",
    "InstanceNumber": "00200013",
    "Manufacturer": "00080070",
    "ManufacturerModelName": "00081090",
}
COLUMNS = ("file", *_ATTRIBUTES, "DeidentificationCodes", "digest", "ClinicalTrialSubjectID")
_PROJECT_ORIGIN = re.compile(r"p-[0-9a-f]{16}")
_FILE = re.compile(r"(P\d{18}|other)/([0-9.]+|other)/([0-9.]+|other)/[0-9a-f]{32}\.dcm")


class Entry(NamedTuple):
    path: str
    instance: retrieve.Instance
    row: list[Any]


class Selection(NamedTuple):
    archive: Archive
    entries: list[Entry]
    awaited: int
    """Copies that are announced, and whose bytes have not arrived."""


def select(local: LocalNode, project: str = "", *, by: Actor) -> Selection:
    """The copies of a project of this node's, or without one the copies that this node has received."""
    archive = local.archive_for(projects.get(local, project).name) if project else local.archive
    archive.try_catch_up_index()
    keys = [key for key in archive.index.studies.all_keys() if _PROJECT_ORIGIN.fullmatch(site_of(key))]
    if not keys and not project and projects.names(local):
        raise NotFound("This node has received no copies. To export a project of its own, name the project.")
    instances = [instance for key in keys for instance in retrieve.of_study(archive, key)]
    sql = f"SELECT copy FROM project_items WHERE project = ? AND {ledger.FLAGGED}"
    flagged = {row[0] for row in private(local).rows(sql, (project,))}
    instances = [instance for instance in instances if instance.digest not in flagged]
    held = [instance for instance in instances if instance.held]
    # Sites that share a key make the same copy of a study that they both hold.
    entries = {
        entry.path: entry for entry in map(_entry, held, retrieve.headers(archive, held, original=True))
    }
    whose = f" of project {project}" if project else ""
    projects.audited(local, by, "export", f"{len(entries)} de-identified copies{whose}")
    return Selection(archive, [entries[path] for path in sorted(entries)], len(instances) - len(held))


def received(local: LocalNode) -> tuple[int, ...]:
    """Returns the studies, known instances and held instances that came from other nodes' projects."""
    return local.archive.index.studies.totals("p-" + "[0-9a-f]" * 16)[:3]


def awaited(local: LocalNode) -> int:
    """Returns how many received copies are announced, and have not arrived."""
    _, known, held = received(local)
    return known - held


def file_pieces(selection: Selection, entry: Entry) -> Iterator[bytes]:
    with retrieve.opened(selection.archive, entry.instance, original=True) as opened:
        yield from opened.file()


def manifest(selection: Selection) -> Iterator[bytes]:
    return map(str.encode, csv_lines(COLUMNS, (entry.row for entry in selection.entries)))


def prepare(folder: Path, selection: Selection) -> int:
    """Deletes what an earlier export wrote of copies that have since been withdrawn, and counts it."""
    folder.mkdir(parents=True, exist_ok=True)
    if (folder / MANIFEST).exists():
        with (folder / MANIFEST).open("rb") as file:
            if _ATTRIBUTES.keys() - set(re.findall(r"\w+", file.readline(4096).decode("latin-1"))):
                raise BadCall(
                    "{folder} has a {manifest} that no export wrote. Choose another folder.",
                    folder=folder,
                    manifest=MANIFEST,
                )
    wanted = {entry.path for entry in selection.entries}
    found = (path.relative_to(folder).as_posix() for path in folder.glob("*/*/*/*.dcm"))
    stale = [folder / path for path in found if _FILE.fullmatch(path) and path not in wanted]
    for path in stale:
        path.unlink()
        for parent in path.parents[:3]:
            with suppress(OSError):
                parent.rmdir()
    return len(stale)


def write(path: Path, pieces: Iterable[bytes]) -> None:
    """Writes a file under a temporary name and renames it, so that a file with its final name is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with drafted(path) as draft, draft.open("wb") as file:
        file.writelines(pieces)


def _entry(instance: retrieve.Instance, header: Any) -> Entry:
    values = {keyword: text_of(header, tag) for keyword, tag in _ATTRIBUTES.items()}
    folders = (
        _part(values["PatientID"], r"P\d{18}"),
        *(_part(values[uid], r"[0-9][0-9.]{0,63}") for uid in ("StudyInstanceUID", "SeriesInstanceUID")),
    )
    path = "/".join([*folders, f"{instance.digest[:32]}.dcm"])
    codes = " ".join(text_of(item, "00080100") for item in values_of(header, "00120064"))
    return Entry(
        path, instance, [path, *values.values(), codes, instance.digest, text_of(header, "00120040")]
    )


def _part(text: str, pattern: str) -> str:
    """Returns a value as a folder name if it has the expected shape, since it comes from another node."""
    return text if re.fullmatch(pattern, text, re.ASCII) else "other"
