"""What people and nodes state about a case. docs/sync-protocol.md specifies the documents.

A statement never changes. A later one lists in `replaces` the ids of those that its writer knew and
overrules, so no clock decides anything, and statements made apart both stand.
"""

from typing import Annotated

import msgspec

READING, CASE = "reading", "case"
"""The two kinds of document. Any node that has a study may write `reading`, and only its owners `case`."""
PREFIX_CHARS = 12
"""A statement names an object by the start of its digest, which is enough within one study."""

_Name = Annotated[str, msgspec.Meta(max_length=200)]


class Statement(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True, tag_field="topic"):
    id: str = ""
    origin: str = ""
    at: str = ""
    """For display only."""
    author: _Name = ""
    replaces: list[str] = []


class Claim(Statement, frozen=True, tag="claim"):
    """A reader takes the case, or `author` gives it to them. With no reader, the case is released."""

    reader: _Name = ""
    """`account@node`."""
    name: _Name = ""
    expired: bool = False


class Decline(Statement, frozen=True, tag="decline"):
    reader: _Name = ""


class Review(Statement, frozen=True, tag="review"):
    """What a reader had seen on signing a report, or on confirming that it still stands."""

    report: str = ""
    """Its SOP Instance UID."""
    images: list[str] = []
    notes: list[str] = []
    """The ids of notes and of urgent marks."""
    reports: list[str] = []
    patient: str = ""
    urgent: bool = False
    claims: list[str] = []
    """The claims that this ends."""


class Acknowledgement(Statement, frozen=True, tag="acknowledgement"):
    """A named person has seen these reports, by SOP Instance UID, and these referrals, by id."""

    reports: list[str] = []
    referrals: list[str] = []


class Routing(Statement, frozen=True, tag="routing"):
    """Whether a reader at the origin, or linked to it, covers the case."""

    covered: bool = False
    pool: _Name = ""
    is_hub: bool = False
    former: _Name = ""
    """Instead: the study's site says that this hub is no longer above it, so its word has lapsed."""


class Need(Statement, frozen=True, tag="need"):
    """Whether the study needs a report. A "no" holds until more images come, or it is marked urgent."""

    needed: bool = True
    images: int = 0
    urgent: bool = False


class OrderLink(Statement, frozen=True, tag="order"):
    """The images answer an order that has another Study Instance UID. With no order, they answer none."""

    order: str = ""
    reason: str = ""


class Referral(Statement, frozen=True, tag="referral"):
    """The study is shared with another site, or is no longer."""

    site: _Name = ""
    reason: str = ""
    withdrawn: bool = False


class Priors(Statement, frozen=True, tag="priors"):
    """The earlier studies that a hub shares with this case's readers, each by its `case.handle_of`."""

    studies: list[str] = []


class Loan(Statement, frozen=True, tag="loan"):
    """The nodes that a hub gives this study to only as a prior. It is not theirs to read."""

    nodes: list[_Name] = []


class Note(Statement, frozen=True, tag="note"):
    """What a case needs of an `attachment` document."""

    digest: str = ""
    is_text: bool = False
    by_reader: bool = False
    retake: bool = False
    images: int = 0
    notes: list[str] | None = None
    """The notes that its writer had seen. Release 0.1.0 does not say."""
    reports: list[str] = []


class UrgentMark(Statement, frozen=True, tag="mark"):
    """What a case needs of a `mark` document that made the study urgent."""

    reports: list[str] = []


class Report(Statement, frozen=True, tag="report"):
    """What a case needs of a signed structured report. Its `replaces` has SOP Instance UIDs."""

    digest: str = ""
    uid: str = ""
    critical: bool = False
    patient_id: str = ""
    evidence: list[str] = []


AnyStatement = (
    Claim | Decline | Review | Acknowledgement | Routing | Need | OrderLink | Referral | Priors | Loan
) | (Note | UrgentMark | Report)

KIND_OF: dict[type[Statement], str] = {
    **dict.fromkeys((Claim, Decline, Review, Acknowledgement), READING),
    **dict.fromkeys((Routing, Need, OrderLink, Referral, Priors, Loan), CASE),
}
"""The kind of document that carries each statement. In any other kind it counts for nothing."""
