"""Makes the demo's studies from pydicom's sample images, and sends them as a scanner would."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import pydicom
from pydicom.data import get_testdata_file
from pydicom.uid import generate_uid

from edgenode.dicom.part10 import locate
from edgenode.dimse.commands import Operation, describe
from edgenode.dimse.negotiation import call
from edgenode.model.errors import Unavailable
from edgenode.runtime.devices import Device
from edgenode.settings.dicom import DicomSettings

CHEST_NAME, CHEST_ID = "Demo^Chest", "DEMO-0002"
# Patient, description, referring physician, whether that is the reader's, and files in order of preference.
# The first of each is in the pydicom-data package, and the last comes with pydicom itself.
_STUDIES = (
    ("Demo^Head", "CT head", "NÚÑEZ^Ana^^Dra.", True, ("693_UNCR.dcm", "CT_small.dcm")),
    (CHEST_NAME, "Chest", "Nunez^Ana", True, ("RG1_UNCR.dcm", "examples_overlay.dcm")),
    ("Demo^Shoulder", "MR", "Nunez^Anabel", False, ("MR2_UNCR.dcm", "MR_small.dcm")),
    ("Demo^Echo", "Ultrasound", "Other^Doctor", False, ("US1_UNCR.dcm", "examples_rgb_color.dcm")),
    ("Demo^Cine", "Ultrasound cine", "nunez^ana^", True, ("examples_ybr_color.dcm",)),
)


@dataclass(frozen=True)
class Sample:
    path: Path
    sop_uid: str
    digest: str
    is_for_reader: bool
    identifiers: tuple[str, ...]


def write_samples(folder: Path, ordered: str = "") -> list[Sample]:
    """`ordered` is the Study Instance UID that the worklist gave for the chest X-ray, if it was ordered."""
    folder.mkdir()
    samples = []
    for number, (patient, description, physician, is_for_reader, names) in enumerate(_STUDIES, 1):
        source = next(filter(None, (get_testdata_file(name, download=False) for name in names)))
        dataset = pydicom.dcmread(str(source))
        dataset.decode()
        dataset.SpecificCharacterSet = "ISO_IR 192"
        dataset.PatientName, dataset.PatientID = patient, f"DEMO-{number:04}"
        dataset.StudyDescription, dataset.ReferringPhysicianName = description, physician
        dataset.StudyDate, dataset.StudyTime = f"{datetime.now():%Y%m%d %H%M%S}".split()
        dataset.StudyInstanceUID = ordered if ordered and patient == CHEST_NAME else generate_uid()
        dataset.SeriesInstanceUID = generate_uid()
        dataset.SOPInstanceUID = dataset.file_meta.MediaStorageSOPInstanceUID = generate_uid()
        path = folder / f"{number}.dcm"
        dataset.save_as(path, enforce_file_format=True)
        identifiers = (patient, dataset.PatientID, dataset.StudyInstanceUID, dataset.SOPInstanceUID)
        samples.append(Sample(path, dataset.SOPInstanceUID, digest_of_file(path), is_for_reader, identifiers))
    return samples


def digest_of_file(path: Path) -> str:
    with path.open("rb") as stream:
        stream.seek(locate(stream).offset)
        return hashlib.sha256(stream.read()).hexdigest()


def send(samples: Sequence[Sample], aet: str, port: int) -> None:
    scanner, clinic = DicomSettings(aet="SCANNER"), Device(aet, "127.0.0.1", port)
    for sample in samples:
        with sample.path.open("rb") as file:
            offset, syntax, sop_class = locate(file)
            file.seek(offset)
            with call(scanner, clinic, [(sop_class, (syntax,))]) as association:
                uids = {"AffectedSOPClassUID": sop_class, "AffectedSOPInstanceUID": sample.sop_uid}
                association.request(1, Operation.C_STORE, [file.read()], Priority=0, **uids)
                if (response := association.response())["Status"]:
                    raise Unavailable(f"{clinic.aet} did not store an image: {describe(response)}.")
