"""The HL7 port, and the messages that the node sends to the record system."""

import asyncio
import logging
import ssl
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial

from edgenode.archive.local_node import LocalNode
from edgenode.archive.study_backlog import StudyBacklog
from edgenode.model import sockets
from edgenode.model.backoff import Backoff
from edgenode.model.documents import site_of, uid_of
from edgenode.model.errors import BadConfig, EdgenodeError, Unavailable
from edgenode.model.message import message
from edgenode.node.node import Node, supervised
from edgenode.records import inbox, messages, mllp, outbox, procedures
from edgenode.records.outbox import Item, State
from edgenode.runtime import audit
from edgenode.runtime.events import ARCHIVE, Subscription
from edgenode.settings.hl7 import Hl7Settings
from edgenode.settings.node import NodeSettings
from edgenode.web import alert_text
from edgenode.web.console.study import display_links

MAX_CONNECTIONS = 32
# Many senders keep one connection open, and dial again when it has gone.
_IDLE_SECONDS = 3600
_ANSWER_SECONDS = 60
_QUIET_SECONDS = 2
_RETRY_REFUSED_SECONDS = 900
_RETRY = Backoff(1, 60)
_STRANGER, _DOWN, _TABLE = (f"records:{name}" for name in ("sender", "down", "codes"))

log = logging.getLogger(__name__)


@asynccontextmanager
async def serve(node: Node) -> AsyncIterator[None]:
    local, queued = node.local, Subscription()
    settings = local.config.get(Hl7Settings)
    async with AsyncExitStack() as stack:
        if settings.port:
            await stack.enter_async_context(_listening(local, settings))
        await stack.enter_async_context(
            supervised("Following studies for HL7", partial(_keep_tracking, node, queued))
        )
        await stack.enter_async_context(supervised("Sending HL7", partial(_keep_sending, local, queued)))
        yield


@asynccontextmanager
async def _listening(local: LocalNode, settings: Hl7Settings) -> AsyncIterator[None]:
    calls: dict[asyncio.StreamWriter, asyncio.Task[None]] = {}

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(calls) >= MAX_CONNECTIONS:  # A sender that lost its power leaves its connection open.
            calls.pop(next(iter(calls))).cancel()
        calls[writer] = asyncio.create_task(_converse(local, reader, writer))
        calls[writer].add_done_callback(lambda _: calls.pop(writer, None))
        calls[writer].add_done_callback(lambda _: writer.close())

    context = mllp.tls_context(local.folder, settings, serving=True)
    listener = sockets.listener(local.config.get(NodeSettings).listen, settings.port, "hl7.port")
    server = await asyncio.start_server(accept, sock=listener, ssl=context)
    log.info("HL7 is on port %d.", settings.port)
    await asyncio.to_thread(local.alarms.clear, _STRANGER)
    try:
        yield
    finally:
        server.close()
        for task in calls.values():
            task.cancel()
        await asyncio.gather(*calls.values(), return_exceptions=True)


async def _converse(local: LocalNode, stream: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    sender, reader = writer.get_extra_info("peername")[0].removeprefix("::ffff:"), mllp.Reader(stream)
    with suppress(OSError, EdgenodeError):
        while (data := await asyncio.wait_for(reader.next(), _IDLE_SECONDS)) is not None:
            if not local.config.get(Hl7Settings).allows(sender):
                return await asyncio.to_thread(_turn_away, local, sender)
            writer.write(mllp.framed(await asyncio.to_thread(inbox.answer, local, data, sender)))
            await asyncio.wait_for(writer.drain(), _ANSWER_SECONDS)
            await asyncio.to_thread(_check_table, local)
    return None


def _turn_away(local: LocalNode, sender: str) -> None:
    audit.record(local.private, "nobody", "denied", inbox.PROTOCOL, address=sender)
    text = message(
        "{address} sent an HL7 message, and is not an allowed sender. If it is the record system, add it to "
        "hl7.senders.",
        address=sender,
    )
    local.alarms.set(_STRANGER, text)


def _check_table(local: LocalNode) -> None:
    try:
        procedures.read(local.folder)
        local.alarms.clear(_TABLE)
    except BadConfig as error:
        local.alarms.set(_TABLE, error.message)


async def _keep_tracking(node: Node, queued: Subscription) -> None:
    local, last = node.local, node.local.config.get(Hl7Settings)
    backlog = await asyncio.to_thread(StudyBacklog, local.private, local.archive, "hl7")
    with node.events.subscribe(ARCHIVE) as watch:
        while True:
            settings = local.config.get(Hl7Settings)
            if settings.senders != last.senders:
                await asyncio.to_thread(local.alarms.clear, _STRANGER)
            if settings.send_to:
                await asyncio.to_thread(_track, local, backlog, settings)
            if settings.send_to or last.send_to:
                queued.event.set()
            last = settings
            await watch.wait(_QUIET_SECONDS if backlog.studies and settings.send_to else None)
            await asyncio.sleep(_QUIET_SECONDS / 4)


def _track(local: LocalNode, backlog: StudyBacklog, settings: Hl7Settings) -> None:
    """A study is left until its images have stopped coming, since a receiver may then ask for them all."""
    local.archive.index.catch_up()
    is_started = outbox.has_started(local)
    while backlog.poll_changes():
        pass
    for key, pending in list(backlog.studies.items()):
        is_own = site_of(key) == local.name
        if is_own and is_started and time.monotonic() - pending.last_arrival_at < _QUIET_SECONDS:
            continue
        if is_own and (study := local.archive.study(key)):
            outbox.track(local, study, settings)
        backlog.mark_done(key)
    if not is_started:
        outbox.mark_started(local)


async def _keep_sending(local: LocalNode, queued: Subscription) -> None:
    failures, retried_at = 0, float("-inf")
    while True:
        settings = local.config.get(Hl7Settings)
        if settings.send_to and time.monotonic() - retried_at > _RETRY_REFUSED_SECONDS:
            await asyncio.to_thread(outbox.retry, local)
            retried_at = time.monotonic()
        item = await asyncio.to_thread(outbox.next_item, local) if settings.send_to else None
        try:
            if item:
                await _send(local, settings, item)
        except (Unavailable, BadConfig) as error:
            await asyncio.to_thread(local.alarms.set, _DOWN, error.message)
            await asyncio.sleep(_RETRY.delay(failures))
            failures += 1
            continue
        failures = 0
        await asyncio.to_thread(local.alarms.clear, _DOWN)
        if not item:
            await queued.wait(_RETRY_REFUSED_SECONDS)


async def _send(local: LocalNode, settings: Hl7Settings, item: Item) -> None:
    link = alert_text.console_url(local) + display_links.path_of(uid_of(item.study))
    data = await asyncio.to_thread(outbox.worded, local, item, settings, link)
    if data is None:
        return
    reply = await _exchange(local, settings, data, item.control_id)
    if reply.get("MSA-1") in ("AA", "CA"):
        await asyncio.to_thread(outbox.mark_sent, local, item, settings.send_to)
    else:  # Its words may name the patient, so they go to the console's page, and not to the log.
        words = reply.get("MSA-3", "ERR-8", "ERR-7", "ERR-3.2", "ERR-1.4", "MSA-1")[:500]
        problem = message("The record system refused it: {reason}", reason=words)
        await asyncio.to_thread(outbox.set_state, local, item, State.REFUSED, problem)


async def _exchange(local: LocalNode, settings: Hl7Settings, data: bytes, id_: str) -> messages.Segments:
    """Sends a message on a connection of its own, and returns its acknowledgement."""
    context, why = mllp.tls_context(local.folder, settings, serving=False), message("no acknowledgement came")
    try:
        async with asyncio.timeout(_ANSWER_SECONDS):
            stream, writer = await asyncio.open_connection(*settings.address, ssl=context)
            try:
                writer.write(mllp.framed(data))
                reader = mllp.Reader(stream)
                while (answer := await reader.next()) is not None:
                    reply = messages.parse(answer)
                    if reply.get("MSA-1") and reply.get("MSA-2") in ("", id_):
                        return reply
            finally:
                writer.close()
    except (TimeoutError, UnicodeError, messages.BadField):
        pass
    except OSError as error:
        why = message(
            "{text}", text=error.reason if isinstance(error, ssl.SSLError) else sockets.socket_trouble(error)
        )
    raise Unavailable(
        "The record system at {address} cannot be reached: {reason}. Its messages wait here. Check that it "
        "is running.",
        address=settings.send_to,
        reason=why,
    )
