"""What a retraction covers: that which its author had seen, and nothing that was acquired meanwhile.

Documents carry what their writer knew, so this needs no clock of the day, and every node decides alike.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from edgenode.model.attributes import SOP_CLASS_UID, text_of
from edgenode.model.documents import Document, site_of
from edgenode.model.kinds import Retraction, fields_of

PREFIX_CHARS = 16
"""The start of a digest is enough to name an object within one study."""
# Structured reports, presentation states and encapsulated documents.
REPORT_CLASSES = tuple(f"1.2.840.10008.5.1.4.1.1.{family}." for family in (88, 11, 104))


class Basis(NamedTuple):
    """What a document rests on."""

    clock: int
    """The clock of the last retraction that its writer knew. It escapes that one, and all before."""
    image: str
    """The digest's prefix of the acquisition that it is, or else of the newest one that its writer knew."""


def is_acquisition(document: Document) -> bool:
    """Whether a document is an instance that stands by itself, unlike a report on other instances."""
    if document.kind != "instance" or "saw" in document.body or len(document.objects) != 1:
        return False
    source = document.body.get("source")
    via = source.get("via") if isinstance(source, dict) else ""
    sop_class = text_of(document.body.get("header"), SOP_CLASS_UID)
    return not is_report(sop_class, str(via), from_site=document.origin == site_of(document.study))


def is_report(sop_class: str, via: str, *, from_site: bool) -> bool:
    """Whether an instance says something about a study's images. A site's dose report or ECG does not."""
    return via == "report" or (not from_site and sop_class.startswith(REPORT_CLASSES))


def basis_of(document: Document) -> Basis:
    match document.body.get("saw"):
        case [int(clock), str(image)] if 0 <= clock <= document.clock:
            return Basis(clock, image[:PREFIX_CHARS])
    image = document.objects[0].digest[:PREFIX_CHARS] if is_acquisition(document) else ""
    return Basis(document.clock, image)


@dataclass
class Coverage:
    """What a study's retractions hide, or what its erasures destroy."""

    by_digest: dict[str, int] = field(default_factory=dict)
    """Documents that carry the digest are covered if their clock is lower."""
    whole: list[tuple[int, frozenset[str] | None]] = field(default_factory=list)
    """For each retraction of the whole study: its clock, and the prefixes of the objects that its author had
    seen. Release 0.1.0 did not list them, and covers whatever has a lower clock."""

    def __bool__(self) -> bool:
        return bool(self.by_digest or self.whole)

    @property
    def whole_below(self) -> int:
        return max((clock for clock, _ in self.whole), default=0)

    def covers(self, basis: Basis, digests: Iterable[str] = ()) -> bool:
        """Whether it covers a document with this basis, which carries these objects.

        A report or a correction that the author had not seen goes with the images that it is about.
        """
        return any(basis.clock < self.by_digest.get(digest, 0) for digest in digests) or any(
            basis.clock < clock and (seen is None or not basis.image or basis.image in seen)
            for clock, seen in self.whole
        )

    def covers_document(self, document: Document) -> bool:
        return self.covers_kind(document.kind, basis_of(document), [one.digest for one in document.objects])

    def covers_kind(self, kind: str, basis: Basis, digests: Sequence[str] = ()) -> bool:
        """Like `covers`. Receipts hold no patient data, and may be about images that stay, so they stay."""
        if kind == "receipt":
            return any(basis.clock < clock for clock, seen in self.whole if seen is None)
        return kind != "retraction" and self.covers(basis, digests)

    def add(self, retraction: Retraction, clock: int) -> None:
        for digest in retraction.digests:
            self.by_digest[digest] = max(clock, self.by_digest.get(digest, 0))
        if retraction.whole:
            self.whole.append((clock, frozenset(digest[:PREFIX_CHARS] for digest in retraction.digests)))
        elif not retraction.digests:
            self.whole.append((clock, None))

    def undo(self, restore: Retraction) -> None:
        for digest in restore.digests:
            self.by_digest[digest] = 0
        if restore.whole or not restore.digests:
            self.whole.clear()


def fold_retractions(documents: Iterable[Document]) -> tuple[Coverage, Coverage]:
    """What is hidden, and what is erased. The documents are a study's retractions, in any order."""
    hidden, erased = Coverage(), Coverage()
    for document in sorted(documents, key=lambda one: (one.clock, one.origin, one.id)):
        retraction = fields_of(document, Retraction)
        clock = min(retraction.below or document.clock, document.clock)
        if retraction.action == "restore":  # it cannot undo an erasure: the bytes are gone
            hidden.undo(retraction)
            continue
        hidden.add(retraction, clock)
        if retraction.action == "erase":
            erased.add(retraction, clock)
    return hidden, erased
