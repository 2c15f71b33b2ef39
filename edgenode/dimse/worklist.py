"""The Modality Worklist and Modality Performed Procedure Step SCPs, for this site's orders."""

import threading

import msgspec
from pydicom.uid import generate_uid

from edgenode.clinical import orders
from edgenode.clinical.orders import DATE, DESCRIPTION, STATION, TIME, Order
from edgenode.dimse import find_scp
from edgenode.dimse.commands import Failure, Status
from edgenode.dimse.datasets import build, items, tag, text
from edgenode.dimse.session import Session
from edgenode.dimse.wire import DimseMessage
from edgenode.index.search.matching import compile_match
from edgenode.index.search.return_keys import compile_return
from edgenode.index.worklist import Step
from edgenode.model.canonical import Json
from edgenode.model.documents import MAX_STUDY_UID_CHARS, study_key, uid_of

MAX_STUDIES_PER_STEP = 32
_IN_THE_STEP = ("Modality", STATION, DATE, TIME)
_STATION_KEY = f"{tag('ScheduledProcedureStepSequence')}.{tag(STATION)}"
_STATUS = "PerformedProcedureStepStatus"
_STATUSES = ("IN PROGRESS", "COMPLETED", "DISCONTINUED")
_one_step_at_a_time = threading.Lock()


def find(session: Session, request: DimseMessage) -> None:
    identifier = session.association.read_data_set(request, session.charset)
    keys = find_scp.matching_keys(identifier)
    matches, shown = compile_match(keys), compile_return(keys, ())
    # An order that names no station is for whichever one asks.
    asked = keys.get(_STATION_KEY, "").partition("\\")[0]
    station = asked if asked and not {"*", "?"} & set(asked) else session.association.aet
    session.audit("search", detail="worklist")
    entries = (
        _entry(order, station) for order in orders.listing(session.local.archive, site=session.local.name)
    )
    find_scp.answer(session, request, identifier, map(shown, filter(matches, entries)), {})


def _entry(order: Order, station: str) -> Json:
    given = {keyword: order.attributes.get(keyword, "") for keyword in orders.FIELDS}
    step = {keyword: given.pop(keyword) for keyword in _IN_THE_STEP}
    step[STATION] = step[STATION] or station
    item = build(
        **step,
        ScheduledProcedureStepID=given["AccessionNumber"],
        ScheduledProcedureStepDescription=given[DESCRIPTION],
        ScheduledProcedureStepStatus="STARTED" if order.state == "in-progress" else "SCHEDULED",
    )
    return build(
        **given,
        StudyInstanceUID=uid_of(order.study),
        RequestedProcedureID=given["AccessionNumber"],
        ScheduledProcedureStepSequence=[item],
    )


def create_step(session: Session, request: DimseMessage) -> None:
    archive = session.local.archive
    message = session.association.read_data_set(request, session.charset)
    uid = request.command.get("AffectedSOPInstanceUID") or generate_uid(prefix=None)
    scheduled = items(message, "ScheduledStepAttributesSequence")
    study_uids = {text(item, "StudyInstanceUID") for item in scheduled} - {""}
    if text(message, _STATUS) != "IN PROGRESS":
        raise Failure(Status.INVALID_ATTRIBUTE_VALUE, "A step must be created with the status IN PROGRESS.")
    if not study_uids:
        raise Failure(Status.MISSING_ATTRIBUTE, "Scheduled Step Attributes lacks a Study Instance UID.")
    if len(study_uids) > MAX_STUDIES_PER_STEP or max(map(len, study_uids)) > MAX_STUDY_UID_CHARS:
        raise Failure(Status.INVALID_ATTRIBUTE_VALUE, "The step names too many studies, or an overlong UID.")
    station = text(message, "PerformedStationAETitle") or session.association.aet
    step = Step(str(uid), 1, "IN PROGRESS", text(message, "Modality"), station, _moment(message, "Start"))
    with _one_step_at_a_time:
        if orders.last_step(archive, step.uid):
            raise Failure(Status.DUPLICATE_INSTANCE, "A step with this SOP Instance UID exists already.")
        orders.record_step(archive, [study_key(archive.origin, uid) for uid in study_uids], step, message)
    session.association.respond(request, Status.SUCCESS, AffectedSOPInstanceUID=step.uid)


def set_step(session: Session, request: DimseMessage) -> None:
    archive = session.local.archive
    message = session.association.read_data_set(request, session.charset)
    with _one_step_at_a_time:
        found = orders.last_step(archive, request.command.get("RequestedSOPInstanceUID", ""))
        if found is None:
            raise Failure(Status.NO_SUCH_INSTANCE, "No step has this SOP Instance UID. Create it first.")
        step, studies = found
        if step.status != "IN PROGRESS":
            raise Failure(Status.PROCESSING_FAILURE, "The step has ended, and may no longer be updated.")
        status = text(message, _STATUS) or step.status
        if status not in _STATUSES:
            raise Failure(
                Status.INVALID_ATTRIBUTE_VALUE,
                "The status must be one of {choices}.",
                choices=", ".join(_STATUSES),
            )
        ended = _moment(message, "End") or step.ended
        step = msgspec.structs.replace(step, number=step.number + 1, status=status, ended=ended)
        orders.record_step(archive, studies, step, message)
    session.association.respond(request, Status.SUCCESS)


def _moment(message: Json, which: str) -> str:
    """Returns a step's start or end as a DICOM date-time."""
    day = text(message, f"PerformedProcedureStep{which}Date")
    return day and day + text(message, f"PerformedProcedureStep{which}Time")
