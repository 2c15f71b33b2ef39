"""Acts on a message, and answers it. A refused one is kept until a person dismisses it."""

import hashlib
import logging
import re
import secrets
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import msgspec

from edgenode.archive.local_node import LocalNode
from edgenode.clinical.common import Actor
from edgenode.model.errors import EdgenodeError, NotFound, OutOfSpace, Unavailable, loggable
from edgenode.model.message import Message, message
from edgenode.records import incoming_orders, messages, patients
from edgenode.records.messages import BadField, Segments, Unsupported, components, segment
from edgenode.storage.sqlite import Database

MAX_KEPT, KEPT_BYTES = 500, 64 << 10
PROTOCOL = "hl7"
_REMEMBERED = 10_000
_ALARM = "records:refused"
_MIGRATIONS = (
    """
    CREATE TABLE hl7_refused (
        id INTEGER PRIMARY KEY AUTOINCREMENT, content BLOB NOT NULL UNIQUE, at REAL NOT NULL,
        sender TEXT NOT NULL, problem BLOB NOT NULL, size INTEGER NOT NULL, body BLOB NOT NULL);
    CREATE TABLE hl7_taken (id INTEGER PRIMARY KEY, digest BLOB NOT NULL UNIQUE);
    """,
)
_HANDLERS: dict[tuple[str, str], Callable[[LocalNode, Segments, Actor], None]] = {
    **dict.fromkeys((("ORM", "O01"), ("ORM", ""), ("OMG", "O19")), incoming_orders.take),
    **dict.fromkeys((("ADT", "A08"), ("ADT", "A31")), patients.update),
    **dict.fromkeys((("ADT", "A40"), ("ADT", "A47"), ("ADT", "A34"), ("ADT", "A18")), patients.merge),
}
_one_at_a_time = threading.Lock()

log = logging.getLogger(__name__)


class Refusal(NamedTuple):
    id: int
    at: float
    sender: str
    problem: Message
    size: int
    body: bytes
    """Its first `KEPT_BYTES`."""

    @property
    def text(self) -> str:
        """For a person to read. Control characters are replaced, since a terminal would obey them."""
        try:
            text = messages.text_of(self.body)
        except EdgenodeError:
            text = self.body.decode(errors="replace")
        return re.sub(r"[\0-\x08\x0b-\x1f\x7f-\x9f]", "\ufffd", re.sub("\r\n?", "\n", text))


def answer(local: LocalNode, data: bytes, sender: str) -> bytes:
    """Returns the acknowledgement. It is positive only once all that the message asks for is on disk."""
    problem = None
    try:
        _take(local, data, sender)
    except EdgenodeError as error:
        problem = error
    except Exception:
        log.exception("A message from %s could not be handled.", sender)
        problem = Unavailable("The node could not do this. Its log says where it failed.")
    if problem:
        log.warning("A message from %s was refused: %s", sender, loggable(problem))
        with suppress(OutOfSpace):
            _keep(local, data, sender, problem.message)
    return _acknowledgement(local.name, messages.header_of(data), problem)


def _take(local: LocalNode, data: bytes, sender: str) -> None:
    segments, db = messages.parse(data), _tables(local)
    kind = segments.get("MSH-9").upper(), segments.get("MSH-9.2", "EVN-1").upper()
    if kind not in _HANDLERS:
        if kind[0] == "ADT":  # Admissions and transfers come on the same feed, and change nothing here.
            return
        raise Unsupported(message("This node takes ORM^O01, OMG^O19 and ADT messages."), "MSH-9")
    # Without a control ID, the same bytes may be meant anew.
    digest = hashlib.sha256(data).digest() if segments.get("MSH-10") else None
    with _one_at_a_time:
        if db.one("SELECT 1 FROM hl7_taken WHERE digest = ?", (digest,)):
            return
        local.archive.index.catch_up()
        _HANDLERS[kind](local, segments, Actor(f"{PROTOCOL}:{sender}", PROTOCOL))
        with db.write() as c:
            c.execute("INSERT OR IGNORE INTO hl7_taken (digest) VALUES (?)", (digest,))
            c.execute("DELETE FROM hl7_taken WHERE id <= (SELECT max(id) FROM hl7_taken) - ?", (_REMEMBERED,))
            was_refused = c.execute("DELETE FROM hl7_refused WHERE content = ?", (_content(data),)).rowcount
    if was_refused:
        _update_alarm(local)


def _content(data: bytes) -> bytes:
    """A digest that is the same for a retry, whose header has a new time and a new control ID."""
    return hashlib.sha256(re.split(rb"[\r\n]", data.strip(), maxsplit=1)[-1]).digest()


def _keep(local: LocalNode, data: bytes, sender: str, problem: Message) -> None:
    values = (_content(data), time.time(), sender, msgspec.json.encode(problem), len(data), data[:KEPT_BYTES])
    with _tables(local).write() as db:
        db.execute("REPLACE INTO hl7_refused VALUES (NULL, ?, ?, ?, ?, ?, ?)", values)
        older = "SELECT id FROM hl7_refused ORDER BY id DESC LIMIT -1 OFFSET ?"
        db.execute(f"DELETE FROM hl7_refused WHERE id IN ({older})", (MAX_KEPT,))
    _update_alarm(local)


def refused(local: LocalNode, limit: int = MAX_KEPT) -> list[Refusal]:
    """The newest first."""
    sql = "SELECT id, at, sender, problem, size, body FROM hl7_refused ORDER BY id DESC LIMIT ?"
    return [
        Refusal(id_, at, sender, msgspec.json.decode(problem, type=Message), size, body)
        for id_, at, sender, problem, size, body in _tables(local).rows(sql, (limit,))
    ]


def count(local: LocalNode) -> int:
    return int(_tables(local).rows("SELECT count(*) FROM hl7_refused")[0][0])


def dismiss(local: LocalNode, id_: int | None) -> None:
    """Deletes one refused message, or all."""
    if not _tables(local).execute("DELETE FROM hl7_refused WHERE ?1 IS NULL OR id = ?1", (id_,)) and id_:
        raise NotFound("There is no such message. It may have been dealt with.")
    local.private.compact()
    _update_alarm(local)


def _update_alarm(local: LocalNode) -> None:
    if number := count(local):
        text = message(
            "Messages from the record system that were refused: {count}. See Record system in the console.",
            count=number,
        )
        local.alarms.set(_ALARM, text)
    else:
        local.alarms.clear(_ALARM)


def _acknowledgement(name: str, header: Segments, problem: EdgenodeError | None) -> bytes:
    # AE is for a message that is wrong, and AR for one that this node cannot take, or cannot take now.
    is_wrong = isinstance(problem, BadField) and not isinstance(problem, Unsupported)
    code = "A" if problem is None else "E" if is_wrong else "R"
    wants_commit = header.get("MSH-15") == "AL" and header.get("MSH-16") == "NE"
    text, version = str(problem or ""), header.get("MSH-12") or "2.5"
    body = [segment("MSA", {1: "AC"[wants_commit] + code, 2: header.get("MSH-10"), 3: text[:80]})]
    if problem:
        place = (
            problem.field.replace("-", "-1-").split("-") if isinstance(problem, BadField) else ["", "", ""]
        )
        condition = ("102", "Data type error") if is_wrong else ("207", "Application internal error")
        before_2_5 = components(*place, components(condition[0], text, separator="&"))
        fields = {1: before_2_5, 2: components(*place), 3: components(*condition, "HL70357"), 4: "E", 8: text}
        body.append(segment("ERR", fields if version >= "2.5" else {1: before_2_5}))
    fields = {4: name, 5: header.get("MSH-3"), 6: header.get("MSH-4"), 10: secrets.token_hex(8), 12: version}
    kind = components("ACK", header.get("MSH-9.2"), "ACK" if version >= "2.4" else "")
    return messages.compose({**fields, 9: kind, 11: header.get("MSH-11") or "P"}, body)


def _tables(local: LocalNode) -> Database:
    local.private.ensure("hl7 inbox", _MIGRATIONS)
    return local.private
