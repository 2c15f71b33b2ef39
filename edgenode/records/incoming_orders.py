"""Makes, changes and cancels orders as ORM^O01 and OMG^O19 messages ask.

An order is known by its number and its patient. A sender's retry may have a new control ID, and its numbers
start again when it is installed anew.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from datetime import datetime
from functools import partial

from pydicom.uid import generate_uid

from edgenode.archive.local_node import LocalNode
from edgenode.clinical import corrections, order_matching, orders
from edgenode.clinical.common import Actor
from edgenode.clinical.orders import DATE, DESCRIPTION, REASON, TIME, Order
from edgenode.index.directory import FILLER_NUMBER, PLACER_NUMBER
from edgenode.model import typed
from edgenode.model.documents import study_key
from edgenode.model.errors import BadCall, BadConfig
from edgenode.model.message import message
from edgenode.records import patients, procedures
from edgenode.records.messages import NULL, BadField, Segments
from edgenode.records.patients import MAX_CHARS, missing, plain
from edgenode.runtime import audit

CODE, SCHEME = "CodeValue", "CodingSchemeDesignator"
MAX_ORDERS, MAX_HISTORY_CHARS = 100, 20_000
_PRIORITY = "RequestedProcedurePriority"
_PRIORITIES = {"S": "STAT", "STAT": "STAT", "A": "HIGH", "ASAP": "HIGH", "T": "HIGH", "P": "HIGH"}
_CANCELS, _CHANGES, _OTHERS = ("CA", "OC", "DC", "OD"), ("XO", "XX"), ("NW", "SC", "SN")
_UID = re.compile(r"(?=.{1,64}\Z)[0-9]+(\.[0-9]+)+")
_MOMENT = re.compile(r"([0-9]{8})([0-9]{2}|[0-9]{4}|[0-9]{6})?(?:\.[0-9]+)?([+-][0-9]{4})?")


def take(local: LocalNode, segments: Segments, by: Actor) -> None:
    """Reads every order of a message, and only then acts on them."""
    groups = list(segments.groups("ORC"))
    if not groups:
        raise missing("ORC-1")
    if len(segments.named("OBR")) + len(groups) > 2 * MAX_ORDERS:
        raise BadField(message("A message may have {limit} orders.", limit=MAX_ORDERS), "ORC-1")
    before = segments.segments[: segments.segments.index(groups[0].segments[0])]
    table = {}
    with suppress(BadConfig):  # The service raises an alarm about the table. No order waits for it.
        table = procedures.read(local.folder)
    for step in [_step(local, Segments([*one.segments, *before]), table, by) for one in _each(groups)]:
        step()


def _each(groups: list[Segments]) -> Iterator[Segments]:
    """The segments of each procedure. Some senders put several under one ORC."""
    for group in groups:
        procedures_ = list(group.groups("OBR"))
        shared = group.segments[: group.segments.index(procedures_[0].segments[0])] if procedures_ else []
        yield from [Segments([*shared, *one.segments]) for one in procedures_] or [group]


def _step(local: LocalNode, order: Segments, table: dict[str, str], by: Actor) -> Callable[[], None]:
    control, numbers = order.get("ORC-1").upper(), _numbers(order)
    if control in _CANCELS or (control == "SC" and order.get("ORC-5") in _CANCELS):
        patient_id = patients.identifier(order, "PID-3", "PID-2")[0] if order.named("PID") else None
        return partial(_cancel, local, numbers, patient_id, order.get("OBR-4"), by)
    if control not in (*_CHANGES, *_OTHERS):
        choices = ", ".join((*_OTHERS, *_CHANGES, *_CANCELS))
        raise BadField(message("{keyword} must be one of {names}.", keyword="ORC-1", names=choices), "ORC-1")
    uid = order.get("ZDS-1")
    if uid and not _UID.fullmatch(uid):
        raise BadField(message("This is not a Study Instance UID."), "ZDS-1")
    attributes = {key: value for key, value in (_attributes(order, table) | numbers).items() if value}
    return partial(_change if control in _CHANGES else _create, local, attributes, uid, by)


def _numbers(order: Segments) -> dict[str, str]:
    places = {PLACER_NUMBER: ("ORC-2", "OBR-2"), FILLER_NUMBER: ("ORC-3", "OBR-3")}
    found = {keyword: number for keyword, one in places.items() if (number := order.get(*one))}
    if not (found or order.get("OBR-18")):
        raise missing("ORC-2")
    if any(len(number) > 200 for number in found.values()):
        raise BadField(message("{keyword} is too long.", keyword="ORC-2"), "ORC-2")
    return found or {FILLER_NUMBER: order.get("OBR-18")[:200]}


def _attributes(order: Segments, table: dict[str, str]) -> dict[str, str]:
    patient, code = patients.patient_of(order), order.get("OBR-4", "OBR-4.4", "OBR-44")
    description = plain(order.get("OBR-4.2", "OBR-4.5", "OBR-44.2", "OBR-39.2") or code)
    if "PatientName" not in patient or not description:
        raise missing("OBR-4" if "PatientName" in patient else "PID-5")
    stated = (order.get(place).upper() for place in ("OBR-24", "OBR-19"))
    doctors = (
        one[1:] for place in ("OBR-16", "ORC-12", "PV1-8", "PV1-7") for one in order.repeats(place)[:1]
    )
    given = (order.get(place) for place in ("OBR-18", "OBR-3", "ORC-3", "OBR-2", "ORC-2"))
    levels = {_PRIORITIES.get(order.get(one).upper()) for one in ("TQ1-9", "ORC-7.6", "OBR-27.6", "OBR-5")}
    history = "\n".join([description] * (len(description) > MAX_CHARS) + _history(order))
    if len(history) > MAX_HISTORY_CHARS:
        raise BadField(
            message("Give a reason, of at most {limit} characters.", limit=MAX_HISTORY_CHARS), "NTE-3"
        )
    return {
        **patient,
        **_scheduled(order),
        "AccessionNumber": next((one for one in given if 0 < len(one) <= 16 and one == plain(one)), ""),
        "Modality": procedures.modality_of(table, code)
        or next((m for m in stated if m in typed.MODALITIES), ""),
        "ReferringPhysicianName": next(filter(None, map(patients.person_name, doctors)), ""),
        _PRIORITY: next((level for level in ("STAT", "HIGH") if level in levels), "ROUTINE"),
        DESCRIPTION: _shortened(description, MAX_CHARS),
        REASON: history,
        CODE: code[:200],
        SCHEME: order.get("OBR-4.3")[:MAX_CHARS],
    }


def _history(order: Segments) -> list[str]:
    """The reason, clinical details, diagnoses, comments and observations, each once."""

    def coded(repeats: list[list[str]]) -> list[str]:
        return ["".join(one[1:2]) or one[0] for one in repeats]

    lines = coded(order.repeats("OBR-31") + order.repeats("ORC-16"))
    lines += [one.prose(13) for one in order.named("OBR")]
    lines += [one.prose(4) or " ".join(coded(one.repeats(3))) for one in order.named("DG1")]
    lines += [one.prose(3) for one in order.named("NTE")]
    for one in order.named("OBX"):
        kind = one.prose(2)
        value = " ".join(coded(one.repeats(5))) if kind in ("CE", "CWE") else one.prose(5)
        if value and kind not in ("ED", "RP"):
            lines.append(" ".join([*coded(one.repeats(3)), "=", value, *coded(one.repeats(6))]))
    cleaned = (re.sub(r"[\0-\x09\x0b-\x1f\x7f]", " ", line).strip() for line in lines)
    return [line for line in dict.fromkeys(cleaned) if line not in ("", NULL)]


def _scheduled(order: Segments) -> dict[str, str]:
    place, text = order.first("TQ1-7", "OBR-36", "ORC-7.4", "OBR-27.4", "OBR-6")
    if not text:
        return {}
    with suppress(ValueError, OverflowError):
        if found := _MOMENT.fullmatch(text):
            zone = found[2] and found[3]
            digits = found[1] + (found[2] or "").ljust(6, "0")
            at = datetime.strptime(digits + (zone or ""), "%Y%m%d%H%M%S" + "%z" * bool(zone))
            at = at.astimezone() if zone else at
            return {DATE: patients.checked(place, DATE, f"{at:%Y%m%d}"), TIME: f"{at:%H%M%S}"}
    raise BadField(message("Give a date and time such as 202501311430."), place.partition(".")[0])


def _shortened(text: str, limit: int) -> str:
    return text if len(text) <= limit else text[: limit - 3] + "..."


def _numbered(local: LocalNode, numbers: Mapping[str, str]) -> list[Order]:
    """This site's orders with the sender's own number, or with the filler's if that finds none."""
    index = local.archive.index
    for test, keyword in (("placer", PLACER_NUMBER), ("filler", FILLER_NUMBER)):
        found = index.directory.find("orders", [(test, numbers.get(keyword, ""))], [("site", local.name)])
        alike = (orders.get(local.archive, one.study.key) for one in found)
        mine = numbers.get(PLACER_NUMBER)
        if same := [one for one in alike if not mine or one.attributes.get(PLACER_NUMBER, mine) == mine]:
            return same
    return []


def _has_had(local: LocalNode, order: Order, keyword: str, value: str) -> bool:
    """Whether an order has this value, or had it before a change or a correction."""
    known = [order.attributes, *(one.attributes for one in orders.versions(local.archive, order))]
    return any(one.get(keyword, "") == value for one in known)


def _create(local: LocalNode, attributes: dict[str, str], uid: str, by: Actor) -> None:
    for order in _numbered(local, attributes):
        if all(_has_had(local, order, key, attributes.get(key, "")) for key in ("PatientID", CODE)):
            return
    key = study_key(local.name, uid or generate_uid(prefix=None))
    if taken := local.archive.index.directory.find("all", [("uid", uid)], [("site", local.name)]):
        if taken[0].identity.get("PatientID") != attributes["PatientID"]:
            raise BadField(message("Another patient's study has this UID."), "ZDS-1")
        if taken[0].is_order:  # A study has one order, so a further procedure gets a study of its own.
            key = study_key(local.name, generate_uid(prefix=None))
    orders.place(local.archive, key, attributes, by.name)
    audit.record(local.private, by.name, "store", by.protocol, studies=[key], detail="order")


def _chosen(local: LocalNode, found: list[Order], patient_id: str | None, code: str) -> list[Order]:
    """Of the orders with one number, those of this patient; and of those, this procedure's if it has any."""
    own = [one for one in found if patient_id is None or _has_had(local, one, "PatientID", patient_id)]
    if not own:
        raise BadField(message("The order with this number is another patient's."), "PID-3")
    return [one for one in own if one.attributes.get(CODE) == code] or own


def _change(local: LocalNode, attributes: dict[str, str], uid: str, by: Actor) -> None:
    archive = local.archive
    if not (found := _numbered(local, attributes)):
        return _create(local, attributes, uid, by)
    order, *others = _chosen(local, found, attributes["PatientID"], attributes.get(CODE, ""))
    if others:
        raise BadField(message("Several orders have this number, and none has this procedure."), "OBR-4")
    if order.state == "cancelled":
        raise BadField(message("This order was cancelled. Send a new one."), "ORC-2")
    last = orders.versions(archive, order)[-1].attributes
    # The machine may have taken the accession number already.
    kept = {key: last[key] for key in ("PatientID", "AccessionNumber") if key in last}
    wanted = (last | {"Modality": ""}) | attributes | kept
    changed = {key: value for key, value in wanted.items() if last.get(key, "") != value}
    linked = [row.study.key for row in archive.index.cases.with_order(order.study)]
    # The order goes last, since a retry finds nothing changed once it is written.
    if news := {key: value for key, value in changed.items() if key in corrections.KEYWORDS}:
        patients.apply(local, dict.fromkeys([order.study, *linked], news), by)
    if changed:
        orders.change(archive, order, wanted, by.name)
        audit.record(local.private, by.name, "correct", by.protocol, studies=[order.study], detail="order")
        for key in linked:
            order_matching.link(local, key, order.study, by)
    return None


def _cancel(local: LocalNode, numbers: dict[str, str], patient_id: str | None, code: str, by: Actor) -> None:
    if not (found := _numbered(local, numbers)):
        raise BadField(message("This site has no order with this number."), "ORC-2")
    for order in _chosen(local, found, patient_id, code):
        try:
            orders.cancel(local.archive, order, author=by.name)
        except BadCall as error:
            raise BadField(error.message, "ORC-1") from None
        audit.record(
            local.private, by.name, "correct", by.protocol, studies=[order.study], detail="order cancelled"
        )
