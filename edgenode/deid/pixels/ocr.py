"""Finds text in a picture with rapidocr, from the `ocr` extra. It runs offline."""

import importlib.util
import math
import os
import threading
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgenode.deid.pixels.writer import Box
from edgenode.model.errors import Unavailable

MARGIN = 2
_EDGE_SHARE = 0.21
# Background is within this many grey levels, in nearly all of a column.
_FLAT, _EMPTY_SHARE = 2, 0.8
_MODELS = {"Det": "*_det*.onnx", "Cls": "*_cls*.onnx", "Rec": "*_rec*.onnx"}
_lock = threading.Lock()


class Found(NamedTuple):
    box: Box
    text: str


def available() -> bool:
    return bool(_model_paths())


def read(picture: NDArray[np.uint8]) -> list[Found]:
    """Each line of text in an 8-bit grey or RGB picture, however unsure the reading."""
    if not available():
        raise Unavailable(
            'Finding text needs the ocr extra. Run `pip install ".[ocr]"` in edgenode\'s source folder, '
            "or draw the masks."
        )
    with _lock:
        result = _engine()(np.ascontiguousarray(picture[..., ::-1] if picture.ndim == 3 else picture))
    if getattr(result, "txts", None) is None:
        return []
    rows, columns = picture.shape[:2]
    found = []
    for corners, text in zip(result.boxes, result.txts, strict=True):
        left, top = (max(0, math.floor(value) - MARGIN) for value in corners.min(axis=0))
        right, bottom = (math.ceil(value) + MARGIN for value in corners.max(axis=0))
        found.append(Found(Box(left, top, min(right, columns) - left, min(bottom, rows) - top), text))
    return found


def propose(picture: NDArray[np.uint8]) -> list[Box]:
    """Boxes over all text. Those at the top and bottom are widened across the empty background.

    The next patient's name may be longer, and the width of a tight box would tell the length of this one.
    """
    # A lone sign of another script is what the reader makes of a speckle.
    boxes = [box for box, text in read(picture) if len(text) > 1 or text.isascii()]
    grey = (picture.max(axis=-1) if picture.ndim == 3 else picture).astype(np.int16)
    is_text = np.zeros(grey.shape, bool)
    for x, y, width, height in boxes:
        is_text[y : y + height, x : x + width] = True
    widened = set()
    for x, y, width, height in boxes:
        # What looks empty in the middle may be the scan of a fluid, and show tissue in the next image.
        if _EDGE_SHARE < (y + height / 2) / len(grey) < 1 - _EDGE_SHARE / 2:
            widened.add(Box(x, y, width, height))
            continue
        band = grey[y : y + height]
        empty = (np.abs(band - np.median(band[:, x : x + width])) <= _FLAT) | is_text[y : y + height]
        taken = np.flatnonzero(empty.mean(axis=0) < _EMPTY_SHARE)
        left = int(taken[taken < x].max(initial=-1)) + 1
        right = int(taken[taken >= x + width].min(initial=grey.shape[1]))
        widened.add(Box(left, y, right - left, height))
    return merged(widened)


def merged(boxes: Iterable[Box]) -> list[Box]:
    """Joins boxes of the same columns whose rows touch."""
    result: list[Box] = []
    for box in sorted(boxes, key=lambda box: (box.x, box.width, box.y)):
        last = result[-1] if result else None
        if last and (last.x, last.width) == (box.x, box.width) and box.y <= last.y + last.height:
            result[-1] = last._replace(height=max(last.height, box.y + box.height - last.y))
        else:
            result.append(box)
    return sorted(result, key=lambda box: (box.y, box.x))


@cache
def _model_paths() -> dict[str, str]:
    """rapidocr downloads any model that it is not given a path for, so all are named, or none is used."""
    package = importlib.util.find_spec("rapidocr")
    if not package or not package.origin or not importlib.util.find_spec("onnxruntime"):
        return {}
    folder = Path(package.origin).parent / "models"
    models = {step: sorted(folder.glob(pattern)) for step, pattern in _MODELS.items()}
    if not all(models.values()):
        return {}
    return {f"{step}.model_path": str(paths[-1]) for step, paths in models.items()}


@cache
def _engine() -> Any:
    # onnxruntime reports its use to its maker unless this is set before it loads.
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    from rapidocr import RapidOCR

    settings = {
        # The model carries its alphabet. Naming any file that exists rules out a download of one.
        "Rec.rec_keys_path": _model_paths()["Rec.model_path"],
        "Global.log_level": "critical",
        "Global.text_score": 0.0,
        "Global.use_cls": False,
        "Global.max_side_len": 1600,
        # One core is left for receiving and sync.
        "EngineConfig.onnxruntime.intra_op_num_threads": 1,
    }
    return RapidOCR(params=_model_paths() | settings)
