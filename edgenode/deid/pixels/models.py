"""Runs three networks, offline: our own stroke network, and PaddleOCR's detector and reader.

The last two are files in the rapidocr package. Its own pipeline is not used, since it drops what it cannot
read and may download models. `benchmarks/train_strokes.py` makes the first.
"""

import hashlib
import importlib.util
import os
import threading
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from edgenode.deid.pixels import views
from edgenode.deid.pixels.views import Grey

STROKES_FILE = Path(__file__).with_name("strokes.onnx")
LINE_HEIGHT = 48
"""The height in pixels of a line that `read` takes."""
_BORDER, _STRIDE = 8, 32
# One network runs at a time, on one thread, so that a core is left for receiving and sync.
_lock = threading.Lock()
_MARGIN, _STRIP, _OVERLAP = 24, 768, 48


class Reading(NamedTuple):
    text: str
    confidence: float
    """Of the least certain character."""
    gap: float
    """The widest stretch in which no character was read, in line heights. Unknown scripts leave such gaps."""


def available() -> bool:
    """Whether the ocr extra is installed."""
    return bool(_paths())


def stroke_map(grey: Grey, seen: dict[bytes, Grey] | None = None) -> Grey:
    """Returns, for each cell of four by four pixels, the probability that it lies in drawn text.

    `seen` keeps the maps of strips, so that a second search of a frame costs only what was painted out.
    """
    # The network sees a word badly unless there is some background on every side of it.
    padded = views.framed(grey, *[(_MARGIN, _MARGIN + -side % 4) for side in grey.shape])
    parts, seen = [], {} if seen is None else seen
    # Strips bound the memory. They overlap by more than the network sees around a cell.
    for top in range(0, len(padded), _STRIP):
        start = max(top - _OVERLAP, 0)
        strip = np.ascontiguousarray(padded[start : top + _STRIP + _OVERLAP])
        key = hashlib.sha256(strip.data).digest()
        if key not in seen:
            seen[key] = _run("strokes", views.stroke_input(strip))[0]
        parts.append(seen[key][(top - start) // 4 :][: _STRIP // 4])
    return np.concatenate(parts)[_MARGIN // 4 : -_MARGIN // 4, _MARGIN // 4 : -_MARGIN // 4]


def text_map(view: Grey) -> Grey:
    """Returns, for each pixel of a picture in -1..1, the probability that it is in the core of a line."""
    rows, columns = view.shape
    padding = [(_BORDER, _BORDER + -(side + 2 * _BORDER) % _STRIDE) for side in view.shape]
    padded = np.pad(view, padding, constant_values=np.median(view[::4, ::4]))
    found: Grey = _run("det", padded)[0]
    return found[_BORDER : _BORDER + rows, _BORDER : _BORDER + columns]


def read(line: Grey) -> Reading:
    """Reads an upright line in -1..1, by greedy CTC decoding. It knows Latin, Greek, Chinese and Japanese."""
    scores = _run("rec", line)
    best = scores.argmax(axis=1)
    steps = np.flatnonzero((best > 0) & (np.diff(best, prepend=0) != 0))
    letters = {int(step): _alphabet()[best[step]] for step in steps}
    inked = [step for step, letter in letters.items() if letter != " "]
    if not inked:
        return Reading("", 0, line.shape[1] / LINE_HEIGHT)
    gap = np.diff([0, *inked, len(best)]).max() / len(best) * line.shape[1] / LINE_HEIGHT
    # A letter can span several steps, and the first may see only its edge.
    starts = np.flatnonzero(np.diff(best, prepend=-1))
    surest = np.maximum.reduceat(scores.max(axis=1), starts)[np.isin(starts, inked)]
    return Reading("".join(letters.values()).strip(), float(surest.min()), float(gap))


def _run(model: str, picture: Grey) -> Any:
    """Runs a network on one picture. A single channel is given as grey RGB."""
    channels = np.stack([picture] * 3) if picture.ndim == 2 else picture
    with _lock:
        return _session(model).run(None, {"x": np.asarray(channels[None], np.float32)})[0][0]


@cache
def _alphabet() -> list[str]:
    return ["", *_session("rec").get_modelmeta().custom_metadata_map["character"].splitlines(), " "]


@cache
def _paths() -> dict[str, Path]:
    package = importlib.util.find_spec("rapidocr")
    if not package or not package.origin or not all(map(importlib.util.find_spec, ("onnxruntime", "cv2"))):
        return {}
    folder = Path(package.origin).parent / "models"
    paths = {model: folder / f"PP-OCRv6_{model}_small.onnx" for model in ("det", "rec")}
    paths["strokes"] = STROKES_FILE
    return paths if all(path.exists() for path in paths.values()) else {}


@cache
def _session(model: str) -> Any:
    # onnxruntime reports its use to its maker unless this is set before it loads.
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    import cv2
    import onnxruntime

    cv2.setNumThreads(0)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    # Pictures come in every size, and a plan for each would only hold memory.
    options.enable_mem_pattern = False
    return onnxruntime.InferenceSession(_paths()[model], options, providers=["CPUExecutionProvider"])
