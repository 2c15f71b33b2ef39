"""Writes a reader's measurements and key images as standard objects, and reads them back.

Measurements are a Comprehensive SR (TID 1500), and key images a Key Object Selection (TID 2010). A window
that the reader chose is a Grayscale Softcopy Presentation State, which the image's reference names.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Annotated, Literal, NamedTuple

import msgspec
from pydicom import uid

from edgenode.dicom import render
from edgenode.dicom.building import Code, coded, data_set, new_uid, tag_of
from edgenode.dicom.structured_report import Reference, by_series, content_item, items_at, value_at
from edgenode.dicom.values import number_of, values_of
from edgenode.model.canonical import Json
from edgenode.model.errors import BadCall
from edgenode.model.message import N_

MAX_MARKS = 100
_NAMES = {
    "length": Code("410668003", "SCT", "Length"),
    "angle": Code("1483009", "SCT", "Angle"),
    "area": Code("42798000", "SCT", "Area"),
    "mean": Code("373098007", "SCT", "Mean"),
    "deviation": Code("386136009", "SCT", "Standard Deviation"),
}
_UNITS = {
    "mm": Code("mm", "UCUM", "millimeter"),
    "mm2": Code("mm2", "UCUM", "square millimeter"),
    "mm-detector": Code("mm{detector}", "UCUM", "millimeter at the detector"),
    "mm-detector2": Code("mm2{detector}", "UCUM", "square millimeter at the detector"),
    "px": Code("{pixels}", "UCUM", "pixels"),
    "px2": Code("{square-pixels}", "UCUM", "square pixels"),
    "deg": Code("deg", "UCUM", "degree"),
    "HU": Code("[hnsf'U]", "UCUM", "Hounsfield unit"),
    "": Code("1", "UCUM", "no units"),
}
_POINTS = {"length": 2, "angle": 3, "ellipse": 2, "key": 0}
_Number = Annotated[float, msgspec.Meta(gt=-1e30, lt=1e30)]
Point = tuple[_Number, _Number]


class Value(msgspec.Struct, frozen=True):
    name: str
    value: _Number
    unit: str


class Mark(msgspec.Struct, frozen=True):
    """A measurement or a key image, as the viewer has it. `image` is a digest, and frames count from 0."""

    kind: Literal["length", "angle", "ellipse", "key"]
    series: str
    image: str
    frame: Annotated[int, msgspec.Meta(ge=0)]
    points: list[Point]
    """In pixels from the top left corner. An ellipse has two corners of the box around it."""
    values: Annotated[list[Value], msgspec.Meta(max_length=len(_NAMES))]
    window: tuple[_Number, Annotated[float, msgspec.Meta(gt=0, lt=1e30)]] | None = None


class Marked(NamedTuple):
    """An image that has marks."""

    reference: Reference
    header: Json


def parse(text: str) -> list[Mark]:
    """Reads the viewer's JSON. Raises `BadCall`."""
    with suppress(msgspec.DecodeError):
        marks = msgspec.json.decode(text or "[]", type=list[Mark])
        if len(marks) <= MAX_MARKS and all(map(_is_whole, marks)):
            return marks
    raise BadCall(
        "A report takes up to {limit} whole measurements and key images. Remove some.", limit=MAX_MARKS
    )


def _is_whole(mark: Mark) -> bool:
    known = all(value.name in _NAMES and value.unit in _UNITS for value in mark.values)
    return known and len(mark.points) == _POINTS[mark.kind] and bool(mark.values) == bool(mark.points)


def write_marks(
    common: Json, context: list[Json], marks: Sequence[Mark], images: Mapping[str, Marked]
) -> list[Json]:
    """The instances that hold these marks. `common` is from `instance_in`, and `context` names the author."""
    states: dict[tuple[object, ...], Json | None] = {}
    series_uid = new_uid()

    def image_item(mark: Mark, relationship: str) -> tuple[Json, list[Reference]]:
        (reference, header), view = images[mark.image], (mark.image, mark.frame, mark.window)
        item = _referenced(images[mark.image], mark.frame)
        if view not in states:
            numbered = common | data_set(SeriesInstanceUID=series_uid, InstanceNumber=len(states) + 1)
            states[view] = _presentation_state(numbered, mark, header, reference.series_uid, item)
        used = [reference, *map(reference_to, filter(None, [states[view]]))]
        shown_as = [
            data_set(ReferencedSOPClassUID=one.sop_class, ReferencedSOPInstanceUID=one.sop_uid)
            for one in used[1:]
        ]
        item = item | data_set(ReferencedSOPSequence=shown_as or None)
        return data_set(RelationshipType=relationship, ValueType="IMAGE", ReferencedSOPSequence=[item]), used

    documents = []
    if keys := [image_item(mark, "CONTAINS") for mark in marks if mark.kind == "key"]:
        documents.append(_document(common, keys) | _key_selection([*context, *(item for item, _ in keys)]))
    if measured := [mark for mark in marks if mark.kind != "key"]:
        sources = [image_item(mark, "SELECTED FROM") for mark in measured]
        groups = [
            _group(mark, n, source)
            for n, (mark, (source, _)) in enumerate(zip(measured, sources, strict=True), 1)
        ]
        documents.append(_document(common, sources) | _measurement_report(context, groups))
    return [*filter(None, states.values()), *documents]


def reference_to(instance: Json) -> Reference:
    return Reference(
        *(value_at(instance, key) for key in ("SeriesInstanceUID", "SOPClassUID", "SOPInstanceUID"))
    )


def _referenced(image: Marked, frame: int) -> Json:
    has_frames = (number_of(image.header, tag_of("NumberOfFrames")) or 1) > 1
    return data_set(
        ReferencedSOPClassUID=image.reference.sop_class,
        ReferencedSOPInstanceUID=image.reference.sop_uid,
        ReferencedFrameNumber=frame + 1 if has_frames else None,
    )


def _document(common: Json, items: list[tuple[Json, list[Reference]]]) -> Json:
    evidence = dict.fromkeys(reference for _, used in items for reference in used)
    return common | data_set(
        SOPInstanceUID=new_uid(),
        SeriesInstanceUID=new_uid(),
        ReferencedPerformedProcedureStepSequence=[],
        CurrentRequestedProcedureEvidenceSequence=by_series(value_at(common, "StudyInstanceUID"), evidence),
        ValueType="CONTAINER",
        ContinuityOfContent="SEPARATE",
    )


def _key_selection(content: list[Json]) -> Json:
    return data_set(
        SOPClassUID=uid.KeyObjectSelectionDocumentStorage,
        Modality="KO",
        SeriesNumber=9001,
        SeriesDescription=N_("Key images"),
        ConceptNameCodeSequence=coded(Code("113000", "DCM", "Of Interest")),
        ContentTemplateSequence=[data_set(MappingResource="DCMR", TemplateIdentifier="2010")],
        ContentSequence=content,
    )


def _container(name: Code, content: list[Json]) -> Json:
    return content_item(
        "CONTAINS", "CONTAINER", name, ContinuityOfContent="SEPARATE", ContentSequence=content
    )


def _measurement_report(context: list[Json], groups: list[Json]) -> Json:
    """It is not verified, since any verified SR counts as a report of its own."""
    procedure = content_item(
        "HAS CONCEPT MOD",
        "CODE",
        Code("121058", "DCM", "Procedure reported"),
        ConceptCodeSequence=coded(Code("363679005", "SCT", "Imaging procedure")),
    )
    return data_set(
        SOPClassUID=uid.ComprehensiveSRStorage,
        Modality="SR",
        SeriesNumber=9002,
        SeriesDescription=N_("Measurements"),
        PerformedProcedureCodeSequence=[],
        CompletionFlag="COMPLETE",
        VerificationFlag="UNVERIFIED",
        ConceptNameCodeSequence=coded(Code("126000", "DCM", "Imaging Measurement Report")),
        ContentTemplateSequence=[data_set(MappingResource="DCMR", TemplateIdentifier="1500")],
        ContentSequence=[
            *context,
            procedure,
            _container(Code("126010", "DCM", "Imaging Measurements"), groups),
        ],
    )


def _group(mark: Mark, number: int, image: Json) -> Json:
    points = mark.points
    if mark.kind == "ellipse":  # The ends of its longer axis, then those of the shorter.
        (left, top), (right, bottom) = points
        x, y = (left + right) / 2, (top + bottom) / 2
        axes = sorted([[(left, y), (right, y)], [(x, top), (x, bottom)]], key=lambda ends: -math.dist(*ends))
        points = axes[0] + axes[1]
    place = data_set(
        RelationshipType="INFERRED FROM",
        ValueType="SCOORD",
        GraphicType="ELLIPSE" if mark.kind == "ellipse" else "POLYLINE",
        GraphicData=[coordinate for point in points for coordinate in point],
        ContentSequence=[image],
    )
    content = [
        content_item(
            "HAS OBS CONTEXT", "TEXT", Code("112039", "DCM", "Tracking Identifier"), TextValue=str(number)
        ),
        content_item(
            "HAS OBS CONTEXT", "UIDREF", Code("112040", "DCM", "Tracking Unique Identifier"), UID=new_uid()
        ),
    ]
    for one in mark.values:
        measured = data_set(
            NumericValue=float(one.value), MeasurementUnitsCodeSequence=coded(_UNITS[one.unit])
        )
        content.append(
            content_item(
                "CONTAINS", "NUM", _NAMES[one.name], MeasuredValueSequence=[measured], ContentSequence=[place]
            )
        )
    return _container(Code("125007", "DCM", "Measurement Group"), content)


def _presentation_state(common: Json, mark: Mark, header: Json, series_uid: str, image: Json) -> Json | None:
    """None if the reader kept the image's own window, or if a window alone cannot say how it looked."""
    is_grey = value_at(header, "PhotometricInterpretation").startswith("MONOCHROME")
    if not (mark.window and is_grey) or items_at(header, "ModalityLUTSequence"):
        return None
    slope, intercept = render.rescale(header, mark.frame)
    area = data_set(
        DisplayedAreaTopLeftHandCorner=[1, 1],
        DisplayedAreaBottomRightHandCorner=[
            number_of(header, tag_of(key)) or 1 for key in ("Columns", "Rows")
        ],
        PresentationSizeMode="SCALE TO FIT",
        PresentationPixelAspectRatio=[round(1000 * render.aspect(header, mark.frame)), 1000],
    )
    return common | data_set(
        SOPClassUID=uid.GrayscaleSoftcopyPresentationStateStorage,
        SOPInstanceUID=new_uid(),
        Modality="PR",
        SeriesNumber=9003,
        SeriesDescription=N_("Window"),
        Laterality="",
        ContentLabel="REPORT",
        ContentDescription="",
        ContentCreatorName="",
        PresentationCreationDate=value_at(common, "ContentDate"),
        PresentationCreationTime=value_at(common, "ContentTime"),
        ReferencedSeriesSequence=[data_set(SeriesInstanceUID=series_uid, ReferencedImageSequence=[image])],
        DisplayedAreaSelectionSequence=[area],
        RescaleSlope=slope,
        RescaleIntercept=intercept,
        RescaleType=value_at(header, "RescaleType")
        or ("HU" if value_at(header, "Modality") == "CT" else "US"),
        SoftcopyVOILUTSequence=[
            data_set(WindowCenter=float(mark.window[0]), WindowWidth=max(float(mark.window[1]), 1.0))
        ],
        PresentationLUTShape="INVERSE" if render.is_inverted(header) else "IDENTITY",
    )


def read_marks(headers: Sequence[Json], images: Mapping[str, tuple[str, str]]) -> list[Mark]:
    """The marks in what `write_marks` made. `images` has a series' UID and a digest, by SOP Instance UID.

    One that is malformed, or whose image is gone, is left out.
    """
    states = {value_at(header, "SOPInstanceUID"): header for header in headers}
    marks = []
    for fields, image in (found for header in headers for found in _marks_in(header)):
        with suppress(msgspec.ValidationError, LookupError, ValueError):
            (item,) = items_at(image, "ReferencedSOPSequence")
            series, digest = images[value_at(item, "ReferencedSOPInstanceUID")]
            state = states.get(value_at(item, "ReferencedSOPSequence.ReferencedSOPInstanceUID"), {})
            window = [
                float(text)
                for key in ("Center", "Width")
                if (text := value_at(state, f"SoftcopyVOILUTSequence.Window{key}"))
            ]
            frame = int(value_at(item, "ReferencedFrameNumber") or 1) - 1
            place = {"series": series, "image": digest, "frame": frame, "window": window or None}
            marks.append(msgspec.convert(fields | place, Mark))
    return list(filter(_is_whole, marks))[:MAX_MARKS]


def _marks_in(header: Json) -> Iterator[tuple[Json, Json]]:
    """Each mark's kind, points and values, with the content item of its image."""
    for item in _of_type(items_at(header, "ContentSequence"), "IMAGE"):
        yield {"kind": "key", "points": [], "values": []}, item
    names, units = ({code.value: name for name, code in table.items()} for table in (_NAMES, _UNITS))
    for group in items_at(header, "ContentSequence.ContentSequence"):
        with suppress(LookupError, ValueError, TypeError):
            numbers = _of_type(items_at(group, "ContentSequence"), "NUM")
            (place,) = items_at(numbers[0], "ContentSequence")
            data = values_of(place, tag_of("GraphicData"))
            kind, points = (
                "length" if len(data) == 4 else "angle",
                list(zip(data[::2], data[1::2], strict=True)),
            )
            if value_at(place, "GraphicType") == "ELLIPSE":
                kind, points = "ellipse", [(end(data[::2]), end(data[1::2])) for end in (min, max)]
            values = [
                {
                    "name": names[value_at(one, "ConceptNameCodeSequence.CodeValue")],
                    "value": float(value_at(one, "MeasuredValueSequence.NumericValue")),
                    "unit": units[
                        value_at(one, "MeasuredValueSequence.MeasurementUnitsCodeSequence.CodeValue")
                    ],
                }
                for one in numbers
            ]
            yield {"kind": kind, "points": points, "values": values}, items_at(place, "ContentSequence")[0]


def _of_type(items: Iterable[Json], value_type: str) -> list[Json]:
    return [item for item in items if value_at(item, "ValueType") == value_type]
