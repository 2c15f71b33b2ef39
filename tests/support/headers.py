"""Fills an archive with headers alone, which is all that finding needs."""

import hashlib

from pydicom.datadict import dictionary_VR, tag_for_keyword

from edgenode.model import canonical
from edgenode.model.attributes import STUDY_UID, text_of
from edgenode.model.documents import new_document

EXPLICIT = "1.2.840.10008.1.2.1"


def item(**keywords):
    """DICOM JSON from keywords. A list holds several values, or a sequence's items."""
    result = {}
    for keyword, given in keywords.items():
        vr = dictionary_VR(keyword)
        values = given if isinstance(given, list) else [] if given is None else [given]
        if vr == "PN":
            groups = ("Alphabetic", "Ideographic", "Phonetic")
            values = [dict(zip(groups, value.split("="), strict=False)) for value in values]
        result[f"{tag_for_keyword(keyword):08X}"] = {"vr": vr, "Value": values} if values else {"vr": vr}
    return result


def header(uid, **keywords):
    """`uid` is "study.series.instance", as in "1.2.3"."""
    study, series, number = uid.split(".")
    defaults = {
        "StudyInstanceUID": study,
        "SeriesInstanceUID": f"{study}.{series}",
        "SOPInstanceUID": uid,
        "SeriesNumber": int(series),
        "InstanceNumber": int(number),
        "SOPClassUID": "1.2.840.10008.5.1.4.1.1.2",
        "Modality": "CT",
        "PatientID": f"P{study}",
    }
    return item(**defaults | keywords)


def digest(header):
    return hashlib.sha256(canonical.encode(header)).hexdigest()


def document(header, site="north", origin=None):
    fields = {"syntax": EXPLICIT, "header": header, "objects": [{"digest": digest(header), "size": 1}]}
    return new_document("instance", origin or site, b"", f"{site}:{text_of(header, STUDY_UID)}", fields)


def add(archive, *headers, site="north", origin=None):
    archive.put([document(header, site, origin) for header in headers])
