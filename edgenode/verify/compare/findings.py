"""What a comparison of two archives can find. The two are called left and right throughout."""

from typing import Any, Literal

import msgspec
from pydicom.datadict import keyword_for_tag

from edgenode.dicom.scanner import tag_text
from edgenode.model.message import Message

Kind = Literal["missing", "element", "pixels", "unchecked", "invalid", "transfer"]
FAILING: tuple[Kind, ...] = ("missing", "element", "pixels", "unchecked")
"""The kinds that make two archives unequal. The others are only reported."""

Path = tuple[int, ...]
"""An element's tag, after the tag and the item index (from 0) of each sequence around it."""


class Value(msgspec.Struct, frozen=True):
    """One side's value of a differing element."""

    vr: str
    length: int
    """Bytes as stored; for a sequence, its number of items."""
    text: str


class Pixel(msgspec.Struct, frozen=True):
    """One differing pixel, with each side's stored samples. Rows and columns count from 0."""

    row: int
    column: int
    left: list[float]
    right: list[float]


class Finding(msgspec.Struct, frozen=True, kw_only=True):
    """One difference or problem. Its `kind` says which other fields are set."""

    kind: Kind
    study: str = ""
    series: str = ""
    instance: str = ""
    archive: str = ""
    """The archive that lacks the instance, or that the trouble is with; "" for both."""
    tag: str = ""
    keyword: str = ""
    left: Value | None = None
    right: Value | None = None
    frame: int = 0
    """The frame's number, from 1 as in DICOM."""
    pixels: list[Pixel] = []
    detail: str = ""
    """The English text of `message`."""
    message: Message | None = None

    def __post_init__(self) -> None:
        if self.message:
            msgspec.structs.force_setattr(self, "detail", str(self.message))


def at_element(kind: Kind, path: Path, **fields: Any) -> Finding:
    steps = [f"[{step}]." if at % 2 else tag_text(step) for at, step in enumerate(path)]
    return Finding(kind=kind, tag="".join(steps), keyword=keyword_for_tag(path[-1]), **fields)


def describe(finding: Finding, left: str, right: str) -> list[str]:
    """A finding in words: a headline, and then what each side has."""
    element = f"{finding.tag} {finding.keyword}".strip()
    match finding.kind:
        case "missing":
            return [f"missing from {finding.archive}"]
        case "element":
            sides = ((left, finding.left), (right, finding.right))
            return [
                f"{element} differs{finding.detail and ': ' + finding.detail}",
                *(f"{name}: {_value_text(value)}" for name, value in sides),
            ]
        case "pixels":
            return [
                f"frame {finding.frame}: {finding.detail}" if finding.frame else finding.detail,
                *(
                    f"row {p.row}, column {p.column}: {left} {_samples(p.left)}, {right} {_samples(p.right)}"
                    for p in finding.pixels
                ),
            ]
        case "invalid":
            return [f"at {finding.archive or 'both'}, {element} {finding.detail}"]
        case "unchecked":
            return [f"not compared: {finding.archive or 'both'}: {finding.detail}"]
        case "transfer":
            return [f"transfer fault from {finding.archive}: {finding.detail}"]


def _value_text(value: Value | None) -> str:
    return f"{value.vr}, length {value.length}, [{value.text}]" if value else "absent"


def _samples(values: list[float]) -> str:
    return "/".join(map(str, values))
