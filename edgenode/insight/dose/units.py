"""The quantities of dose, the one unit that each is given in, and the units that devices use."""

import re
import unicodedata
from typing import NamedTuple

_MGY = {"gy": 1e3, "dgy": 1e2, "cgy": 10.0, "mgy": 1.0, "ugy": 1e-3}
_CM = {"m": 100.0, "dm": 10.0, "cm": 1.0, "mm": 0.1}
# By the unit to convert to: the factor of each other one, spelled as `_spelling` leaves it.
_FACTORS: dict[str, dict[str, float]] = {
    "mGy": _MGY,
    "mGy.cm": {dose + length: a * b for dose, a in _MGY.items() for length, b in _CM.items()},
    "Gy.cm2": {f"{dose}{length}2": a / 1e3 * b * b for dose, a in _MGY.items() for length, b in _CM.items()},
    "kV": {"kv": 1, "kvp": 1, "v": 1e-3},
    "mA": {"a": 1e3, "ma": 1, "ua": 1e-3},
    "mAs": {"as": 1e3, "mas": 1, "uas": 1e-3},
    "ms": {"s": 1e3, "ms": 1, "us": 1e-3},
    "s": {"min": 60, "s": 1, "ms": 1e-3},
    "": {"": 1, "1": 1},
}


class Quantity(NamedTuple):
    """The unit that a quantity is reported in, and its column's name."""

    unit: str
    column: str


OF_EVENTS = {
    "ctdivol": Quantity("mGy", "ctdivol_mgy"),
    "dlp": Quantity("mGy.cm", "dlp_mgy_cm"),
    "dap": Quantity("Gy.cm2", "dap_gy_cm2"),
    "air_kerma": Quantity("mGy", "air_kerma_mgy"),
    "agd": Quantity("mGy", "agd_mgy"),
    "exposure_index": Quantity("", "exposure_index"),
    "kvp": Quantity("kV", "kvp"),
    "tube_current": Quantity("mA", "tube_current_ma"),
    "exposure_time": Quantity("ms", "exposure_time_ms"),
    "exposure": Quantity("mAs", "exposure_mas"),
}
OF_STUDIES = {
    "total_dlp": OF_EVENTS["dlp"],
    "total_dap": OF_EVENTS["dap"],
    "total_air_kerma": OF_EVENTS["air_kerma"],
    "fluoro_time": Quantity("s", "fluoro_time_s"),
}
QUANTITIES = OF_STUDIES | OF_EVENTS


def convert(value: float, unit: str, quantity: str) -> float | None:
    """The value in the quantity's own unit. None if `unit` is not one that the quantity can have."""
    factor = _FACTORS[QUANTITIES[quantity].unit].get(_spelling(unit))
    return None if factor is None else value * factor


def _spelling(unit: str) -> str:
    """Normalises a unit, since devices write mGy.cm, mGycm and mGy*cm. Case is ignored: M is never mega."""
    plain = unicodedata.normalize("NFKC", unit[:64]).lower().replace("μ", "u")
    return re.sub(r"\{[^}]*\}|[\s.*·⋅×x^-]", "", plain)
