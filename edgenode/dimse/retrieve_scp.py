"""The C-MOVE and C-GET SCP."""

import logging
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Generator, Sequence
from contextlib import closing

from edgenode.archive import retrieve
from edgenode.archive.archive import Archive
from edgenode.archive.cache import recall
from edgenode.archive.find import Query, count
from edgenode.archive.retrieve import Instance
from edgenode.clinical import issuers
from edgenode.dimse import datasets, store_scu
from edgenode.dimse.commands import MAX_COUNT, Failure, Status
from edgenode.dimse.find_scp import UNIQUE_KEYS, level_of
from edgenode.dimse.session import Session
from edgenode.dimse.store_scu import Result
from edgenode.dimse.wire import DimseMessage
from edgenode.model.attributes import text_of
from edgenode.model.errors import BadCall, EdgenodeError
from edgenode.model.message import message, message_of
from edgenode.runtime import devices
from edgenode.settings.cases import CaseSettings

log = logging.getLogger(__name__)

_PENDING_SECONDS = 2
_ISSUER = datasets.tag("IssuerOfPatientID")


def get(session: Session, request: DimseMessage) -> None:
    instances = _select(session, request, "C-GET")
    results = store_scu.send_each(session.local.archive, session.association, instances)
    _report(session, request, instances, results)


def move(session: Session, request: DimseMessage) -> None:
    aet = request.command.get("MoveDestination", "")
    device = devices.find(session.local.private, aet)
    if device is None:
        raise Failure(
            Status.UNKNOWN_DESTINATION,
            message("{aet} is not registered. Register it under Devices.", aet=ascii(aet[:16])),
        )
    instances = _select(session, request, f"C-MOVE to {aet}")
    _report(session, request, instances, _moved(session, request, device, instances))


def _moved(
    session: Session, request: DimseMessage, device: devices.Device, instances: Sequence[Instance]
) -> Generator[Result, None, None]:
    originator = {
        "MoveOriginatorApplicationEntityTitle": session.association.aet,
        "MoveOriginatorMessageID": request.command.get("MessageID", 0),
    }
    unsent = {instance.digest: instance for instance in instances}
    try:
        with closing(store_scu.send_all(session.local, device, instances, **originator)) as results:
            for result in results:
                unsent.pop(result.instance.digest, None)
                yield result
    except EdgenodeError as error:
        for instance in unsent.values():
            yield Result(instance, "failed", message_of(error))


def _select(session: Session, request: DimseMessage, purpose: str) -> list[Instance]:
    """Finds instances by the unique keys alone. The level's key is required, so a slip cannot send all."""
    archive = session.local.archive
    identifier = session.association.read_data_set(request, session.charset)
    level = level_of(session, request, identifier)
    tags = list(UNIQUE_KEYS.values())[: list(UNIQUE_KEYS).index(level) + 1]
    keys = {tag: text_of(identifier, tag) for tag in (*tags, _ISSUER)}
    if not keys[tags[-1]].strip("\\,") or {"*", "?"} & set(keys[tags[-1]]):
        raise BadCall("The {level} level needs its unique key, without wildcards.", level=level)
    if level == "PATIENT" and count(archive, Query(level="patient", match=keys)) > 1:
        raise BadCall("Several patients have this ID. Retrieve by study.")
    instances = retrieve.select(archive, {tag: value for tag, value in keys.items() if value})
    if not instances:  # The standard's answer is Success, which tells a person nothing.
        session.record_problem(
            message("It asked for images that are not here. Check its Patient ID and UIDs.")
        )
    session.audit("retrieve", (instance.study for instance in instances), purpose)
    if session.local.config.get(CaseSettings).add_issuer:
        return issuers.with_issuer(archive, instances)
    return instances


def _report(
    session: Session,
    request: DimseMessage,
    instances: Sequence[Instance],
    results: Generator[Result, None, None],
) -> None:
    association = session.association
    states: Counter[str] = Counter()
    failures: list[Result] = []

    def counts(*, remaining: bool) -> dict[str, int]:
        numbers = {state.title(): states[state] for state in ("completed", "warning", "failed")}
        if remaining:
            numbers["Remaining"] = len(instances) - states.total()
        return {f"NumberOf{name}Suboperations": min(number, MAX_COUNT) for name, number in numbers.items()}

    def goes_on() -> bool:
        if association.is_cancelled(request):
            return False
        association.respond(request, Status.PENDING, None, **counts(remaining=True))
        return True

    cancelled = not _wait_for_evicted(session.local.archive, instances, goes_on)
    with closing(results):
        for result in () if cancelled else results:
            states[result.state] += 1
            if result.state == "failed":
                failures.append(result)
            if cancelled := states.total() < len(instances) and not goes_on():
                break
    status = Status.CANCELLED if cancelled else _final_status(states)
    if not failures:
        association.respond(request, status, None, **counts(remaining=cancelled))
        return
    why = failures[0].reason
    log.warning("%d instances that %s asked for were not sent. %s", len(failures), association.aet, why)
    session.record_problem(why)
    listed = datasets.build(FailedSOPInstanceUIDList="\\".join(f.instance.sop_uid for f in failures))
    association.respond(request, status, listed, ErrorComment=why, **counts(remaining=cancelled))


def _wait_for_evicted(archive: Archive, instances: Sequence[Instance], goes_on: Callable[[], bool]) -> bool:
    """Fetches what is only at a hub, while pending responses keep the caller from giving up."""
    missing = defaultdict(list)
    for instance in instances:
        if not instance.held:
            missing[instance.study].append(instance.digest)
    for study, digests in missing.items():
        waiting = threading.Thread(
            target=recall.request_and_wait, args=(archive, study, digests), daemon=True
        )
        waiting.start()
        while waiting.is_alive():
            if not goes_on():
                return False
            waiting.join(_PENDING_SECONDS)
    return True


def _final_status(states: Counter[str]) -> Status:
    if states["completed"] == states.total():
        return Status.SUCCESS
    return Status.CANNOT_SEND if states["failed"] == states.total() else Status.SOME_FAILED
