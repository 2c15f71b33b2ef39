"""Alerts by email, SMS gateway, chat or webhook, through Apprise. They hold a link and no patient data.

An alert waits in a table until its recipient's server has taken it.
"""

import logging
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import msgspec

from edgenode.archive.local_node import LocalNode
from edgenode.model.documents import NODE_NAME
from edgenode.model.errors import BadCall, NotFound, Unavailable
from edgenode.model.message import N_
from edgenode.storage.sqlite import Database

EVENTS = {
    "urgent": N_("New urgent case"),
    "critical": N_("Critical result"),
    "question": N_("Question from the radiologist"),
    "overdue": N_("Overdue case"),
    "unassigned": N_("Case with no radiologist"),
    "unacknowledged": N_("Critical result not acknowledged"),
    "site-silent": N_("A site has gone silent"),
    "site-alarm": N_("A site needs attention"),
}
MAX_URL_CHARS = 2000

_MIGRATIONS = (
    """
    CREATE TABLE alert_recipients (name TEXT PRIMARY KEY, body BLOB NOT NULL);
    CREATE TABLE alert_outbox (
        id INTEGER PRIMARY KEY AUTOINCREMENT, recipient TEXT NOT NULL, event TEXT NOT NULL,
        handle TEXT NOT NULL, UNIQUE (recipient, event, handle));
    """,
)


class Recipient(msgspec.Struct, frozen=True):
    name: str
    url: str
    """In Apprise's form. It may hold a password, so it is never shown or logged."""
    events: list[str] = []
    """Empty: all."""
    site: str = ""
    """Only the cases that began at this site."""
    account: str = ""
    """Only the cases that this account may read."""
    language: str = "en"

    @property
    def service(self) -> str:
        return self.url.partition("://")[0]

    def wants(self, event: str, site: str) -> bool:
        return event in (self.events or EVENTS) and self.site in ("", site)


class Waiting(NamedTuple):
    id: int
    event: str
    handle: str
    """Of a case, or the name of a site."""


def add(local: LocalNode, recipient: Recipient) -> None:
    """Adds a recipient, or replaces the one of that name."""
    if not all(re.fullmatch(NODE_NAME, name) for name in (recipient.name, recipient.site or "none")):
        raise BadCall("A name is made of letters, digits, '.', '_' and '-'.")
    if not set(recipient.events) <= EVENTS.keys():
        raise BadCall("The events are {choices}.", choices=", ".join(EVENTS))
    _notifier(recipient)
    _tables(local).execute(
        "REPLACE INTO alert_recipients VALUES (?, ?)", (recipient.name, msgspec.json.encode(recipient))
    )
    local.wakeup.notify()


def remove(local: LocalNode, name: str) -> None:
    get(local, name)
    with local.private.write() as db:
        db.execute("DELETE FROM alert_recipients WHERE name = ?", (name,))
        db.execute("DELETE FROM alert_outbox WHERE recipient = ?", (name,))
    local.alarms.clear(alarm_key(name))


def alarm_key(name: str) -> str:
    return f"alerts:{name}"


def recipients(local: LocalNode) -> list[Recipient]:
    rows = _tables(local).rows("SELECT body FROM alert_recipients ORDER BY name")
    return [msgspec.json.decode(row[0], type=Recipient) for row in rows]


def get(local: LocalNode, name: str) -> Recipient:
    if found := next((one for one in recipients(local) if one.name == name), None):
        return found
    raise NotFound("There is no such recipient of alerts. `edgenode alert list` shows them.")


def enqueue(local: LocalNode, recipient: str, event: str, handle: str) -> None:
    sql = "INSERT OR IGNORE INTO alert_outbox (recipient, event, handle) VALUES (?, ?, ?)"
    _tables(local).execute(sql, (recipient, event, handle))


def waiting(local: LocalNode, recipient: str) -> list[Waiting]:
    sql = "SELECT id, event, handle FROM alert_outbox WHERE recipient = ? ORDER BY id"
    return [Waiting(*row) for row in _tables(local).rows(sql, (recipient,))]


def mark_sent(local: LocalNode, sent: Iterable[Waiting]) -> None:
    with local.private.write() as db:
        db.executemany("DELETE FROM alert_outbox WHERE id = ?", [(one.id,) for one in sent])


def send(recipient: Recipient, title: str, body: str) -> None:
    if not _notifier(recipient).notify(title=title, body=body):
        raise Unavailable(
            "Alerts do not reach {name}. Check the internet connection, and its address and password.",
            name=recipient.name,
        )


def _notifier(recipient: Recipient) -> Any:
    try:
        import apprise
    except ImportError:
        raise BadCall(
            'Alerts need the alerts extra. Run `pip install ".[alerts]"` in edgenode\'s source folder.'
        ) from None
    logging.getLogger("apprise").disabled = True  # Its messages quote addresses and tokens.
    # Without these, some services are told to load Apprise's logo from the internet.
    asset = apprise.AppriseAsset(app_id="edgenode", image_url_mask="", image_url_logo="", async_mode=False)
    notifier = apprise.Apprise(asset=asset)
    if len(recipient.url) > MAX_URL_CHARS or not notifier.add(recipient.url):
        raise BadCall(
            "Apprise does not know that address. An example is mailtos://USER:PASSWORD@HOST?to=NAME@HOST."
        )
    return notifier


def _tables(local: LocalNode) -> Database:
    local.private.ensure("alerts", _MIGRATIONS)
    return local.private
