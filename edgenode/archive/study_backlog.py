"""The studies that have changed since some background work last finished with them, across restarts."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

from edgenode.archive.archive import Archive
from edgenode.index.studies import Study
from edgenode.storage.sqlite import Database

_MIGRATIONS = (
    "CREATE TABLE progress (work TEXT PRIMARY KEY, epoch TEXT NOT NULL, changed INTEGER NOT NULL);",
)
# Work is only repeated if a crash loses the last steps, which is cheaper than an fsync for each.
_SAVE_SECONDS = 30


@dataclass(slots=True)
class Pending:
    """A study that the work has yet to finish with. Times are monotonic."""

    key: str
    first_change: int
    since: float
    last_arrival_at: float
    """When the number of its held instances last changed."""
    held: int
    urgent: bool = False
    not_before: float = 0
    handled: set[str] = field(default_factory=set)
    """The digests that the work has tried already, with or without success."""


class StudyBacklog:
    def __init__(self, private: Database, archive: Archive, work: str, era: Callable[[], str] = str) -> None:
        """The work starts again from the first study whenever `era` gives another text."""
        self._era = era
        private.ensure("progress", _MIGRATIONS)
        self.archive = archive
        self.studies: dict[str, Pending] = {}
        self.last_arrival_at = float("-inf")
        """The monotonic time at which any study's count of held instances last changed."""
        self._private = private
        self._work = f"{work}:{archive.origin}"
        row = private.one("SELECT epoch, changed FROM progress WHERE work = ?", (self._work,))
        self._epoch, self._seen = self._saved = tuple(row) if row else ("", 0)
        self._saved_at = time.monotonic()

    def poll_changes(self) -> list[Study]:
        """Adds the next studies that have changed to the backlog, and returns them."""
        if self._epoch != (epoch := self.archive.index.epoch + self._era()):
            self._epoch, self._seen = epoch, 0
            self.studies.clear()
        changed, now = self.archive.changed_studies(self._seen), time.monotonic()
        for study in changed:
            self._seen = study.changed
            pending = self.studies.setdefault(study.key, Pending(study.key, study.changed, now, now, -1))
            if pending.held != study.held:
                pending.held, pending.last_arrival_at, self.last_arrival_at = study.held, now, now
            pending.urgent = study.urgent
        return changed

    def mark_done(self, study: str) -> None:
        del self.studies[study]
        if time.monotonic() - self._saved_at > _SAVE_SECONDS:
            self.save()

    def save(self) -> None:
        oldest = next(iter(self.studies.values()), None)
        progress = self._epoch, oldest.first_change - 1 if oldest else self._seen
        if progress != self._saved:
            self._private.execute("REPLACE INTO progress VALUES (?, ?, ?)", (self._work, *progress))
        self._saved, self._saved_at = progress, time.monotonic()
