"""The Storage Commitment SCP. Each instance is read and hashed first, since the device then deletes its copy.

A request is on disk before it is acknowledged. It is answered on its own association while that stays open,
and otherwise on a new one.
"""

import logging
import time
from dataclasses import dataclass

import msgspec

from edgenode.archive.local_node import LocalNode
from edgenode.dimse import classes, commands, datasets
from edgenode.dimse.association import Association
from edgenode.dimse.commands import Command, Failure, Operation, Status
from edgenode.dimse.negotiation import LITTLE_ENDIAN, associate
from edgenode.dimse.session import Session
from edgenode.dimse.wire import AssociationError, DimseMessage
from edgenode.model.canonical import Json
from edgenode.model.errors import Refused
from edgenode.model.message import NO_MESSAGE, Message, message
from edgenode.runtime import devices
from edgenode.settings.dicom import DicomSettings
from edgenode.storage.sqlite import Database
from edgenode.sync.trust import peers

WELL_KNOWN_INSTANCE = "1.2.840.10008.1.20.1.1"
MAX_WAITING_PER_DEVICE = 10_000
# A device that wants its answer on a new association releases this one at once.
_QUIET_SECONDS = 1
_MIGRATIONS = (
    """CREATE TABLE commitments (
        id INTEGER PRIMARY KEY AUTOINCREMENT, aet TEXT NOT NULL, transaction_uid TEXT NOT NULL,
        instances BLOB NOT NULL, attached INTEGER NOT NULL, UNIQUE (aet, transaction_uid));""",
    "ALTER TABLE commitments ADD COLUMN refusals INTEGER NOT NULL DEFAULT 0;",
)
# With the back-off, that is about a day.
MAX_REFUSALS = 100
# By these the device says that it no longer knows the transaction, which no retry changes.
_FINAL_STATUSES = (0x0112, 0x0113, 0x0114, 0x0115, 0x0117, 0x0118, 0x0119, 0x0211)
_DETACHED = "SELECT id, refusals FROM commitments WHERE aet = ? AND NOT attached ORDER BY id"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Report:
    """An N-EVENT-REPORT that is ready to be sent."""

    id: int
    event: int
    data: Json


def request(session: Session, action: DimseMessage) -> None:
    """Serves an N-ACTION: stores the request, and acknowledges it."""
    if action.command.get("ActionTypeID") != 1:
        raise Failure(Status.NO_SUCH_ACTION, "Storage Commitment has only action type 1.")
    if action.command.get("RequestedSOPInstanceUID") != WELL_KNOWN_INSTANCE:
        raise Failure(Status.NO_SUCH_INSTANCE, "Address the instance {uid}.", uid=WELL_KNOWN_INSTANCE)
    asked = session.association.read_data_set(action, whole=True)
    transaction = datasets.text(asked, "TransactionUID")
    instances = [
        (datasets.text(item, "ReferencedSOPClassUID"), datasets.text(item, "ReferencedSOPInstanceUID"))
        for item in datasets.items(asked, "ReferencedSOPSequence")
    ]
    if not (transaction and instances):
        raise Failure(Status.INVALID_ARGUMENT, "Transaction UID or Referenced SOP Sequence is missing.")
    aet = session.association.aet
    with _table(session.local).write() as db:
        (waiting,) = db.execute("SELECT count(*) FROM commitments WHERE aet = ?", (aet,)).fetchone()
        if waiting >= MAX_WAITING_PER_DEVICE:
            raise Failure(Status.RESOURCE_LIMITATION, "Too many requests wait for their answers.")
        values = (aet, transaction, msgspec.json.encode(instances))
        id_ = db.execute("REPLACE INTO commitments VALUES (NULL, ?, ?, ?, 1, 0)", values).lastrowid
    session.commitments[id_ or 0] = None
    session.association.respond(action, Status.SUCCESS, ActionTypeID=1)


def report_while_idle(session: Session) -> None:
    """Sends the reports that are ready, until the caller sends something or none is left."""
    association, sent = session.association, session.commitments
    context = association.context_for(classes.STORAGE_COMMITMENT)
    deadline = time.monotonic() + session.local.config.get(DicomSettings).idle_seconds
    while context and sent and not any(sent.values()) and not association.wire.has_input(_QUIET_SECONDS):
        if time.monotonic() > deadline:
            raise AssociationError("The peer was silent for too long.")
        report = next(filter(None, (_report(session.local, id_) for id_ in sent)), None)
        if report and not association.wire.has_input():
            sent[report.id] = _send(association, context, report)


def record_response(session: Session, response: DimseMessage) -> None:
    """Takes the device's response to a report. A refused one is tried again on a new association."""
    for id_, message_id in list(session.commitments.items()):
        if message_id and message_id == response.command.get("MessageIDBeingRespondedTo"):
            if _is_taken(response.command):
                _forget(session.local, id_)
            _detach(session.local, id_)
            del session.commitments[id_]


def detach_all(session: Session) -> None:
    """Leaves an ended association's open requests to be answered on a new one."""
    for id_ in session.commitments:
        _detach(session.local, id_)


def recover(local: LocalNode) -> None:
    """Detaches every request at start-up, since no association outlives the node."""
    if _table(local).one("SELECT 1 FROM commitments WHERE attached"):
        local.private.execute("UPDATE commitments SET attached = 0")


def waiting_devices(local: LocalNode) -> list[str]:
    return [row[0] for row in _table(local).rows("SELECT DISTINCT aet FROM commitments WHERE NOT attached")]


def report_on_new_association(local: LocalNode, aet: str, *, again: bool) -> Message:
    """Sends the reports that are ready; those that were refused before, only with `again`.

    Returns why the device refused one that will be tried again, if it did.
    """
    device = devices.find(local.private, aet)
    if device is None:
        _table(local).execute("DELETE FROM commitments WHERE aet = ?", (aet,))
        return NO_MESSAGE
    waiting = _table(local).rows(_DETACHED, (aet,))
    ready = {id_: refusals for id_, refusals in waiting if (again or not refusals) and _is_ready(local, id_)}
    problem = NO_MESSAGE
    if not ready:
        return problem
    service = classes.STORAGE_COMMITMENT
    with associate(local, device, [(service, LITTLE_ENDIAN)], as_scp=[service]) as association:
        context = association.context_for(service)
        if context is None:
            raise Refused(
                "{aet} takes no Storage Commitment reports at {address}. Check its port.",
                aet=aet,
                address=device.address,
            )
        for report in filter(None, (_report(local, id_) for id_ in ready)):
            _send(association, context, report)
            response = association.response()
            if _is_taken(response):
                _forget(local, report.id)
                continue
            why = message("The peer answered {status}.", status=commands.describe(response))
            if response["Status"] in _FINAL_STATUSES or ready[report.id] >= MAX_REFUSALS:
                why = message("A Storage Commitment report was given up. {why}", why=why)
                log.warning("%s: %s", aet, why)
                _forget(local, report.id)
            else:
                local.private.execute(
                    "UPDATE commitments SET refusals = refusals + 1 WHERE id = ?", (report.id,)
                )
                problem = why
            association.wire.call.add_problem(why)
    return problem


def _is_taken(response: Command) -> bool:
    status = response.get("Status", Status.PROCESSING_FAILURE)
    return status == Status.SUCCESS or commands.is_warning(status)


def _is_ready(local: LocalNode, id_: int) -> bool:
    if not local.config.get(DicomSettings).commit_after_hub:
        return True
    local.archive.try_catch_up_index()
    hubs = peers.nodes_above(local)
    return all(
        hubs.intersection(local.archive.holders(copy.study, copy.digest))
        for _, sop_uid in _asked(local, id_)[1]
        for copy in local.archive.index.instances.stored_here(sop_uid)
    )


def _report(local: LocalNode, id_: int) -> Report | None:
    """Builds a report. Returns None while it must wait for a hub, or if a repeated request replaced it."""
    transaction, instances = _asked(local, id_)
    if not (transaction and _is_ready(local, id_)):
        return None
    local.archive.try_catch_up_index()
    lists: dict[str, list[Json]] = {}
    for sop_class, sop_uid in instances:
        item = datasets.build(ReferencedSOPClassUID=sop_class, ReferencedSOPInstanceUID=sop_uid)
        if reason := _failure(local, sop_class, sop_uid):
            lists.setdefault("FailedSOPSequence", []).append(item | datasets.build(FailureReason=reason))
        else:
            lists.setdefault("ReferencedSOPSequence", []).append(item)
    aet = local.config.get(DicomSettings).aet
    data = datasets.build(TransactionUID=transaction, RetrieveAETitle=aet, **lists)
    return Report(id_, 2 if "FailedSOPSequence" in lists else 1, data)


def _failure(local: LocalNode, sop_class: str, sop_uid: str) -> Status | None:
    archive = local.archive
    copies = archive.index.instances.stored_here(sop_uid)
    if not copies:
        return Status.NO_SUCH_INSTANCE
    if all(copy.sop_class != sop_class for copy in copies):
        return Status.CLASS_INSTANCE_CONFLICT
    for study, digest, held in ((copy.study, copy.digest, copy.held) for copy in copies):
        if held:
            is_safe = archive.blobs.is_intact(digest)
        else:  # A node below may drop its copy on our receipt, so only those above count.
            is_safe = not peers.nodes_above(local).isdisjoint(archive.holders(study, digest))
        if not is_safe:
            return Status.PROCESSING_FAILURE
    return None


def _send(association: Association, context: int, report: Report) -> int:
    return association.request(
        context,
        Operation.N_EVENT_REPORT,
        association.encoded(context, report.data),
        AffectedSOPClassUID=classes.STORAGE_COMMITMENT,
        AffectedSOPInstanceUID=WELL_KNOWN_INSTANCE,
        EventTypeID=report.event,
    )


def _asked(local: LocalNode, id_: int) -> tuple[str, list[tuple[str, str]]]:
    row = local.private.one("SELECT transaction_uid, instances FROM commitments WHERE id = ?", (id_,))
    return (row[0], msgspec.json.decode(row[1])) if row else ("", [])


def _detach(local: LocalNode, id_: int) -> None:
    if local.private.execute("UPDATE commitments SET attached = 0 WHERE id = ?", (id_,)):
        local.wakeup.notify()


def _forget(local: LocalNode, id_: int) -> None:
    local.private.execute("DELETE FROM commitments WHERE id = ?", (id_,))


def _table(local: LocalNode) -> Database:
    local.private.ensure("commitments", _MIGRATIONS)
    return local.private
