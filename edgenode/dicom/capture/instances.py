"""Wraps a photo, a clip or a PDF in a DICOM instance."""

import os
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from pydicom import uid

from edgenode.dicom import streams, syntaxes, writing
from edgenode.dicom.building import Code, coded, data_set, new_uid, tag_of
from edgenode.dicom.capture import clips, photos
from edgenode.dicom.capture.content import Content, Kind
from edgenode.dicom.scanner import ITEM, PIXEL_DATA, SEQUENCE_END, UNDEFINED
from edgenode.dicom.values import number_of
from edgenode.model.attributes import SOP_UID, STUDY_UID, text_of
from edgenode.model.canonical import Json
from edgenode.model.errors import BadDicom
from edgenode.model.message import N_

CAMERA = "XC"
"""The modality of a photograph."""
UNCALIBRATED = "Uncalibrated: neither size nor brightness can be measured on this image."
_MAX_BYTES = {"photo": photos.MAX_BYTES, "clip": clips.MAX_BYTES, "document": 64 << 20}
_SERIES = {"photo": (N_("Photos"), 1000), "clip": (N_("Clips"), 2000), "document": (N_("Document"), 3000)}
_DOCUMENT = 0x00420011
_ANY_REGION = Code("123037004", "SCT", "Body structure")


class Made(NamedTuple):
    """An encoded data set, without file meta."""

    syntax: str
    pieces: Iterator[bytes]


def make(stream: BinaryIO, kind: Kind, common: Json, modality: str, number: int) -> Made:
    """The `number`th instance of a study. `common` is from `building.instance_in`. Raises `BadDicom`."""
    size = stream.seek(0, os.SEEK_END)
    if size > _MAX_BYTES[kind]:
        raise BadDicom("It is larger than {limit} MiB. Make a smaller one.", limit=_MAX_BYTES[kind] >> 20)
    description, series_number = _SERIES[kind]
    if kind == "document":
        content = _read_pdf(streams.read_at(stream, 0, size))
        series, series_number = [text_of(common, SOP_UID)], series_number + number
    else:
        content = (
            clips.read_clip(stream, size)
            if kind == "clip"
            else photos.read_photo(streams.read_at(stream, 0, size))
        )
        common = common | _image_attributes(content, kind, modality)
        series = [text_of(common, tag) for tag in (STUDY_UID, tag_of("SOPClassUID"), tag_of("Modality"))]
    placed = data_set(
        SeriesInstanceUID=new_uid(*series, "series"),
        SeriesNumber=series_number,
        SeriesDescription=description,
        InstanceNumber=number,
        # A photographed film or form shows a name, and nothing here can tell that it does not.
        BurnedInAnnotation="YES",
    )
    return Made(str(content.syntax), _encoded(common | placed | content.attributes, content, kind))


def _image_attributes(content: Content, kind: Kind, modality: str) -> Json:
    """A camera's picture has a class of its own. One of another modality is a secondary capture."""
    is_deep = number_of(content.attributes, tag_of("BitsAllocated")) != 8
    shared = data_set(PatientOrientation="", Laterality="", ImageComments=UNCALIBRATED)
    # Of these classes, only a camera's clip and a secondary still may have more than eight bits.
    if kind == "clip" if is_deep else modality == CAMERA:
        return shared | data_set(
            SOPClassUID=uid.VideoPhotographicImageStorage
            if kind == "clip"
            else uid.VLPhotographicImageStorage,
            Modality=CAMERA,
            ImageType=["ORIGINAL", "PRIMARY"],
            AcquisitionContextSequence=[],
            AnatomicRegionSequence=coded(_ANY_REGION) if kind == "clip" else None,
        )
    return shared | data_set(
        SOPClassUID=uid.MultiFrameTrueColorSecondaryCaptureImageStorage
        if kind == "clip"
        else uid.SecondaryCaptureImageStorage,
        Modality=modality,
        ImageType=["DERIVED", "SECONDARY"],
        # As a scan, it is never released to research unseen: a photo of a film may show anything around it.
        ConversionType="SI",
    )


def _read_pdf(data: bytes) -> Content:
    if b"%%EOF" not in data[-2048:]:
        raise BadDicom("The PDF is damaged or incomplete. Copy it again.")
    attributes = data_set(
        SOPClassUID=uid.EncapsulatedPDFStorage,
        Modality="DOC",
        ConversionType="SD",
        AcquisitionDateTime="",
        DocumentTitle="",
        ConceptNameCodeSequence=[],
        MIMETypeOfEncapsulatedDocument="application/pdf",
    )
    return Content(
        syntaxes.EXPLICIT, attributes | data_set(EncapsulatedDocumentLength=len(data)), len(data), [data]
    )


def _encoded(attributes: Json, content: Content, kind: Kind) -> Iterator[bytes]:
    encoding, size = syntaxes.EXPLICIT_LITTLE, content.size + content.size % 2
    tag = _DOCUMENT if kind == "document" else PIXEL_DATA
    yield writing.data_set({key: one for key, one in attributes.items() if int(key, 16) < tag}, encoding)
    if is_native := content.syntax == syntaxes.EXPLICIT:
        yield writing.head(
            tag, "OW" if number_of(attributes, tag_of("BitsAllocated")) == 16 else "OB", size, encoding
        )
    else:
        yield writing.head(tag, "OB", UNDEFINED, encoding)
        yield writing.head(ITEM, "", 0, encoding) + writing.head(ITEM, "", size, encoding)
    yield from content.pieces
    yield bytes(content.size % 2) + (b"" if is_native else writing.head(SEQUENCE_END, "", 0, encoding))
    yield writing.data_set({key: one for key, one in attributes.items() if int(key, 16) > tag}, encoding)
