"""Cuts a header into four layers, so that what instances share is stored and indexed once.

The layers are disjoint and together are the whole header. Where an attribute goes is a guess from the
headers seen lately: a wrong guess costs space, and never changes a result.
"""

import hashlib
import threading
from dataclasses import dataclass, field
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from edgenode.index.search.levels import STUDY_TAGS
from edgenode.model import canonical
from edgenode.model.attributes import SERIES_UID, SOP_CLASS_UID, SOP_UID, text_of
from edgenode.model.canonical import Json

MODALITY, SERIES_NUMBER, INSTANCE_NUMBER = "00080060", "00200011", "00200013"


class Layer(IntEnum):
    STUDY = 0
    DEVICE = 1
    """What stays the same from series to series on one scanner."""
    SERIES = 2
    INSTANCE = 3


# Columns of the series table are read from these, so they are always in its layer.
_SERIES_TAGS = frozenset({SERIES_UID, SOP_CLASS_UID, MODALITY, SERIES_NUMBER})
# With the times, position and location of a slice, which change in nearly every series.
_INSTANCE_TAGS = frozenset({SOP_UID, INSTANCE_NUMBER, "00080013", "00080033", "00200032", "00201041"})
# Manufacturer, model and station.
_DEVICE_NAME_TAGS = (SOP_CLASS_UID, "00080070", "00081090", "00081010")
_REMEMBERED = 32
_LARGEST_REMEMBERED_BYTES = 100_000


class Shared(NamedTuple):
    """The layers that a run of instances has in common. `fingerprint` covers all three."""

    study: Json
    device: Json
    series: Json
    fingerprint: bytes


@dataclass
class _Run:
    shared: Shared | None = None
    common: Json = field(default_factory=dict)
    last: Json = field(default_factory=dict)
    varied: set[str] = field(default_factory=set)


@dataclass
class _Device:
    constant: Json | None = None
    varied: set[str] = field(default_factory=set)


class LayerSplitter:
    """Splits headers into layers, remembering recent ones to guess what the next will share."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._run = lru_cache(_REMEMBERED)(lambda *series: _Run())
        self._device = lru_cache(_REMEMBERED)(lambda *name: _Device())

    def cut(self, study: str, header: Json) -> tuple[Shared, Json]:
        """The shared layers, and the instance's own."""
        with self._lock:
            return self._cut(study, header)

    def record_size(self, layer_bytes: int) -> None:
        """Clears the remembered headers after a very large one, which would fill the memory."""
        if layer_bytes > _LARGEST_REMEMBERED_BYTES:
            self._run.cache_clear()
            self._device.cache_clear()

    def _cut(self, study: str, header: Json) -> tuple[Shared, Json]:
        run = self._run(study, text_of(header, SERIES_UID))
        device = self._device(*(text_of(header, tag) for tag in _DEVICE_NAME_TAGS))
        own = {tag: attribute for tag, attribute in header.items() if tag not in run.common}
        fits = run.common.items() <= header.items() and STUDY_TAGS.isdisjoint(own)
        if not (run.shared and fits and _SERIES_TAGS.isdisjoint(own)):
            run.shared = _shared(header, run, device)
            run.common = run.shared.study | run.shared.device | run.shared.series
            own = {tag: attribute for tag, attribute in header.items() if tag not in run.common}
        if run.last:
            run.varied.update(tag for tag, attribute in own.items() if run.last.get(tag) != attribute)
            device.varied = run.varied
        run.last = own
        return run.shared, own


def fingerprint(*values: object) -> bytes:
    return hashlib.sha256(canonical.encode(values)).digest()[:16]


def _shared(header: Json, run: _Run, device: _Device) -> Shared:
    rest = {tag: item for tag, item in header.items() if tag not in STUDY_TAGS and tag not in _SERIES_TAGS}
    if run.shared:
        rest = _agreeing(rest, run.common)
    else:
        rest = {
            tag: item for tag, item in rest.items() if tag not in _INSTANCE_TAGS and tag not in device.varied
        }
    device.constant = rest if device.constant is None else _agreeing(rest, device.constant)
    study = {tag: item for tag, item in header.items() if tag in STUDY_TAGS}
    series = {tag: item for tag, item in rest.items() if tag not in device.constant}
    series |= {tag: header[tag] for tag in _SERIES_TAGS if tag in header}
    return Shared(study, device.constant, series, fingerprint(study, device.constant, series))


def _agreeing(one: Json, other: Json) -> Json:
    return {tag: attribute for tag, attribute in one.items() if other.get(tag) == attribute}
