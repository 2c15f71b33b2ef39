"""The kinds of document that the core acts on. Any other kind is stored and passed on as it is."""

from typing import Annotated, Any, Literal, TypeVar

import msgspec

from edgenode.model.documents import DOCUMENT_VERSION, Digest, Document
from edgenode.model.errors import BadDocument

T = TypeVar("T")

EDITS = ("correction", "retraction", "mark")
"""Kinds that change a study. They are folded in the order (clock, origin, id)."""
ORDERED = (*EDITS, "receipt", "request")
"""Kinds whose clock is above that of every document of the study that their writer knew."""
OWNERS_ONLY = ("correction", "retraction", "order", "mpps", "case", "hold")
"""Kinds that a peer may not write for a study that it merely reads."""

BOOKKEEPING = ("receipt", "request", "preview")
"""Kinds that nodes write by themselves. They are many, so they are not signed."""


class Element(msgspec.Struct):
    vr: str
    Value: list[Any] = []


class Instance(msgspec.Struct):
    syntax: Annotated[str, msgspec.Meta(max_length=256)]
    header: dict[Annotated[str, msgspec.Meta(min_length=8, max_length=8)], Element]
    objects: Annotated[list[Any], msgspec.Meta(min_length=1, max_length=1)]


class Receipt(msgspec.Struct):
    """A node's statement about its own copies. For each object, its receipt with the highest clock counts."""

    held: list[Digest] = []
    evicted: list[Digest] = []
    lost: list[Digest] = []


class Correction(msgspec.Struct):
    """New values by DICOM keyword; null goes back to the original."""

    changes: dict[str, str | None]


class Retraction(msgspec.Struct):
    """Hides, restores or erases the documents that carry one of `digests`. See `model/retraction.py`."""

    action: Literal["retract", "restore", "erase"]
    digests: list[Digest] = []
    below: Annotated[int, msgspec.Meta(ge=0)] = 0
    """An earlier clock to take for its own, so that an erasure spares what came after the retraction."""
    whole: bool = False
    """`digests` is all that the author had seen, and the study's other documents go with them."""


class Mark(msgspec.Struct):
    urgent: bool


_SHAPES: dict[str, type] = {
    "instance": Instance,
    "receipt": Receipt,
    "correction": Correction,
    "retraction": Retraction,
    "mark": Mark,
}


def fields_of(document: Document, shape: type[T]) -> T:
    """A document's body as a typed record. Raises `BadDocument` if it does not fit."""
    try:
        return msgspec.convert(document.body, shape)
    except msgspec.ValidationError as error:
        raise BadDocument(
            "This {kind} document breaks the format: {error}.", kind=document.kind, error=error
        ) from None


def is_understood(document: Document) -> bool:
    """Whether this release knows the document's kind and version."""
    return document.kind in _SHAPES and document.body["v"] <= DOCUMENT_VERSION


def check_fields(document: Document) -> None:
    if is_understood(document):
        fields_of(document, _SHAPES[document.kind])
