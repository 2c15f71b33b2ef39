"""Orders for examinations, and the steps that modalities report on them.

An order is the first document of a study of the site that is to perform it, so it travels there by itself.
"""

import re
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import reduce
from typing import Any

import msgspec
from pydicom.datadict import dictionary_VR
from pydicom.uid import generate_uid

from edgenode.archive.archive import Archive
from edgenode.index.worklist import OrderFields, Step
from edgenode.model import canonical, typed
from edgenode.model.canonical import Json
from edgenode.model.documents import site_of, study_key, uid_of
from edgenode.model.errors import BadCall, NotFound
from edgenode.model.kinds import fields_of
from edgenode.model.message import as_message, message
from edgenode.settings.dicom import AE_TITLE

DATE, TIME = "ScheduledProcedureStepStartDate", "ScheduledProcedureStepStartTime"
STATION, DESCRIPTION = "ScheduledStationAETitle", "RequestedProcedureDescription"
REASON = "ReasonForTheRequestedProcedure"
MAX_REASON_CHARS = 2000
REQUIRED = ("PatientName", "PatientID", "Modality", DESCRIPTION)
FIELDS = (
    *REQUIRED,
    "IssuerOfPatientID",
    "PatientBirthDate",
    "PatientSex",
    "AccessionNumber",
    "ReferringPhysicianName",
    REASON,
    "RequestedProcedurePriority",
    STATION,
    DATE,
    TIME,
)
OPEN_STATES = ("scheduled", "in-progress", "discontinued")

_CHOICES = {
    "PatientSex": ("F", "M", "O"),
    "RequestedProcedurePriority": ("STAT", "HIGH", "ROUTINE", "MEDIUM", "LOW"),
}
_PLAIN = r"[^\\\x00-\x1f\x7f]"
_FORMS = {
    "AE": (AE_TITLE, message("up to 16 ASCII characters")),
    "CS": (r"[A-Z0-9_ ]{1,16}", message("a code such as CT")),
    "SH": (_PLAIN + "{1,16}", message("up to 16 characters, with no backslash")),
    "LO": (_PLAIN + "{1,64}", message("up to 64 characters, with no backslash")),
    "PN": (_PLAIN + "{1,64}", message("Family^Given, in up to 64 characters")),
    "DA": (r"(19|20)\d{6}", message("a date such as 2025-01-31")),
    "TM": (r"([01]\d|2[0-3])[0-5]\d[0-5]\d", message("a time such as 14:30")),
}


@dataclass(frozen=True)
class Order:
    study: str
    state: str
    """One of `OPEN_STATES`, `completed` or `cancelled`."""
    attributes: Mapping[str, str]
    """By DICOM keyword, corrected."""
    author: str
    at: str

    def as_json(self) -> Json:
        about = {"site": site_of(self.study), "state": self.state, "author": self.author, "at": self.at}
        attributes = {keyword: self.attributes.get(keyword, "") for keyword in FIELDS}
        return {"StudyInstanceUID": uid_of(self.study), **attributes, **about}


def sites(archive: Archive) -> list[str]:
    """Where an order made here can be performed: this node first, then those below it."""
    rules = archive.index.feeds.rules().values()
    return [archive.origin, *sorted({site for rule in rules for site in rule.sites} - {archive.origin})]


def create(archive: Archive, given: Mapping[str, Any], *, site: str = "", author: str) -> Order:
    """Makes an order from values of `FIELDS`. Date, time and accession number are filled in if absent."""
    if unknown := given.keys() - set(FIELDS):
        raise BadCall(
            "An order has no field {unknown}. Its fields are {choices}.",
            unknown=repr(min(unknown)[:64]),
            choices=", ".join(FIELDS),
        )
    attributes = {key: text for key, value in given.items() if (text := checked_value(key, value))}
    if missing := [keyword for keyword in REQUIRED if keyword not in attributes]:
        names = reduce(
            lambda a, b: message("{first} and {second}", first=a, second=b), map(as_message, missing)
        )
        raise BadCall("An order needs {names}.", names=names)
    site = site or archive.origin
    if site not in sites(archive):
        raise NotFound(
            "No site named {site} is linked below this node. See `edgenode peer list`.", site=repr(site[:64])
        )
    return place(archive, study_key(site, generate_uid(prefix=None)), attributes, author)


def place(archive: Archive, study: str, attributes: Mapping[str, str], author: str) -> Order:
    """Makes an order from checked attributes, under a study's key. It is on disk when this returns."""
    now = datetime.now()
    attributes = {
        "AccessionNumber": f"{secrets.randbelow(10**12):012}",
        "RequestedProcedurePriority": "ROUTINE",
        DATE: f"{now:%Y%m%d}",
        TIME: "000000" if DATE in attributes else f"{now:%H%M%S}",
        **attributes,
    }
    return _write(archive, study, {"attributes": attributes, "author": author}, _is_stat(attributes))


def change(archive: Archive, order: Order, attributes: Mapping[str, str], author: str) -> Order:
    """Replaces an order's attributes. It may become urgent, but only a person makes it routine again."""
    number = max(one.number for one in versions(archive, order)) + 1
    fields = {"attributes": dict(attributes), "number": number, "author": author}
    return _write(archive, order.study, fields, _is_stat(attributes) > _is_stat(order.attributes))


def versions(archive: Archive, order: Order) -> list[OrderFields]:
    """The order as it was made, and after each change, without corrections."""
    found = (fields_of(document, OrderFields) for document in archive.documents(order.study, "order"))
    return sorted((one for one in found if not one.cancelled), key=lambda one: one.number)


def _is_stat(attributes: Mapping[str, str]) -> bool:
    return attributes.get("RequestedProcedurePriority") == "STAT"


def _write(archive: Archive, study: str, fields: Json, urgent: bool) -> Order:
    archive.try_catch_up_index()
    documents = [archive.compose("order", study, canonical.clean(fields))]
    if urgent:  # In the same step, so that a power cut cannot leave it routine.
        documents.append(archive.compose("mark", study, {"urgent": True}))
    archive.put(documents)
    return get(archive, study)


def cancel(archive: Archive, order: Order, *, author: str) -> Order:
    if order.state == "completed":
        raise BadCall("This order has been performed, and so cannot be cancelled.")
    if order.state != "cancelled":
        archive.write("order", order.study, {"cancelled": True, "author": author})
    return get(archive, order.study)


def get(archive: Archive, name: str) -> Order:
    """An order by its study's key, its Study Instance UID or its accession number."""
    archive.try_catch_up_index()
    by_key = archive.index.orders.get(name)
    found = [Order(*row) for row in ([by_key] if by_key else archive.index.orders.named(name))]
    if len(found) > 1:
        raise BadCall(
            "{count} orders have that number. Name one by its Study Instance UID.", count=len(found)
        )
    if not found:
        raise NotFound("There is no such order. See `edgenode order list --all`.")
    return found[0]


def listing(archive: Archive, *, site: str = "", open_only: bool = True, limit: int = -1) -> list[Order]:
    """The newest `limit` orders, by scheduled time."""
    archive.try_catch_up_index()
    found = [
        Order(*row) for row in archive.index.orders.newest(site, OPEN_STATES if open_only else None, limit)
    ]
    return sorted(found, key=lambda o: (o.attributes.get(DATE, ""), o.attributes.get(TIME, ""), o.study))


def last_step(archive: Archive, uid: str) -> tuple[Step, list[str]] | None:
    """A step that this site's modalities reported, and the studies that it is about."""
    archive.try_catch_up_index()
    rows = archive.index.orders.steps_with_uid(uid, archive.origin)
    return (rows[-1].step, [row.study for row in rows]) if rows else None


def record_step(archive: Archive, studies: Sequence[str], step: Step, message: Json) -> None:
    """Stores a performed procedure step. `message` is what the modality sent, as DICOM JSON."""
    fields = canonical.clean({**msgspec.structs.asdict(step), "attributes": message})
    archive.put([archive.compose("mpps", study, fields) for study in studies])
    archive.try_catch_up_index()


def checked_value(keyword: str, value: Any) -> str:
    """A typed value of one of `FIELDS` as DICOM spells it. Raises `BadCall` if it cannot be one."""
    if not isinstance(value, str | None):
        raise BadCall("{keyword} must be text.", keyword=keyword)
    vr, text = dictionary_VR(keyword), canonical.text(value or "").strip()
    if not text:
        return ""
    if keyword == "PatientBirthDate":
        return typed.checked_birth_date(text)
    if keyword == REASON:  # It is for the radiologist. A modality's worklist gets its start.
        if len(text) > MAX_REASON_CHARS:
            raise BadCall("Give a reason, of at most {limit} characters.", limit=MAX_REASON_CHARS)
        return text.replace("\r\n", "\n")
    text = (keyword == "PatientSex" and typed.sex(text)) or _as_dicom(vr, text)
    if text not in _CHOICES.get(keyword, (text,)):
        raise BadCall(
            "{keyword} must be one of {names}.", keyword=keyword, names=", ".join(_CHOICES[keyword])
        )
    pattern, form = _FORMS[vr]
    if not re.fullmatch(pattern, text) or (vr == "DA" and not typed.day(text)):
        raise BadCall("{keyword} must be {form}.", keyword=keyword, form=form)
    return text


def _as_dicom(vr: str, text: str) -> str:
    """A typed code, date or time as DICOM spells it. Text that cannot be read is returned as it is."""
    digits = (typed.moment_digits(vr, text) or "") if vr in typed.MOMENT_VRS else ""
    if len(digits) >= 4:
        return digits if vr == "DA" else digits[:6].ljust(6, "0")
    return text.upper() if vr == "CS" else text
