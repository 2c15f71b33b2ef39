"""Checks a new recipient of alerts, and words each alert in its language, with a link to the console."""

import socket
from collections.abc import Sequence

from edgenode.archive.local_node import LocalNode
from edgenode.clinical import alerts
from edgenode.clinical.alerts import Recipient
from edgenode.model.errors import NotFound
from edgenode.model.message import Message, message
from edgenode.settings.http import HttpSettings
from edgenode.settings.node import NodeSettings
from edgenode.sync.trust import peers
from edgenode.web import readers
from edgenode.web.console.language import translated
from edgenode.web.local_name import is_loopback

_ON_THE_WORKLIST = ("urgent", "overdue")
_SITES_NAMED = 5


def console_url(local: LocalNode) -> str:
    settings, listen = local.config.get(HttpSettings), local.config.get(NodeSettings).listen
    scheme = "http" if is_loopback(listen) and not settings.certificate else "https"
    host = socket.gethostname() if listen in ("0.0.0.0", "::") else f"[{listen}]" if ":" in listen else listen
    return settings.public_url.rstrip("/") or f"{scheme}://{host}:{settings.port}"


def add_recipient(local: LocalNode, recipient: Recipient) -> None:
    """A misspelt account or site would silently match no case, so both are checked."""
    if recipient.account not in ("", *(reader.account for reader in readers.all_readers(local))):
        raise NotFound("There is no such account. `edgenode user list` shows them.")
    is_known = recipient.site in ("", *peers.own_sites(local))
    if not (is_known or local.archive.index.studies.has_any_of_site(recipient.site)):
        raise NotFound(
            "No site named {site} is linked below this node. See `edgenode peer list`.",
            site=repr(recipient.site[:64]),
        )
    alerts.add(local, recipient)


def send_event(local: LocalNode, recipient: Recipient, event: str, handles: Sequence[str]) -> None:
    """Sends one message for all the cases that have had this event, so that a backlog is no flood."""
    title = Message(alerts.EVENTS[event])
    if event.startswith("site-"):
        names = ", ".join(handles[:_SITES_NAMED]) + ", …" * (len(handles) > _SITES_NAMED)
        path = f"/fleet/{handles[0]}" if len(handles) == 1 else "/fleet"
        _send(local, recipient, message("{name}: {reason}", name=title, reason=names), path)
    elif len(handles) == 1:
        _send(local, recipient, title, f"/cases/{handles[0]}")
    else:
        path = "/reading" if event in _ON_THE_WORKLIST else "/"
        _send(local, recipient, message("{title} ({count})", title=title, count=len(handles)), path)


def send_test(local: LocalNode, recipient: Recipient) -> None:
    _send(local, recipient, message("Test alert"), "/")


def _send(local: LocalNode, recipient: Recipient, title: Message, path: str) -> None:
    text = f"{local.name}: {translated(recipient.language, title)}"
    alerts.send(recipient, text, f"{text}\n{console_url(local)}{path}")
