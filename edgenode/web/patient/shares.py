"""Keeps the links by which a patient sees one study. They stay on this node, and are never replicated.

Neither a link nor its PIN is stored. The PIN's hash is keyed by the link, so the disk gives no way to guess.
"""

import hashlib
import hmac
import secrets
import time
from dataclasses import dataclass

from edgenode.archive.local_node import LocalNode
from edgenode.index.studies import Study
from edgenode.model.case import identity_of
from edgenode.model.errors import BadCall, NotFound, Refused
from edgenode.model.message import N_
from edgenode.settings.sharing import SharingSettings
from edgenode.storage.sqlite import Database

MAX_WRONG_PINS = 10
OPEN = N_("Active")
_DAY_SECONDS = 86400
_MIGRATIONS = (
    """CREATE TABLE shares (
           id INTEGER PRIMARY KEY AUTOINCREMENT, link TEXT NOT NULL UNIQUE, pin TEXT NOT NULL,
           study TEXT NOT NULL, identity TEXT NOT NULL, author TEXT NOT NULL, made REAL NOT NULL,
           expires REAL NOT NULL, wrong_pins INTEGER NOT NULL, revoked INTEGER NOT NULL);""",
)


@dataclass(frozen=True)
class Share:
    id: int
    link: str
    pin: str
    study: str
    identity: str
    author: str
    made: float
    expires: float
    wrong_pins: int
    revoked: int

    def state(self, study: Study) -> str:
        """`OPEN`, or why it is not. A clock that has gone back closes it, and so does another patient."""
        closed = {
            N_("Revoked"): self.revoked,
            N_("Expired"): not self.made - _DAY_SECONDS < time.time() < self.expires,
            N_("Locked after wrong PINs"): self.wrong_pins >= MAX_WRONG_PINS,
            N_("The patient's details were changed."): self.identity != identity_of(study.attributes),
        }
        return next((why for why, holds in closed.items() if holds), OPEN)

    def admits(self, ticket: str) -> bool:
        return hmac.compare_digest(_hashed(ticket), self.pin)


def create(local: LocalNode, study: Study, days: int, author: str) -> tuple[int, str, str]:
    """Makes a link. Returns its number, its secret and its PIN."""
    settings = local.config.get(SharingSettings)
    if not settings.enabled:
        raise Refused(
            "Links for patients are turned off. An administrator can set `enabled` under [sharing]."
        )
    if not 0 < days <= settings.max_days:
        raise BadCall("A link may last from 1 to {limit} days.", limit=settings.max_days)
    secret, pin, now = secrets.token_urlsafe(16), f"{secrets.randbelow(10**6):06}", time.time()
    hashes = _hashed(secret), _hashed(ticket_for(secret, pin))
    values = (*hashes, study.key, identity_of(study.attributes), author, now, now + days * _DAY_SECONDS)
    with _table(local).write() as db:
        number = db.execute("INSERT INTO shares VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, 0, 0)", values).lastrowid
    return number or 0, secret, pin


def of_study(local: LocalNode, key: str) -> list[Share]:
    return [
        Share(*row)
        for row in _table(local).rows("SELECT * FROM shares WHERE study = ? ORDER BY id DESC", (key,))
    ]


def revoke(local: LocalNode, key: str, number: int) -> None:
    if not _table(local).execute("UPDATE shares SET revoked = 1 WHERE study = ? AND id = ?", (key, number)):
        raise NotFound("Nothing is at this address. Check the link.")


def find(local: LocalNode, secret: str) -> tuple[Share, Study]:
    """An open link, with its study. One that is closed is answered as one that never was."""
    if local.config.get(SharingSettings).enabled:
        for row in _table(local).rows("SELECT * FROM shares WHERE link = ?", (_hashed(secret),)):
            share = Share(*row)
            local.archive.try_catch_up_index()
            if (study := local.archive.study(share.study)) and study.known and share.state(study) == OPEN:
                return share, study
    raise NotFound("This link does not work, or no longer does. Ask the clinic for a new one.")


def ticket_for(secret: str, pin: str) -> str:
    """What a browser keeps once the PIN was typed, with or without spaces."""
    return hmac.new(secret.encode(), "".join(pin.split()).encode(errors="replace"), "sha256").hexdigest()


def try_ticket(local: LocalNode, share: Share, ticket: str) -> bool:
    """Whether the PIN was right. The count is checked as it is raised, so many tries at once gain nothing."""
    sql = "UPDATE shares SET wrong_pins = wrong_pins + ? WHERE id = ? AND wrong_pins < ?"
    is_right = share.admits(ticket)
    return bool(_table(local).execute(sql, (int(not is_right), share.id, MAX_WRONG_PINS))) and is_right


def _hashed(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


def _table(local: LocalNode) -> Database:
    local.private.ensure("shares", _MIGRATIONS)
    return local.private
