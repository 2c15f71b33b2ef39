"""Small synthetic instances. Their people are invented."""

import hashlib
import io
import subprocess
import zlib
from pathlib import Path

import numpy as np
from pydicom import Dataset, FileMetaDataset, dcmwrite
from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian, generate_uid

from tests.support import needs

_META_LENGTH_AT = slice(140, 144)


def uid(*entropy):
    """A new UID; the same one each time for the same arguments."""
    return generate_uid(entropy_srcs=[repr(entropy)] if entropy else None)


def instance(*, rows=16, columns=None, frames=1, noise=False, syntax=ExplicitVRLittleEndian, **attributes):
    """A 16-bit CT image of a new study. Keywords set attributes, and None removes one.

    Its pixels follow from its SOP Instance UID; with `noise` they are incompressible. `syntax` is an
    uncompressed one: call `.compress` on the result for the others.
    """
    columns = columns or rows
    values = {
        "SpecificCharacterSet": "ISO_IR 192",
        "ImageType": ["ORIGINAL", "PRIMARY", "AXIAL"],
        "SOPClassUID": CTImageStorage,
        "SOPInstanceUID": uid(),
        "StudyDate": "20240131",
        "StudyTime": "101500",
        "AccessionNumber": "A1001",
        "Modality": "CT",
        "Manufacturer": "Synthetic",
        "ReferringPhysicianName": "Nunez^Ana",
        "StudyDescription": "CT head",
        "SeriesDescription": "Axial",
        "PatientName": "Quispe^Rosa",
        "PatientID": "P1001",
        "PatientBirthDate": "19700203",
        "PatientSex": "F",
        "KVP": "120",
        "StudyInstanceUID": uid(),
        "SeriesInstanceUID": uid(),
        "StudyID": "1",
        "SeriesNumber": 1,
        "InstanceNumber": 1,
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "NumberOfFrames": frames if frames > 1 else None,
        "Rows": rows,
        "Columns": columns,
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": 0,
        **attributes,
    }
    if "PixelData" not in values:
        random = np.random.default_rng(zlib.crc32(str(values["SOPInstanceUID"]).encode()))
        pixels = random.integers(0, 1 << 16 if noise else 8, (frames, rows, columns), dtype="u2")
        if not noise:
            pixels += np.add.outer(np.arange(rows), np.arange(columns)).astype("u2") * 8
        values["PixelData"] = pixels.astype("<u2" if syntax.is_little_endian else ">u2").tobytes()
    dataset = Dataset()
    for keyword, value in values.items():
        if value is not None:
            setattr(dataset, keyword, value)
    if "PixelData" in dataset:
        dataset["PixelData"].VR = "OW" if values["BitsAllocated"] > 8 else "OB"
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = syntax
    dataset.file_meta.MediaStorageSOPClassUID = values["SOPClassUID"] or CTImageStorage
    dataset.file_meta.MediaStorageSOPInstanceUID = values["SOPInstanceUID"] or uid()
    return dataset


def study(count=3, *, series=1, **options):
    """`series` series of `count` instances each, in one study. The options are those of `instance`."""
    options = {"StudyInstanceUID": uid(), **options}
    return [
        instance(**{"SeriesInstanceUID": series_uid, "SeriesNumber": s, "InstanceNumber": i, **options})
        for s, series_uid in enumerate((uid() for _ in range(series)), 1)
        for i in range(1, count + 1)
    ]


def part10(source):
    """The file's bytes, for a Dataset, a path or those bytes."""
    if isinstance(source, bytes):
        return source
    if not isinstance(source, Dataset):
        return Path(source).read_bytes()
    buffer = io.BytesIO()
    dcmwrite(buffer, source, enforce_file_format=True)
    return buffer.getvalue()


def dataset_bytes(source):
    """The data set without preamble and file meta: what is sent by C-STORE, and what a digest covers."""
    data = part10(source)
    assert data[128:136] == b"DICM\2\0\0\0", "not a Part 10 file with a group length"
    return data[_META_LENGTH_AT.stop + int.from_bytes(data[_META_LENGTH_AT], "little") :]


def digest(source):
    return hashlib.sha256(dataset_bytes(source)).hexdigest()


def digests(sources):
    return {digest(source) for source in sources}


def write(datasets, folder):
    """Writes Part 10 files, and returns their paths."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    paths = []
    for number, dataset in enumerate(datasets):
        data = part10(dataset)
        paths.append(folder / f"{number:05}-{hashlib.sha256(data).hexdigest()[:12]}.dcm")
        paths[-1].write_bytes(data)
    return paths


def validation_errors(path):
    """What dciodvfy calls an error in a file."""
    result = subprocess.run([needs.program("dciodvfy", "dicom3tools"), path], capture_output=True)
    lines = result.stderr.decode(errors="replace").splitlines()
    assert lines, "it names at least the kind of object"
    return [line for line in lines if line.startswith(("Error", "Abort")) or " - Error - " in line]
