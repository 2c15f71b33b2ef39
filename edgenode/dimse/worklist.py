"""The Modality Worklist and Modality Performed Procedure Step SCPs, for this site's orders."""

import textwrap
import threading
from collections.abc import Collection, Mapping

import msgspec
from pydicom.uid import generate_uid

from edgenode.clinical import orders
from edgenode.clinical.orders import DATE, DESCRIPTION, STATION, TIME, Order
from edgenode.dimse import find_scp
from edgenode.dimse.commands import Failure, Status
from edgenode.dimse.datasets import build, items, tag, text
from edgenode.dimse.query_keys import read_keys
from edgenode.dimse.session import Session
from edgenode.dimse.wire import DimseMessage
from edgenode.index.search.keys import parse_path
from edgenode.index.search.matching import Test, attributes_at, compile_match
from edgenode.index.search.return_keys import compile_return
from edgenode.index.search.value_matching import moment_range
from edgenode.index.worklist import Step
from edgenode.model import typed
from edgenode.model.canonical import Json
from edgenode.model.documents import MAX_STUDY_UID_CHARS, study_key, uid_of

MAX_STUDIES_PER_STEP = 32
_IN_THE_STEP = ("Modality", STATION, DATE, TIME)
_STEP = "ScheduledProcedureStepSequence"
_STATION_KEY, _DATE_KEY, _TIME_KEY = (f"{tag(_STEP)}.{tag(keyword)}" for keyword in (STATION, DATE, TIME))
# The keys that filter: those for which an entry can have a value.
_MATCHED = {
    *(
        tag(one)
        for one in (*orders.FIELDS, "StudyInstanceUID", "RequestedProcedureID")
        if one not in _IN_THE_STEP
    ),
    *(f"{tag(_STEP)}.{tag(one)}" for one in _IN_THE_STEP),
    *(f"{tag(_STEP)}.{tag('ScheduledProcedureStep' + one)}" for one in ("ID", "Description", "Status")),
}
_NO_TIME = "000000"
"""The time of an order that was made for a day, and no hour."""
_STATUS = "PerformedProcedureStepStatus"
_STATUSES = ("IN PROGRESS", "COMPLETED", "DISCONTINUED")
_one_step_at_a_time = threading.Lock()


def find(session: Session, request: DimseMessage) -> None:
    identifier = session.association.read_data_set(request, session.charset)
    keys = read_keys(identifier)
    keys.ignore(keys.match.keys() - _MATCHED)
    tests = _tests(keys.filtering())
    # An order that names no station is for whichever one asks.
    asked = keys.match.get(_STATION_KEY, "").partition("\\")[0]
    station = asked if asked and not {"*", "?"} & set(asked) else session.association.aet
    session.audit("search", detail="worklist")
    entries = [_entry(one, station) for one in orders.listing(session.local.archive, site=session.local.name)]

    def matching(names: Collection[str]) -> list[Json]:
        return [entry for entry in entries if all(tests[name](entry) for name in names)]

    shown = compile_return(dict.fromkeys(keys.match, ""), (), keys.private)
    count = find_scp.answer(session, request, identifier, keys, map(shown, matching(tests)), {})
    find_scp.record_query(session, "WORKLIST", keys, count, lambda names: bool(matching(names)))


def _tests(keys: Mapping[str, str]) -> dict[str, Test]:
    """A test of an entry for each key. What an order does not say matches any value (PS3.4 K.2.2.1.1.1)."""

    def test_of(name: str) -> Test:
        path, matches = parse_path(name), compile_match({name: keys[name]})
        return lambda entry: (
            matches(entry) or not any("Value" in one for one in attributes_at(entry, path, False))
        )

    tests = {name: test_of(name) for name in keys}
    if _TIME_KEY in keys:
        at_time = _period_test(keys.get(_DATE_KEY, ""), keys[_TIME_KEY]) or tests[_TIME_KEY]
        tests[_TIME_KEY] = lambda entry: at_time(entry) or text(items(entry, _STEP)[0], TIME) == _NO_TIME
    return tests


def _period_test(dates: str, times: str) -> Test | None:
    """Tests a range of dates with a range of times as one period (PS3.4 table K.6-1). Otherwise None."""
    days, hours = moment_range("DA", dates), moment_range("TM", times)
    if not (days and hours) or typed.moment_digits("DA", dates) or typed.moment_digits("TM", times):
        return None
    first, last = zip(days, hours, strict=True)

    def is_within(entry: Json) -> bool:
        (step,) = items(entry, _STEP)
        return first <= (text(step, DATE), typed.moment("TM", text(step, TIME))) <= last

    return is_within


def _entry(order: Order, station: str) -> Json:
    given = {keyword: order.attributes.get(keyword, "") for keyword in orders.FIELDS}
    given[orders.REASON] = textwrap.shorten(given[orders.REASON].replace("\\", "/"), 64, placeholder="...")
    step = {keyword: given.pop(keyword) for keyword in _IN_THE_STEP}
    step[STATION] = step[STATION] or station
    item = build(
        **step,
        # A device that asks for the whole step is owed these too, even empty (type 2 in PS3.4 table K.6-1).
        ScheduledPerformingPhysicianName="",
        ScheduledStationName="",
        ScheduledProcedureStepLocation="",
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
