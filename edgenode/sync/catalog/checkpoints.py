"""Replication checkpoints.

Both ends keep a log, and replication resumes from the last entry that both have.
"""

import asyncio
import secrets

import msgspec

from edgenode.model.canonical import Json
from edgenode.sync.catalog.endpoints import START, CatalogEnd

_SESSIONS_KEPT = 10


class Mark(msgspec.Struct, frozen=True):
    session_id: str
    step: int
    """Sequences are opaque, so this tells which of two marks of one session is the older."""
    recorded_seq: str


class _Log(msgspec.Struct):
    history: list[Mark] = []


class Checkpoints:
    def __init__(self, name: str, here: CatalogEnd, there: CatalogEnd) -> None:
        self._name = name
        self._here, self._there = here, there
        self._mark = Mark(secrets.token_hex(8), 0, START)
        self._history: list[Mark] = []

    async def load(self) -> tuple[str, bool]:
        """The sequence to go on from, and whether both ends remember the same."""
        ours = _history(await self._here.checkpoint(self._name))
        theirs = _history(await self._there.checkpoint(self._name)) if ours else []
        by_session = {mark.session_id: mark for mark in theirs}
        self._history = [
            min(mark, by_session[mark.session_id], key=lambda one: one.step)
            for mark in ours
            if mark.session_id in by_session
        ][: _SESSIONS_KEPT - 1]
        since = self._history[0].recorded_seq if self._history else START
        self._mark = Mark(secrets.token_hex(8), 0, since)
        return since, bool(ours) and ours[:1] == theirs[:1]

    async def last_here(self) -> str:
        """The last sequence that this end recorded, which the other end may not agree with."""
        ours = _history(await self._here.checkpoint(self._name))
        return ours[0].recorded_seq if ours else START

    async def save(self, sequence: str) -> None:
        if sequence == self._mark.recorded_seq and self._history:
            return
        mark = Mark(self._mark.session_id, self._mark.step + 1, sequence)
        earlier = [one for one in self._history if one.session_id != mark.session_id]
        body = msgspec.to_builtins(_Log([mark, *earlier]))
        self._mark = msgspec.structs.replace(self._mark, step=mark.step)  # a step is never used twice
        await asyncio.gather(*(end.set_checkpoint(self._name, body) for end in (self._here, self._there)))
        self._mark, self._history = mark, [mark, *earlier]


def _history(body: Json | None) -> list[Mark]:
    try:
        return msgspec.convert(body or {}, _Log).history
    except msgspec.ValidationError:
        return []
