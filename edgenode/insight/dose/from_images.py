"""Finds the irradiation events behind a study's images. Many images may come from one event."""

import statistics
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace

from edgenode.index.search.values import attributes_within
from edgenode.insight.dose import units
from edgenode.insight.dose.events import PHANTOMS, Event, Kind
from edgenode.insight.exams import (
    DEVICE_FIELDS,
    PROTOCOL_FIELDS,
    device_of,
    items,
    numbers,
    protocol_of,
    tag,
    text,
)
from edgenode.insight.tables import grouped
from edgenode.model.canonical import Json
from edgenode.model.typed import moment

KINDS: dict[str, Kind] = {
    "CT": "ct",
    "MG": "mammography",
    **dict.fromkeys(("CR", "DX", "IO", "PX", "RG", "RF", "XA"), "projection"),
}
# The attributes that may give each quantity, the most precise first, with the units of PS3.3.
_SOURCES = {
    "ctdivol": {"CTDIvol": "mGy"},
    "dap": {"ImageAndFluoroscopyAreaDoseProduct": "dGy.cm2"},
    "agd": {"OrganDose": "dGy"},
    "exposure_index": {"ExposureIndex": ""},
    "kvp": {"KVP": "kV"},
    "tube_current": {"XRayTubeCurrentInuA": "uA", "XRayTubeCurrentInmA": "mA", "XRayTubeCurrent": "mA"},
    "exposure_time": {"ExposureTimeInuS": "us", "ExposureTimeInms": "ms", "ExposureTime": "ms"},
    "exposure": {"ExposureInuAs": "uAs", "ExposureInmAs": "mAs", "Exposure": "mAs"},
}
# Enhanced objects, and images that list their exposures, keep the same attributes inside these.
_EXPOSURES = "ExposureDoseSequence"
_NESTING = (
    "SharedFunctionalGroupsSequence",
    "PerFrameFunctionalGroupsSequence",
    "XRay3DAcquisitionSequence",
    _EXPOSURES,
)
TIME_FIELDS = ("AcquisitionDateTime", "AcquisitionDate", "AcquisitionTime")
FIELDS = (
    "Modality",
    "ImageType",
    "AcquisitionType",
    "IrradiationEventUID",
    "ImageLaterality",
    "Laterality",
    "FrameLaterality",
    "ViewPosition",
    "CTDIPhantomTypeCodeSequence",
    "SourceImageSequence",
    *(keyword for sources in _SOURCES.values() for keyword in sources),
    *_NESTING,
    *TIME_FIELDS,
    *DEVICE_FIELDS,
    *PROTOCOL_FIELDS,
)


@dataclass(frozen=True, slots=True)
class ImageEvent:
    """An irradiation event as one image describes it."""

    event: Event
    series: str
    time: str
    is_listed: bool = False
    """Whether it is an item of an Exposure Dose Sequence, which may tell of other images' exposures."""


def image_events(header: Json) -> list[ImageEvent]:
    """The events that an image tells of: its own, or those that it lists, as a CT dose screen does."""
    exposures, own = (
        items(header, _EXPOSURES),
        {key: one for key, one in header.items() if key != tag(_EXPOSURES)},
    )
    is_ct = text(header, "Modality").upper() == "CT"
    if not exposures or (not is_ct and (len(exposures) == 1 or "dap" in _flattened(own)[1])):
        return list(filter(None, [_image_event(header)]))
    about = {
        tag(name): header[tag(name)]
        for name in ("Modality", *DEVICE_FIELDS, *PROTOCOL_FIELDS)
        if tag(name) in header
    }
    listed = []
    for number, exposure in enumerate(exposures):
        if found := _image_event(about | exposure):
            # Each page of a dose screen may repeat the whole list.
            identity = found.event.identity if found.event.uid else (number, *found.event.values.items())
            listed.append(replace(found, event=replace(found.event, identity=identity), is_listed=True))
    return listed or list(filter(None, [_image_event(own)]))


def is_unreadable(header: Json) -> bool:
    """Whether an image states a dose in something other than a number."""
    stated = (
        header.get(tag(keyword), {}) for name in ("ctdivol", "dap", "agd") for keyword in _SOURCES[name]
    )
    return any(any(attribute.get("Value", ())) and not numbers(attribute) for attribute in stated)


def _image_event(header: Json) -> ImageEvent | None:
    """Reads an image's dose and technique. Returns None if the image stands for no exposure."""
    kind = KINDS.get(text(header, "Modality").upper())
    header, values = _flattened(header)
    uid, image_type = text(header, "IrradiationEventUID"), text(header, "ImageType").upper()
    if kind != "mammography":
        values.pop("agd", None)
    # A reformat or a screen capture repeats the numbers of the scans that it was made from.
    is_copy = "\\" in uid or (kind == "ct" and not uid and image_type.startswith("DERIVED"))
    is_localizer = kind == "ct" and (
        "LOCALIZER" in image_type or text(header, "AcquisitionType") == "CONSTANT_ANGLE"
    )
    if not kind or not (values or is_localizer) or is_copy:
        return None
    sides = (text(header, keyword) for keyword in ("ImageLaterality", "FrameLaterality", "Laterality"))
    side, time = {"L": "left", "R": "right"}.get(next(filter(None, sides), ""), ""), acquired(header)
    identity: Hashable
    if uid:
        identity = (uid, 1)
    elif time:  # An image for processing and its twin for presentation differ in none of these.
        technique = (values.get(quantity) for quantity in ("kvp", "exposure", "dap", "agd"))
        identity = (time, side, text(header, "ViewPosition"), *technique)
    else:
        sources = [text(item, "ReferencedSOPInstanceUID") for item in items(header, "SourceImageSequence")]
        identity = next(filter(None, sources), text(header, "SOPInstanceUID"))
    phantoms = (
        PHANTOMS.get(text(code, "CodeValue"), "") for code in items(header, "CTDIPhantomTypeCodeSequence")
    )
    event = Event(
        identity=identity,
        uid=uid,
        kind=kind,
        source="images",
        device=device_of(header),
        protocol=protocol_of(header),
        values=values,
        side=side,
        phantom=next(phantoms, ""),
        is_localizer=is_localizer,
    )
    return ImageEvent(event, text(header, "SeriesInstanceUID"), time)


def acquired(header: Json) -> str:
    """The time of day of the exposure, to the second; "" if the image does not say."""
    time = (
        moment("TM", text(header, "AcquisitionTime")) or moment("DT", text(header, "AcquisitionDateTime"))[8:]
    )
    return time[:6] if time.strip("0") else ""


def events(seen: Iterable[ImageEvent]) -> list[Event]:
    """Merges the images of one study into events. Values that vary from slice to slice are averaged."""
    found = list(seen)
    if any(one.is_listed and one.event.kind == "ct" for one in found):  # the list has every scan
        found = [one for one in found if one.is_listed or one.event.kind != "ct"]
    slices = [one for one in found if _is_unnamed_slice(one)]
    # With no UID, a CT series is one scan, and series that start in the same second are its reconstructions.
    starts = {
        series: min((one.time for one in alike if one.time), default=series)
        for series, alike in grouped(slices, lambda one: one.series).items()
    }

    def identity(one: ImageEvent) -> Hashable:
        return starts[one.series] if _is_unnamed_slice(one) else one.event.identity

    merged = []
    for name, alike in grouped(found, identity).items():
        pairs = grouped((pair for one in alike for pair in one.event.values.items()), lambda pair: pair[0])
        values = {quantity: statistics.fmean(value for _, value in some) for quantity, some in pairs.items()}
        merged.append(replace(alike[0].event, identity=name, values=values))
    return merged


def _is_unnamed_slice(one: ImageEvent) -> bool:
    return one.event.kind == "ct" and not one.event.uid and not one.is_listed


def _flattened(header: Json) -> tuple[Json, dict[str, float]]:
    """The header with what enhanced objects nest brought to the top, and its quantities."""
    nested = grouped(
        (pair for name in _NESTING for item in items(header, name) for pair in attributes_within(item)),
        lambda pair: pair[0],
    )
    values = {}
    for quantity, sources in _SOURCES.items():
        for keyword, unit in sources.items():
            found = numbers(header.get(tag(keyword)))
            found = found or [
                number for _, inner in nested.get(tag(keyword), ()) for number in numbers(inner)
            ]
            # A device with no meter writes 0. An acquisition's own dose comes before that of its projections.
            if found := [number for number in found if number > 0]:
                number = max(found) if quantity == "agd" else statistics.fmean(found)
                values[quantity] = units.convert(number, unit, quantity) or 0
                break
    lifted = {name: pairs[0][1] for name, pairs in nested.items() if "Value" not in header.get(name, ())}
    return header | lifted if lifted else header, values
