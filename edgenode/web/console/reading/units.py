"""How a measurement is put in words, by the viewer's script and on a report alike."""

from collections.abc import Iterable

from edgenode.dicom.marks import Value
from edgenode.model.message import N_
from edgenode.web.console.language import Formats, translated

_NAMES = {"mean": N_("Mean {value}"), "deviation": N_("SD {value}")}
_UNITS = {
    "px": N_("{value} px (no scale)"),
    "px2": N_("{value} px² (no scale)"),
    "mm-detector": N_("{value} mm at the detector"),
    "mm-detector2": N_("{value} mm² at the detector"),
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
