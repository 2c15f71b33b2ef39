"""How a measurement is put in words, by the viewer's script and on a report alike."""

from collections.abc import Iterable

from edgenode.dicom.marks import Value
from edgenode.model.message import Message, message
from edgenode.web.console.language import Formats, translated

_VALUE = "{value}"
"""It stays in each translation, to be filled in later."""
_NAMES: dict[str, Message | str] = {
    "mean": message("Mean {value}", value=_VALUE),
    "deviation": message("SD {value}", value=_VALUE),
}
_UNITS: dict[str, Message | str] = {
    "px": message("{value} px (no scale)", value=_VALUE),
    "px2": message("{value} px² (no scale)", value=_VALUE),
    "mm-detector": message("{value} mm at the detector", value=_VALUE),
    "mm-detector2": message("{value} mm² at the detector", value=_VALUE),
    "mm2": "{value} mm²",
    "deg": "{value}°",
}


def patterns(language: str) -> dict[str, dict[str, str]]:
    tables = {"names": _NAMES, "units": _UNITS}
    return {
        name: {key: translated(language, text) for key, text in table.items()}
        for name, table in tables.items()
    }


def values_text(language: str, values: Iterable[Value]) -> str:
    known, texts = patterns(language), []
    for one in values:
        amount = (
            known["units"]
            .get(one.unit, "{value} " + one.unit)
            .format(value=Formats(language).number(one.value, 1))
        )
        texts.append(known["names"].get(one.name, "{value}").format(value=amount.strip()))
    return ", ".join(texts)
