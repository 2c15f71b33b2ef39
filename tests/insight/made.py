"""Dose reports in DICOM JSON, and ways to store what the tests make."""

import io

from pydicom import Dataset

from edgenode.clinical.common import Actor
from edgenode.files import importer
from tests.support import samples
from tests.support.headers import header, item

CLERK = Actor("user:clerk", "cli")
DOSE_SR = "1.2.840.10008.5.1.4.1.1.88.67"


def code(value, scheme="DCM"):
    return [item(CodeValue=value, CodingSchemeDesignator=scheme, CodeMeaning="Meaning")]


def content(concept, value_type, *children, **values):
    values |= {"ContentSequence": list(children)} if children else {}
    return item(
        RelationshipType="CONTAINS", ValueType=value_type, ConceptNameCodeSequence=code(concept), **values
    )


def number(concept, value, unit):
    measure = item(NumericValue=value, MeasurementUnitsCodeSequence=code(unit, "UCUM"))
    return content(concept, "NUM", MeasuredValueSequence=[measure])


def coded(concept, value):
    return content(concept, "CODE", ConceptCodeSequence=code(value))


def event(concept, uid, protocol, *parts):
    named = [content("113769", "UIDREF", UID=uid)] if uid else []
    return content(concept, "CONTAINER", content("125203", "TEXT", TextValue=protocol), *named, *parts)


def scan(uid, dlp, *parts, ctdivol=10, protocol="Head", unit="mGy.cm"):
    dose = (number("113830", ctdivol, "mGy"), coded("113835", "113690"), number("113838", dlp, unit))
    return event("113819", uid, protocol, content("113829", "CONTAINER", *dose), *parts)


def exposure(uid, dap, unit="Gy.m2"):
    return event("113706", uid, "Chest", number("122130", dap, unit))


def totals(scope, *numbers):
    return (
        content("113705", "CODE", content("121126", "UIDREF", UID=scope), ConceptCodeSequence=code("113016")),
        content("113702", "CONTAINER", *numbers),
    )


def dose_report(uid, *parts, **keywords):
    usual = {"SOPClassUID": DOSE_SR, "Modality": "SR", "StudyDate": "20240301", "PatientAge": "040Y"}
    usual |= {"ContentDate": "20240301", "ContentTime": f"1000{uid[-1]:0>2}", "ValueType": "CONTAINER"}
    return header(
        uid, ConceptNameCodeSequence=code("113701"), ContentSequence=list(parts), **usual | keywords
    )


def as_dataset(json):
    dataset = Dataset.from_json(json)
    dataset.file_meta = samples.instance().file_meta
    return dataset


def store(archive, *sources):
    """Datasets or files, through the way in that every instance takes."""
    outcomes = [importer.store_file(archive, io.BytesIO(samples.part10(one)), "test") for one in sources]
    assert all(outcome.digest for outcome in outcomes), outcomes
    archive.try_catch_up_index()
    return outcomes
