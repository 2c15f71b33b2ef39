"""Ties images to their order when the machine gave them a Study Instance UID of its own."""

import io

from edgenode.archive.archive import Archive
from edgenode.archive.local_node import LocalNode
from edgenode.clinical import attachments, cases, corrections, orders, urgency
from edgenode.clinical.common import Actor, get_editable_study
from edgenode.clinical.orders import Order
from edgenode.index.studies import Study
from edgenode.model.case_statements import OrderLink
from edgenode.model.documents import site_of
from edgenode.model.errors import BadCall
from edgenode.model.message import N_
from edgenode.runtime import audit

MATCHER = Actor("order matching", "node")
_REASON = N_("Taken from the order")


def order_of(archive: Archive, study: Study) -> Order | None:
    """The order that a study answers: its own, or the one that it is linked to, if this node has that."""
    case = archive.index.cases.get(study)
    key = case.order.order if case and case.order and case.order.order else study.key
    row = archive.index.orders.get(key)
    return Order(*row) if row else None


def reason_for(archive: Archive, study: Study) -> str:
    """Why the study was asked for. A reader's node has it from the link, since it gets no order."""
    if order := order_of(archive, study):
        return order.attributes.get(orders.REASON, "")
    case = archive.index.cases.get(study)
    return case.order.reason if case and case.order else ""


def without_images(archive: Archive, site: str) -> list[Order]:
    """A site's orders that no study answers yet."""
    return [Order(*row) for row in archive.index.orders.without_images(site)]


def is_unlinked(archive: Archive, study: Study) -> bool:
    case = archive.index.cases.get(study)
    return bool(case and not case.order and not archive.index.documents.ids(study.key, "order"))


def agreement(study: Study, order: Order) -> int:
    """How many of the accession number and the Patient ID are given, and the same in both."""
    pairs = (
        [given.get(keyword, "").strip().casefold() for given in (study.attributes, order.attributes)]
        for keyword in ("AccessionNumber", "PatientID")
    )
    return sum(bool(first) and first == second for first, second in pairs)


def match(local: LocalNode, study: Study, waiting: list[Order]) -> None:
    """Links a study to the one order that has both its accession number and its Patient ID."""
    found = [order for order in waiting if agreement(study, order) == 2]
    if len(found) == 1 and is_unlinked(local.archive, study):
        link(local, study.key, found[0].study, MATCHER)


def link(local: LocalNode, key: str, order_key: str, by: Actor, *, take_patient: bool = False) -> None:
    """Gives a study its order's urgency, reason, notes and referrer. With no order, says that it has none."""
    archive = local.archive
    study = get_editable_study(archive, key)
    order = orders.get(archive, order_key) if order_key else None
    if order:
        if site_of(order.study) != study.site or order.study == key:
            raise BadCall("That order is not for this study's site. Choose another.")
        _take_details(local, study, order, by, take_patient)
    # Last, so that an interrupted link is made again in full.
    reason = order.attributes.get(orders.REASON, "") if order else ""
    cases.overrule(
        archive, study, OrderLink(order=order.study if order else "", reason=reason, author=by.name)
    )
    audit.record(
        local.private,
        by.name,
        "correct",
        by.protocol,
        studies=[key],
        detail="order linked" if order else "no order",
    )


def _take_details(local: LocalNode, study: Study, order: Order, by: Actor, take_patient: bool) -> None:
    archive, ordered = local.archive, order.attributes
    ids = {given.get("PatientID", "").strip().casefold() for given in (study.attributes, ordered)}
    if len(ids) > 1 and not take_patient:
        raise BadCall(
            "The order has another Patient ID. If it is the same person, take the order's details too."
        )
    wanted = {key: ordered.get(key, "") for key in corrections.PATIENT_KEYWORDS} if take_patient else {}
    for keyword in ("ReferringPhysicianName", "AccessionNumber"):
        if ordered.get(keyword) and not study.attributes.get(keyword, "").strip("^ "):
            wanted[keyword] = ordered[keyword]
    if changes := {key: value for key, value in wanted.items() if value != study.attributes.get(key, "")}:
        corrections.correct(local, [study.key], changes, by, _REASON)
    of_order = archive.study(order.study)
    if of_order and of_order.urgent and not study.urgent:
        urgency.set_urgent(archive, study.key, True, by.name)
    have = {one.digest for one in attachments.attachments(archive, study.key)}
    for one in attachments.attachments(archive, order.study):
        if one.held and one.digest not in have:
            with archive.open_object(one.study, one.digest) as stream:
                attachments.copy(local, one, study.key, io.BytesIO(stream.read()), by)
