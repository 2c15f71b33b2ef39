"""A report that helps a hub's operator find a site's fault. It is sent only when a person at the site asks.

It has the status, the settings that are numbers or switches, and recent warnings from the log. None of these
holds a patient's name or a secret.
"""

import asyncio
import platform
import time
from collections import deque

import msgspec

from edgenode.archive.local_node import LocalNode
from edgenode.runtime.events import SETTINGS_CHANGED, EventBus
from edgenode.settings.config import sections
from edgenode.sync import status
from edgenode.sync.custody import Caller

MAX_CHARS = 200_000
RECENT_WARNINGS: deque[str] = deque(maxlen=200)
"""The running node's log fills it."""
_OUTGOING, _RECEIVED = "diagnostics to send", "diagnostics of {}"


class Diagnostics(msgspec.Struct):
    text: str
    at: float = 0


def compose(local: LocalNode) -> str:
    report = status.status(local)
    del report["unclaimed_physicians"]
    report["storage"] = report["storage"]["backend"]
    settings = {
        f"{table}.{key}": value
        for table, section in sections().items()
        for key, value in msgspec.structs.asdict(local.config.get(section)).items()
        if isinstance(value, int | float)
    }
    facts = {
        "system": platform.platform(),
        "python": platform.python_version(),
        "status": report,
        "settings": settings,
    }
    text = msgspec.json.format(msgspec.json.encode(facts)).decode()
    return "\n".join([text, *reversed(RECENT_WARNINGS)])[:MAX_CHARS]


def queue(local: LocalNode, parents: list[str]) -> None:
    local.status_store.publish(_OUTGOING, dict.fromkeys(parents, compose(local)))
    local.wakeup.notify()


def is_queued(local: LocalNode) -> bool:
    return bool(local.status_store.read(_OUTGOING))


async def send(local: LocalNode, events: EventBus, parent: str, client: Caller) -> None:
    """Waits until a report is queued for this parent, and sends it."""
    with events.subscribe(SETTINGS_CHANGED) as changes:
        while not (text := local.status_store.read(_OUTGOING).get(parent)):
            await changes.wait()
    await client.call("POST", "/v1/diagnostics", dict, Diagnostics(text))
    await asyncio.to_thread(local.status_store.publish, _OUTGOING, {parent: None})


def keep(local: LocalNode, child: str, text: str) -> None:
    """Keeps a child's report in place of its last."""
    local.status_store.publish(_RECEIVED.format(child), {"last": Diagnostics(text[:MAX_CHARS], time.time())})


def received(local: LocalNode, child: str) -> Diagnostics | None:
    found = local.status_store.read(_RECEIVED.format(child)).get("last")
    return msgspec.convert(found, Diagnostics) if found else None
