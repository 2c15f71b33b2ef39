"""Describes patients, orders, studies and reports as FHIR resources.

A study's ServiceRequest, ImagingStudy and DiagnosticReport share one id. An amendment changes the report
in place, so that a record system never shows a replaced one beside it.
"""

import base64
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from urllib.parse import quote

from edgenode.archive.archive import Archive
from edgenode.archive.find import Query, find
from edgenode.clinical import order_matching, orders, reports
from edgenode.clinical.orders import Order
from edgenode.index.directory import FILLER_NUMBER, PLACER_NUMBER, Listed
from edgenode.model import typed
from edgenode.model.attributes import SERIES_UID, SOP_CLASS_UID, SOP_UID, text_of
from edgenode.model.canonical import Json
from edgenode.model.case import handle_of
from edgenode.records.incoming_orders import CODE
from edgenode.web.console.pages import person
from edgenode.web.dicomweb.resources import ROOT

ENDPOINT_ID = "dicom-web"
ISSUER_SYSTEM, UID_SYSTEM = "urn:edgenode:patient-id:", "urn:dicom:uid"
MAX_LISTED_INSTANCES = 1000
GENDERS = {"F": "female", "M": "male", "O": "other", "": "unknown"}
ORDER_STATUSES = dict.fromkeys(orders.OPEN_STATES, "active") | {
    "completed": "completed",
    "cancelled": "revoked",
}

_TERMS = "http://terminology.hl7.org/CodeSystem/"
_DICOM = "http://dicom.nema.org/resources/ontology/DCM"
_NUMBERS = {"AccessionNumber": "ACSN", PLACER_NUMBER: "PLAC", FILLER_NUMBER: "FILL"}
_PRIORITIES = {"STAT": "stat", "HIGH": "urgent"}
_ID = re.compile(r"[A-Za-z0-9.-]{1,64}")


@dataclass(frozen=True)
class Describer:
    archive: Archive
    base_url: str
    visible: Collection[str] | None
    """The keys of the only studies that may be referred to."""

    def patient(self, entry: Listed) -> Json:
        facts = entry.identity
        born, issuer = typed.real_day(facts.get("PatientBirthDate", "")), _issuer(entry)
        identifier = {
            "type": _concept(_TERMS + "v2-0203", "MR"),
            "system": ISSUER_SYSTEM + quote(issuer, safe=""),
            "value": facts.get("PatientID"),
            "assigner": {"display": issuer},
        }
        return {
            "resourceType": "Patient",
            "id": entry.patient,
            "identifier": [identifier] * ("PatientID" in facts),
            "name": list(map(_human_name, facts.get("PatientName", "").split("="))),
            "gender": GENDERS.get(facts.get("PatientSex", ""), "unknown"),
            "birthDate": born and born.isoformat(),
        }

    def service_request(self, entry: Listed) -> Json:
        order = orders.get(self.archive, entry.study.key)
        facts, day = order.attributes, typed.day(order.attributes.get(orders.DATE, ""))
        return {
            **self._about("ServiceRequest", entry),
            "identifier": _identifiers(facts),
            "status": ORDER_STATUSES[order.state],
            "intent": "order",
            "category": [_concept("http://snomed.info/sct", "363679005")],
            "priority": _PRIORITIES.get(facts.get("RequestedProcedurePriority", ""), "routine"),
            "code": {"coding": [{"code": _code(facts.get(CODE, ""))}], "text": facts.get(orders.DESCRIPTION)},
            "occurrenceDateTime": day and day.isoformat(),
            "authoredOn": _instant(order.at),
            "requester": _display(facts.get("ReferringPhysicianName", "")),
            "reasonCode": [{"text": facts.get(orders.REASON)}],
        }

    def imaging_study(self, entry: Listed) -> Json:
        study, facts = entry.study, entry.study.attributes
        day, series = typed.real_day(facts.get("StudyDate", "")), self._series(entry)
        return {
            **self._about("ImagingStudy", entry),
            "identifier": [{"system": UID_SYSTEM, "value": f"urn:oid:{study.uid}"}, *_identifiers(facts)],
            "status": "available",
            "modality": [{"system": _DICOM, "code": _code(one)} for one in study.modalities if _code(one)],
            "started": day and day.isoformat(),
            "basedOn": [self._based_on(entry)],
            "referrer": _display(facts.get("ReferringPhysicianName", "")),
            "endpoint": [{"reference": f"Endpoint/{ENDPOINT_ID}"}],
            "numberOfSeries": len(series),
            "numberOfInstances": sum(one["numberOfInstances"] for one in series),
            "reasonCode": [{"text": order_matching.reason_for(self.archive, study)}],
            "description": facts.get("StudyDescription"),
            # A malformed UID cannot stand in these fields. It is counted, and not listed.
            "series": [one for one in series if _ID.fullmatch(one["uid"])],
        }

    def diagnostic_report(self, entry: Listed) -> Json:
        study, facts = entry.study, entry.study.attributes
        current = [one for one in reports.reports_of(self.archive, study) if not one.replaced]
        day, order = typed.real_day(facts.get("StudyDate", "")), self._order(entry)
        conclusions = (
            "\n".join(filter(None, [one.sections.get("critical"), one.impression])) for one in current
        )
        return {
            **self._about("DiagnosticReport", entry),
            "identifier": _identifiers(facts),
            "basedOn": [self._based_on(entry)],
            "status": "amended" if any(one.is_amendment for one in current) else "final",
            "category": [_concept(_TERMS + "v2-0074", "RAD")],
            "code": _concept("http://loinc.org", "18748-4")
            | {"text": (order and order.attributes.get(orders.DESCRIPTION)) or facts.get("StudyDescription")},
            "effectiveDateTime": day and day.isoformat(),
            "issued": _instant(max((one.at for one in current), default="")),
            "performer": [{"type": "Organization", "display": study.site}],
            "resultsInterpreter": [_display(one.signer) for one in current],
            "imagingStudy": [{"reference": f"ImagingStudy/{handle_of(study.key)}"}],
            "conclusion": "\n\n".join(conclusions),
            "presentedForm": list(map(_presented, current)),
        }

    def endpoint(self) -> Json:
        return {
            "resourceType": "Endpoint",
            "id": ENDPOINT_ID,
            "status": "active",
            "connectionType": {"system": _TERMS + "endpoint-connection-type", "code": "dicom-wado-rs"},
            "name": self.archive.origin,
            "payloadType": [{"text": "DICOM"}],
            "payloadMimeType": ["application/dicom"],
            "address": self.base_url + ROOT,
        }

    def _about(self, kind: str, entry: Listed) -> Json:
        subject = {"reference": f"Patient/{entry.patient}", **_display(entry.identity.get("PatientName", ""))}
        return {"resourceType": kind, "id": handle_of(entry.study.key), "subject": subject}

    def _order(self, entry: Listed) -> Order | None:
        order = order_matching.order_of(self.archive, entry.study)
        return order if order and (self.visible is None or order.study in self.visible) else None

    def _based_on(self, entry: Listed) -> Json:
        if not (order := self._order(entry)):
            return {}
        numbers = _identifiers(order.attributes)
        return {
            "reference": f"ServiceRequest/{handle_of(order.study)}",
            "identifier": numbers and numbers[-1],
        }

    def _series(self, entry: Listed) -> list[Json]:
        fields = ["SeriesNumber", "Modality", "SeriesDescription", "SOPClassUID", "InstanceNumber"]
        hits = find(self.archive, Query(level="instance", fields=fields, studies=[entry.study.key]))
        found: dict[str, Json] = {}
        for facts in (hit.attributes for hit in hits):
            series = found.setdefault(
                text_of(facts, SERIES_UID),
                {
                    "uid": text_of(facts, SERIES_UID),
                    "number": _number(text_of(facts, "00200011")),
                    "modality": {"system": _DICOM, "code": _code(text_of(facts, "00080060")) or "OT"},
                    "description": text_of(facts, "0008103E"),
                    "numberOfInstances": 0,
                    "instance": [],
                },
            )
            series["numberOfInstances"] += 1
            uid, sop_class = text_of(facts, SOP_UID), text_of(facts, SOP_CLASS_UID)
            if len(hits) <= MAX_LISTED_INSTANCES and _ID.fullmatch(uid) and _ID.fullmatch(sop_class):
                kind = {"system": "urn:ietf:rfc:3986", "code": f"urn:oid:{sop_class}"}
                series["instance"].append(
                    {"uid": uid, "sopClass": kind, "number": _number(text_of(facts, "00200013"))}
                )
        return list(found.values())


def _issuer(entry: Listed) -> str:
    return entry.identity.get("IssuerOfPatientID", entry.study.site)


def _concept(system: str, code: str) -> Json:
    return {"coding": [{"system": system, "code": code}]}


def _code(text: str) -> str:
    return " ".join(text.split())


def _number(text: str) -> int | None:
    return int(text) if re.fullmatch("[0-9]{1,9}", text) else None


def _identifiers(facts: Mapping[str, str]) -> list[Json]:
    return [
        {"type": _concept(_TERMS + "v2-0203", kind), "value": facts[keyword]}
        for keyword, kind in _NUMBERS.items()
        if facts.get(keyword)
    ]


def _human_name(group: str) -> Json:
    family, given, middle, prefix, suffix = [*group.split("^"), *[""] * 4][:5]
    return {"family": family, "given": [given, middle], "prefix": [prefix], "suffix": [suffix]}


def _display(name: str) -> Json:
    return {"display": person(name)}


def _instant(at: str) -> str:
    try:
        return datetime.fromisoformat(at).astimezone(UTC).isoformat()
    except (ValueError, OverflowError):
        return ""


def _presented(report: reports.Report) -> Json:
    text = "\n".join(report.lines).encode(errors="replace")
    return {
        "contentType": "text/plain; charset=utf-8",
        "data": base64.b64encode(text).decode(),
        "creation": _instant(report.at),
    }
