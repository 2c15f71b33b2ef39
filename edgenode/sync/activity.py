"""Each link's current state and traffic.

The running node keeps it in memory, and publishes it for `status`.
"""

import time
from collections import deque
from collections.abc import Mapping
from contextlib import suppress

import msgspec

from edgenode.archive.local_node import LocalNode
from edgenode.model.canonical import Json
from edgenode.model.errors import OutOfSpace
from edgenode.model.message import NO_MESSAGE, Message, message
from edgenode.runtime.status_store import LINKS
from edgenode.storage.batches import LISTED, listed
from edgenode.storage.sqlite import Database

TRAFFIC_STEP_SECONDS = 300
_TRAFFIC_KEPT_SECONDS = 100 * 86400
_RATE_SECONDS = 10
_NOT_YET = message("Not connected yet.")
_MIGRATIONS = (
    """CREATE TABLE traffic (peer TEXT, at INTEGER, sent INTEGER NOT NULL, received INTEGER NOT NULL,
                             PRIMARY KEY (peer, at)) WITHOUT ROWID;""",
)


class Notice(msgspec.Struct):
    """A link's state as last published."""

    up: bool = False
    why: Message = _NOT_YET
    last_contact: float | None = None
    send_rate: int = 0
    receive_rate: int = 0
    problems: list[Message] = []
    postponed: dict[str, Message] = {}
    line_rate: int = 0


class Activity:
    def __init__(self, last_contact: float | None = None) -> None:
        self.up = False
        self.why = Notice().why
        self.last_contact = last_contact
        self.sent = self.received = 0
        self.problems: dict[str, Message] = {}
        """By the part of the link that has one, while the rest works."""
        self.postponed: dict[str, Mapping[str, Message]] = {}
        """By direction, the reason for each object that waits for another try."""
        self.line_rate = 0
        """The bytes a second at which the peer last timed our objects."""
        self._samples: deque[tuple[float, int, int]] = deque()
        self._recorded = (0, 0)

    def count(self, *, sent: int = 0, received: int = 0) -> None:
        self.sent += sent
        self.received += received
        if received:
            self.up, self.why, self.last_contact = True, NO_MESSAGE, time.time()

    def fail(self, why: Message) -> None:
        self.up, self.why = False, why

    def notice(self) -> Notice:
        now = time.monotonic()
        self._samples.append((now, self.sent, self.received))
        while len(self._samples) > 2 and now - self._samples[0][0] > _RATE_SECONDS:
            self._samples.popleft()
        # The rate is over the time that the link was busy, so that it is right from a transfer's start.
        while len(self._samples) > 2 and self._samples[0][1:] == self._samples[1][1:]:
            self._samples.popleft()
        then, sent, received = self._samples[0]
        seconds = max(now - then, 1)
        rates = int((self.sent - sent) / seconds), int((self.received - received) / seconds)
        postponed = {digest: why for items in self.postponed.values() for digest, why in items.items()}
        return Notice(
            self.up,
            self.why,
            self.last_contact,
            *rates,
            sorted({*self.problems.values()}, key=str),
            postponed,
            self.line_rate,
        )

    def take_traffic(self) -> tuple[int, int]:
        """The bytes sent and received since this was last called."""
        (sent, received), self._recorded = self._recorded, (self.sent, self.received)
        return self.sent - sent, self.received - received


def notices(local: LocalNode) -> dict[str, Notice]:
    return {name: _notice(body) for name, body in local.status_store.read(LINKS).items()}


def _notice(body: Json) -> Notice:
    if isinstance(body.get("why"), str):  # Release 0.1.0 posted text.
        body = body | {
            "why": {"code": body["why"]},
            "problems": [{"code": text} for text in body["problems"]],
            "postponed": {digest: {"code": text} for digest, text in body["postponed"].items()},
        }
    return msgspec.convert(body, Notice)


def record_traffic(local: LocalNode, traffic: Mapping[str, tuple[int, int]]) -> None:
    step = int(time.time()) // TRAFFIC_STEP_SECONDS * TRAFFIC_STEP_SECONDS
    with suppress(OutOfSpace), _traffic(local).write() as db:
        for peer, (sent, received) in traffic.items():
            db.execute(
                """INSERT INTO traffic VALUES (?1, ?2, ?3, ?4)
                   ON CONFLICT DO UPDATE SET sent = sent + ?3, received = received + ?4""",
                (peer, step, sent, received),
            )
            db.execute("DELETE FROM traffic WHERE peer = ? AND at < ?", (peer, step - _TRAFFIC_KEPT_SECONDS))


def traffic(local: LocalNode, since: float, step: int, peer: str | None = None) -> list[tuple[int, int, int]]:
    """Start time, bytes sent and bytes received, for each `step` seconds that had any traffic."""
    names = [peer] if peer else list(local.status_store.read(LINKS))
    rows = _traffic(local).rows(
        f"""SELECT at / ? * ? AS start, sum(sent), sum(received) FROM traffic
            WHERE peer IN {LISTED} AND at BETWEEN ? AND ? GROUP BY start ORDER BY start""",
        (step, step, listed(names), since, time.time()),
    )
    return [(start, sent, received) for start, sent, received in rows]


def _traffic(local: LocalNode) -> Database:
    local.status_store.db.ensure("traffic", _MIGRATIONS)
    return local.status_store.db
