"""Builds the data sets of new instances, in DICOM JSON."""

import hashlib
import re
import uuid
from collections.abc import Mapping
from datetime import datetime
from typing import Any, NamedTuple

from edgenode import __version__
from edgenode.model.canonical import Json

# What a new instance repeats of its study, and the form that each must have. Another is left empty.
_DATE, _SHORT, _LONG = r"[0-9]{4}(0[1-9]|1[0-2])[0-3][0-9]", r"[^\\]{1,16}", r"[^\\]{1,64}"
_REPEATED = {
    "PatientBirthDate": _DATE,
    "PatientSex": "[MFO]",
    "StudyDate": _DATE,
    "StudyTime": r"[0-2][0-9]([0-5][0-9]([0-5][0-9](\.[0-9]{1,6})?)?)?",
    "StudyID": _SHORT,
    "AccessionNumber": _SHORT,
    "StudyDescription": _LONG,
    "IssuerOfPatientID": _LONG,
}
# These are repeated even when malformed, or it would seem to be about another patient.
_IDENTITY = ("PatientName", "PatientID", "ReferringPhysicianName")


class Code(NamedTuple):
    value: str
    scheme: str
    meaning: str


def new_uid(*names: str) -> str:
    """A random UID, or with `names` the same one each time."""
    digest = hashlib.sha256("\0".join(names).encode(errors="replace")).digest()[:16]
    return f"2.25.{(uuid.UUID(bytes=digest, version=5) if names else uuid.uuid4()).int}"


def data_set(**values: Any) -> Json:
    """A data set from keywords. None leaves an attribute out, and "" or [] leaves it empty."""
    from pydicom.datadict import dictionary_VR

    return {
        tag_of(keyword): {
            "vr": dictionary_VR(keyword),
            "Value": value if isinstance(value, list) else [value],
        }
        for keyword, value in values.items()
        if value is not None
    }


def tag_of(keyword: str) -> str:
    from pydicom.datadict import keyword_dict  # The index imports this module, and `status` must be quick.

    return f"{keyword_dict[keyword]:08X}"


def coded(code: Code) -> list[Json]:
    """The value of a code sequence."""
    return [data_set(CodeValue=code.value, CodingSchemeDesignator=code.scheme, CodeMeaning=code.meaning)]


def instance_in(study_uid: str, study: Mapping[str, str], at: datetime) -> Json:
    """What every instance that this node makes starts with, to be encoded as UTF-8. `study` is by keyword."""
    repeated = {
        key: study.get(key, "") if re.fullmatch(form, study.get(key, "")) else ""
        for key, form in _REPEATED.items()
    }
    return data_set(
        **repeated,
        **{key: study.get(key, "") for key in _IDENTITY},
        SpecificCharacterSet="ISO_IR 192",
        StudyInstanceUID=study_uid,
        SeriesInstanceUID=new_uid(),
        SOPInstanceUID=new_uid(),
        InstanceNumber=1,
        Manufacturer="edgenode",
        SoftwareVersions=__version__,
        ContentDate=f"{at:%Y%m%d}",
        ContentTime=f"{at:%H%M%S}",
    )
