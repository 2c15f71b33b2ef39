"""Writes the DICOMDIR of a medium that holds one study (PS3.3 annex F)."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from pydicom import uid

from edgenode.dicom import part10, syntaxes, writing
from edgenode.dicom.building import data_set, new_uid, tag_of
from edgenode.dicom.scanner import ITEM
from edgenode.dicom.structured_report import value_at
from edgenode.model.canonical import Json

_RECORDS = 0x00041220
_WHEN = ("ContentDate", "ContentTime")
_TITLED = (*_WHEN, "ConceptNameCodeSequence")
# By the start of what follows 1.2.840.10008.5.1.4.1.1. in a SOP class: the type of its record, and its keys.
_KINDS = {
    "88.59.": ("KEY OBJECT DOC", _TITLED),
    "88.": ("SR DOCUMENT", (*_TITLED, "CompletionFlag", "VerificationFlag")),
    "11.": (
        "PRESENTATION",
        (
            "PresentationCreationDate",
            "PresentationCreationTime",
            "ContentLabel",
            "ContentDescription",
            "ContentCreatorName",
            "ReferencedSeriesSequence",
        ),
    ),
    "9.": ("WAVEFORM", _WHEN),
    "104.": ("ENCAP DOC", (*_TITLED, "DocumentTitle", "MIMETypeOfEncapsulatedDocument")),
    "481.2.": ("RT DOSE", ("DoseSummationType",)),
    "481.3.": ("RT STRUCTURE SET", ("StructureSetLabel", "StructureSetDate", "StructureSetTime")),
    "481.5.": ("RT PLAN", ("RTPlanLabel", "RTPlanDate", "RTPlanTime")),
    "": ("IMAGE", ()),
}
# A record must have these, though an instance need not.
_STAND_INS = {
    "PatientID": "UNKNOWN",
    "StudyDate": "19000101",
    "StudyTime": "000000",
    "StudyID": "1",
    "Modality": "OT",
}


class Listed(NamedTuple):
    """A file of the medium. `path` has slashes, and parts of up to eight capitals and digits."""

    path: str
    syntax: str
    header: Json


@dataclass
class _Record:
    kind: str
    keys: Json
    children: list["_Record"] = field(default_factory=list)
    offset: int = 0


def write_directory(study_uid: str, study: Mapping[str, str], files: Iterable[Listed]) -> bytes:
    """The whole file. `study` is by keyword."""

    def keys(*keywords: str) -> Json:
        return data_set(**{key: study.get(key) or _STAND_INS.get(key, "") for key in keywords})

    series: dict[str, _Record] = {}
    for file in files:
        series_uid = value_at(file.header, "SeriesInstanceUID")
        own = data_set(
            Modality=value_at(file.header, "Modality") or _STAND_INS["Modality"],
            SeriesInstanceUID=series_uid,
            SeriesNumber=_number(file.header, "SeriesNumber", len(series) + 1),
        )
        siblings = series.setdefault(series_uid, _Record("SERIES", own)).children
        siblings.append(_leaf(file, len(siblings) + 1))
    about = keys("StudyDate", "StudyTime", "StudyID", "StudyDescription", "AccessionNumber")
    top = _Record("STUDY", about | data_set(StudyInstanceUID=study_uid), list(series.values()))
    root = _Record("PATIENT", keys("PatientName", "PatientID"), [top])
    meta = part10.file_meta(uid.MediaStorageDirectoryStorage, new_uid(), syntaxes.EXPLICIT)
    # An offset takes four bytes whatever its value, so a first pass finds them all.
    _encoded(root, meta)
    return _encoded(root, meta)


def _number(header: Json, keyword: str, otherwise: int) -> int:
    text = value_at(header, keyword)
    return int(text) if text.isascii() and text.isdigit() and len(text) < 10 else otherwise


def _leaf(file: Listed, number: int) -> _Record:
    sop_class = value_at(file.header, "SOPClassUID")
    family = sop_class.removeprefix("1.2.840.10008.5.1.4.1.1.") + "."
    kind, keywords = next(found for start, found in _KINDS.items() if family.startswith(start))
    own = {tag: file.header[tag] for tag in map(tag_of, keywords) if "Value" in file.header.get(tag, {})}
    keys = data_set(
        **{keyword: [] for keyword in keywords},
        ReferencedFileID=file.path.split("/"),
        ReferencedSOPClassUIDInFile=sop_class,
        ReferencedSOPInstanceUIDInFile=value_at(file.header, "SOPInstanceUID"),
        ReferencedTransferSyntaxUIDInFile=file.syntax,
        InstanceNumber=_number(file.header, "InstanceNumber", number),
        VerificationDateTime=value_at(file.header, "VerifyingObserverSequence.VerificationDateTime") or None,
    )
    return _Record(kind, keys | own)


def _encoded(root: _Record, meta: bytes) -> bytes:
    """Encodes the records with the offsets that they have, and gives each the offset that it got."""
    encoding, items = syntaxes.EXPLICIT_LITTLE, bytearray()
    start = data_set(
        FileSetID="EDGENODE",
        OffsetOfTheFirstDirectoryRecordOfTheRootDirectoryEntity=root.offset,
        OffsetOfTheLastDirectoryRecordOfTheRootDirectoryEntity=root.offset,
        FileSetConsistencyFlag=0,
    )
    before = meta + writing.data_set(start, encoding)

    def add(records: list[_Record]) -> None:
        for record, following in zip(records, [*records[1:], None], strict=False):
            links = data_set(
                OffsetOfTheNextDirectoryRecord=following.offset if following else 0,
                RecordInUseFlag=0xFFFF,
                OffsetOfReferencedLowerLevelDirectoryEntity=record.children[0].offset
                if record.children
                else 0,
                DirectoryRecordType=record.kind,
                SpecificCharacterSet="ISO_IR 192",
            )
            record.offset = len(before) + len(writing.head(_RECORDS, "SQ", 0, encoding)) + len(items)
            body = writing.data_set(links | record.keys, encoding)
            items.extend(writing.head(ITEM, "", len(body), encoding) + body)
            add(record.children)

    add([root])
    return before + writing.head(_RECORDS, "SQ", len(items), encoding) + items
