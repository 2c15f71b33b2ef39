"""Words the messages that tell a record system of images and of reports, as each receiver wants them."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from edgenode.clinical.orders import DESCRIPTION
from edgenode.clinical.reports import Report
from edgenode.dicom import structured_report as sr
from edgenode.index.directory import FILLER_NUMBER, PLACER_NUMBER
from edgenode.index.studies import Study
from edgenode.model import typed
from edgenode.records.incoming_orders import CODE, SCHEME
from edgenode.records.messages import components, compose, segment
from edgenode.settings.hl7 import Receiver

_VERSIONS: dict[Receiver, str] = {"standard": "2.5.1", "bahmni": "2.5", "pih": "2.3", "dcm4chee": "2.5.1"}
_STUDY = components("113014", "DICOM Study", "DCM")
_REPORT = components("18748-4", "Diagnostic Imaging Report", "LN")


def takes(receiver: Receiver, *, report: bool) -> bool:
    """Bahmni's listener takes no reports, and dcm4chee would read news of images as an order."""
    return receiver != ("bahmni" if report else "dcm4chee")


@dataclass(frozen=True)
class Letter:
    """What both kinds of message are made from."""

    receiver: Receiver
    control_id: str
    study: Study
    order: dict[str, str]
    """The attributes of the order that the study answers, if any."""
    link: str
    """Opens the study in the console."""

    def images_available(self) -> bytes:
        facts = self.study.attributes
        made = typed.real_day(facts.get("StudyDate", ""))
        time = (typed.moment("TM", facts.get("StudyTime", "")) or "000000")[:6]
        at = f"{made:%Y%m%d}{time}" if made else _local_time(self.study.began)
        body = [self._control("SC"), self._request({7: at, 25: "I"})]
        values: list[tuple[str, str, str]]
        if self.receiver == "pih":
            values = [
                ("ST", "EventType", "REVIEWED"),
                ("TS", "StartDateTime", at),
                ("TX", "ImagesAvailable", "1"),
            ]
        else:
            values = [("ST", _STUDY, self.study.uid), ("RP", components("", "Link to the images"), self.link)]
        if (
            self.receiver == "bahmni"
        ):  # It was written for dcm4chee, which puts this segment out of its place.
            body.append(segment("TQ1", {7: at, 9: "R"}))
        kind = ("OMG", "O19", "OMG_O19") if self.receiver == "bahmni" else ("ORM", "O01", "ORM_O01")
        return self._message(kind, body + _observations(values, {11: "F"}))

    def report(self, report: Report) -> bytes:
        status, lines = "C" if report.is_amendment else "F", report.lines
        observer = "VerifyingObserverSequence.VerifyingObserverIdentificationCodeSequence.CodeValue"
        reader = components(sr.value_at(report.header, observer), *_name(report.signer), separator="&")
        at = _local_time(report.at)
        body = [self._control("RE"), self._request({7: at, 22: at, 25: status, 32: reader})]
        if self.receiver == "dcm4chee":
            uids = {
                "SR": report.instance.sop_uid,
                "Study": self.study.uid,
                "Series": report.instance.series_uid,
            }
            values = [("HD", components("", f"{name} Instance UID"), uid) for name, uid in uids.items()]
            values.append(("FT", components("", "SR Text"), "\n".join(lines)))
        else:
            values = [("TX", _REPORT, line) for line in (*lines, "", self.link)]
            values += [("ST", _STUDY, self.study.uid)] * (self.receiver == "standard")
        fields = {8: "AA" if report.is_critical else "", 11: status}
        return self._message(("ORU", "R01", "ORU_R01"), body + _observations(values, fields))

    def _message(self, kind: tuple[str, str, str], body: list[str]) -> bytes:
        version, facts = _VERSIONS[self.receiver], self.study.attributes
        born = typed.real_day(facts.get("PatientBirthDate", ""))
        patient = {
            1: "1",
            3: components(facts.get("PatientID", ""), "", "", facts.get("IssuerOfPatientID", "")),
            5: components(*_name(facts.get("PatientName", ""))),
            7: f"{born:%Y%m%d}" if born else "",
            8: typed.sex(facts.get("PatientSex", "")) or "",
        }
        header = {4: self.study.site, 9: components(*kind[: 2 if version == "2.3" else 3])}
        return compose({**header, 10: self.control_id, 12: version}, [segment("PID", patient), *body])

    @property
    def _accession(self) -> str:
        return self.order.get("AccessionNumber") or self.study.attributes.get("AccessionNumber", "")

    @property
    def _numbers(self) -> dict[int, str]:
        placer = self.order.get(PLACER_NUMBER, "")
        return {2: placer, 3: self.order.get(FILLER_NUMBER) or self._accession}

    def _control(self, code: str) -> str:
        return segment("ORC", {1: code, **self._numbers, 5: "CM"})

    def _request(self, fields: dict[int, str]) -> str:
        facts, order = self.study.attributes, self.order
        description = order.get(DESCRIPTION) or facts.get("StudyDescription", "")
        known = {
            4: components(order.get(CODE, ""), description or "Imaging", order.get(SCHEME, "")),
            16: components("", *_name(facts.get("ReferringPhysicianName", ""))),
            18: self._accession,
            24: "RAD",
        }
        return segment("OBR", {1: "1", **self._numbers, **known, **fields})


def _observations(values: Sequence[tuple[str, str, str]], fields: dict[int, str]) -> list[str]:
    return [
        segment("OBX", {1: str(number), 2: kind, 3: name, 5: value, **fields})
        for number, (kind, name, value) in enumerate(values, 1)
    ]


def _name(name: str) -> tuple[str, ...]:
    """A DICOM name's first group in HL7's order, which has the suffix before the prefix."""
    group = next(filter(None, name.split("=")), "")
    family, given, middle, prefix, suffix = [*group.split("^"), *[""] * 4][:5]
    return family, given, middle, suffix, prefix


def _local_time(at: str) -> str:
    """A document's time on this computer's clock. Some receivers read no time zone."""
    try:
        return f"{datetime.fromisoformat(at).astimezone():%Y%m%d%H%M%S}"
    except (ValueError, OverflowError):
        return f"{datetime.now():%Y%m%d%H%M%S}"
