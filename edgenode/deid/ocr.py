"""Finds text in a picture with rapidocr, from the `ocr` extra. It runs offline."""

import importlib.util
import math
import os
import threading
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgenode.deid.pixels import Box
from edgenode.model.errors import Unavailable

MARGIN = 2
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
        raise Unavailable("Finding text needs the ocr extra: install edgenode[ocr], or draw the masks.")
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
        # One core is left for receiving and sync.
        "EngineConfig.onnxruntime.intra_op_num_threads": 1,
    }
    return RapidOCR(params=_model_paths() | settings)
