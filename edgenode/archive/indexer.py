"""Threads that keep a running node's indexes up to date, and send events about what changed."""

import asyncio
import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from edgenode.archive.archive import Archive
from edgenode.archive.local_node import LocalNode
from edgenode.archive.removal import sweep
from edgenode.model.errors import EdgenodeError, loggable
from edgenode.runtime.events import ARCHIVE, SETTINGS_CHANGED, EventBus

_POLL_SECONDS = 2
# A burst of stores is indexed in batches, which costs far less than one by one.
_GATHER_SECONDS = 0.05
_BURST_GATHER_SECONDS = 0.25
_BURST_DOCUMENTS = 4

log = logging.getLogger(__name__)

Send = Callable[[list[str]], None]


@contextmanager
def run_indexers(local: LocalNode, events: EventBus) -> Iterator[None]:
    loop = asyncio.get_running_loop()
    stopped = threading.Event()

    def send(topics: list[str]) -> None:
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(events.send, topics)

    threading.Thread(target=_watch_settings, args=(local, send, stopped), name="site", daemon=True).start()
    try:
        yield
    finally:
        stopped.set()


def _watch_settings(local: LocalNode, send: Send, stopped: threading.Event) -> None:
    started: set[str] = set()
    while not stopped.is_set():
        for project, archive in local.open_archives().items():
            if project not in started:
                started.add(project)
                arguments = (archive, send, stopped)
                threading.Thread(target=_keep_indexing, args=arguments, name="index", daemon=True).start()
        try:
            notified = local.wakeup.wait(_POLL_SECONDS)
        except OSError:
            if stopped.is_set():  # the site was closed under this thread
                return
            raise
        if local.config.was_edited() or notified:
            send([SETTINGS_CHANGED])


def _keep_indexing(archive: Archive, send: Send, stopped: threading.Event) -> None:
    # Another process may do the indexing, so what changed is read from the index, not from our own steps.
    epoch, since, entry, last_problem = "", "", 0, ""
    while not stopped.is_set():
        try:
            before = archive.index.documents.last_row()
            pending = archive.index.step()
            is_burst = archive.index.documents.last_row() - before >= _BURST_DOCUMENTS
            if not pending:
                sweep(archive)
            if epoch != archive.index.epoch:
                epoch, entry = archive.index.epoch, archive.index.feeds.last_position()
                send([SETTINGS_CHANGED])
            now, newest = archive.index.since, archive.index.feeds.last_position()
            if (now, newest) != (since, entry):
                send([ARCHIVE, *archive.index.feeds.grown_since(entry)])
                since, entry = now, newest
            if not pending:
                archive.catalog.wait(since, _POLL_SECONDS)
                stopped.wait(_BURST_GATHER_SECONDS if is_burst else _GATHER_SECONDS)
            last_problem = ""
        except Exception as error:
            if str(error) != last_problem and not stopped.is_set():
                log.warning(
                    "Indexing has paused: %s", loggable(error), exc_info=not isinstance(error, EdgenodeError)
                )
            last_problem = str(error)
            stopped.wait(_POLL_SECONDS)
