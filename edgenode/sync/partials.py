"""Objects that have partly arrived. They outlive cuts and restarts, so that no byte has to come twice."""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from edgenode.archive.archive import Archive
from edgenode.archive.blobs import digest_of
from edgenode.index import holdings
from edgenode.index.holdings import Want
from edgenode.storage.durable import make_folder
from edgenode.sync.frames import Wanted

_FOLDER = "partial"


@dataclass(frozen=True)
class Arrival:
    study: str
    digest: str
    path: Path


class Partials:
    """One peer's. Bytes that another peer sent must not count as proof that this one has the object."""

    def __init__(self, archive: Archive, peer: str) -> None:
        self._archive = archive
        self._peer = peer
        self._folder = archive.folder / _FOLDER
        make_folder(self._folder)

    def path(self, study: str, digest: str, form: str) -> Path:
        return self._folder / f"{self._stem(study, digest)}.{form}"

    def resuming(self, wants: Sequence[Want]) -> list[Wanted]:
        begun = {path.stem: path for path in self._folder.iterdir()} if wants else {}
        wanted = []
        for want in wants:
            wanted.append(Wanted(want.study, want.digest))
            if path := begun.get(self._stem(want.study, want.digest)):
                with suppress(FileNotFoundError):
                    wanted[-1] = Wanted(want.study, want.digest, path.suffix[1:], path.stat().st_size)
        return wanted

    def commit(self, arrivals: Sequence[Arrival]) -> list[Arrival]:
        """Verifies, stores and confirms whole objects, and returns those whose bytes were wrong."""
        archive = self._archive
        wrong = [arrival for arrival in arrivals if not _is_intact(arrival)]
        with archive.guard():
            with archive.index.db.read() as db:  # the study may have been withdrawn meanwhile
                good = [
                    a
                    for a in arrivals
                    if a not in wrong and holdings.want_of(db, self._peer, a.study, a.digest)
                ]
            if good:
                archive.blobs.put({arrival.digest: arrival.path for arrival in good})
                archive.confirm([(arrival.study, arrival.digest) for arrival in good], "held")
        # Only now: after a crash before this point, the whole object is still here to resume from.
        for arrival in arrivals:
            arrival.path.unlink(missing_ok=True)
        return wrong

    def _stem(self, study: str, digest: str) -> str:
        owner = hashlib.sha256(f"{self._peer}\n{study}".encode()).hexdigest()[:16]
        return f"{digest}-{owner}"


def clear_unwanted(archive: Archive) -> None:
    """Deletes the beginnings of objects that have since come another way, or been withdrawn."""
    sql = "SELECT 1 FROM objects WHERE digest = ? AND NOT held AND state < 2"
    if paths := list(archive.folder.glob(f"{_FOLDER}/*")):
        archive.index.catch_up()
    for path in paths:
        if not archive.index.db.one(sql, (path.name.partition("-")[0],)):
            path.unlink(missing_ok=True)


def _is_intact(arrival: Arrival) -> bool:
    try:
        with arrival.path.open("rb") as stream:
            return digest_of(stream) == arrival.digest
    except FileNotFoundError:
        return False
