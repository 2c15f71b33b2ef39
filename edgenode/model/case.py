"""Folds a study's statements into its case: the state of the request for a reading.

The result depends only on which documents a node has, so nodes that have the same ones agree.
"""

import hashlib
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum, StrEnum
from typing import NamedTuple, TypeVar

import msgspec

from edgenode.model.case_statements import (
    PREFIX_CHARS,
    Acknowledgement,
    Claim,
    Decline,
    Loan,
    Need,
    Note,
    OrderLink,
    Priors,
    Referral,
    Report,
    Review,
    Routing,
    Statement,
    UrgentMark,
)

S = TypeVar("S", bound=Statement)

_IDENTITY = ("PatientName", "PatientID", "IssuerOfPatientID", "PatientBirthDate", "PatientSex")


class State(StrEnum):
    SENDING = "sending"
    UNASSIGNED = "unassigned"
    WAITING = "waiting"
    READING = "reading"
    QUESTION = "question"
    REPORTED = "reported"
    CRITICAL = "critical"
    REOPENED = "reopened"


class Attention(IntEnum):
    """The first thing that the study's own site should deal with. The inbox is in this order."""

    CRITICAL = 1
    QUESTION = 2
    AMENDED = 3
    REPORT = 4
    UNASSIGNED = 5
    REFERRAL = 6
    """It has not reached the site that it was referred to."""
    SENDING = 7
    OUTSIDE_REPORT = 8
    """A report from release 0.1.0 or from another program, which may have been dealt with long ago."""
    NONE = 9


class Image(NamedTuple):
    digest: str
    uid: str
    author: str


@dataclass(frozen=True)
class Facts:
    """What the rest of a study's documents say."""

    site: str
    attributes: Mapping[str, str]
    urgent: bool = False
    began: str = ""
    last_change: str = ""
    """When an image or a correction last came."""
    is_history: bool = False
    """All of it was imported long after it was made."""
    delivered: bool = False
    """Each image has been confirmed by a node other than the site."""
    images: Sequence[Image] = ()
    live: Collection[str] = ()
    """The digests of the reports and notes that are not retracted."""
    holders: Collection[str] = ()
    only_prior: bool = False
    """This node has the study only as a prior of another."""


class Case(msgspec.Struct, omit_defaults=True):
    state: State = State.SENDING
    needed: bool = True
    since: str = ""
    """When the present wait for a reader began."""
    delivered: bool = False
    routings: list[Routing] = []
    claims: list[Claim] = []
    """More than one if readers claimed it apart. The first has the case."""
    expired: bool = False
    declined: list[str] = []
    questions: list[Note] = []
    """Those that are still open."""
    answered: bool = False
    reports: list[Report] = []
    """Those that no amendment has replaced."""
    unseen: list[Report] = []
    """Those of them that nobody at the site has acknowledged."""
    critical: bool = False
    """A report was signed as critical, and neither it nor an amendment of it has been acknowledged."""
    reviewed: bool = False
    acknowledgement: Acknowledgement | None = None
    changes: list[str] = []
    """What no report covers: `images`, `notes`, `patient` or `urgent`."""
    rival_reports: bool = False
    """Reports were signed apart, and no reader has seen them all."""
    order: OrderLink | None = None
    referrals: list[Referral] = []
    undelivered_referrals: list[str] = []
    unseen_referrals: list[str] = []
    priors: list[Priors] = []
    loans: list[Loan] = []
    only_prior: bool = False

    @property
    def to_read(self) -> bool:
        """Whether the case is on readers' worklists."""
        return self.needed and (not self.reports or bool(self.changes) or self.rival_reports)

    @property
    def reader(self) -> Claim | None:
        return self.claims[0] if self.claims else None

    def routing_at(self, node: str) -> Routing | None:
        return next((routing for routing in self.routings if routing.origin == node), None)

    @property
    def is_uncovered(self) -> bool:
        return bool(self.routings) and not any(routing.covered for routing in self.routings)

    @property
    def attention(self) -> Attention:
        return next((rank for rank, holds in _ATTENTION if holds(self)), Attention.NONE)


TRANSITIONS: tuple[tuple[State, Callable[[Case], object]], ...] = (
    (State.CRITICAL, lambda case: case.critical),
    (State.QUESTION, lambda case: case.questions),
    (State.REOPENED, lambda case: case.changes),
    (State.REPORTED, lambda case: case.reports),
    (State.READING, lambda case: case.claims),
    (State.SENDING, lambda case: not case.delivered),
    (State.UNASSIGNED, lambda case: case.is_uncovered),
    (State.WAITING, lambda case: True),
)
"""After any new document, a case moves to the first state whose condition holds."""

_ATTENTION: tuple[tuple[Attention, Callable[[Case], object]], ...] = (
    (Attention.CRITICAL, lambda case: case.critical),
    (Attention.QUESTION, lambda case: case.questions),
    (Attention.AMENDED, lambda case: case.reviewed and any(report.replaces for report in case.unseen)),
    (Attention.REPORT, lambda case: case.reviewed and case.unseen),
    (Attention.UNASSIGNED, lambda case: case.to_read and case.is_uncovered and not case.claims),
    (Attention.REFERRAL, lambda case: case.undelivered_referrals),
    (Attention.SENDING, lambda case: case.to_read and not case.delivered),
    (Attention.OUTSIDE_REPORT, lambda case: case.needed and case.unseen),
)


def handle_of(study: str) -> str:
    """A short name for a study that reveals nothing of it, for links in alerts and for lists of priors."""
    return _hashed([study])


def identity_of(attributes: Mapping[str, str]) -> str:
    """A digest of who the patient is."""
    return _hashed(attributes.get(keyword, "") for keyword in _IDENTITY)


def fold_case(facts: Facts, statements: Iterable[Statement]) -> Case:
    known = sorted(statements, key=lambda statement: statement.id)
    reports = [report for report in _of(known, Report) if report.digest in facts.live]
    reviews = [review for review in _of(known, Review) if any(review.report == r.uid for r in reports)]
    notes = [note for note in _of(known, Note) if note.digest in facts.live]
    routings = standing(known, Routing, lambda routing: routing.former or routing.origin)
    case = Case(since=facts.began, routings=[routing for routing in routings if not routing.former])
    # A study that begins at a hub, or beside its reader, has nowhere to be sent first.
    case.delivered = facts.delivered or any(
        routing.origin == facts.site and (routing.covered or routing.is_hub) for routing in case.routings
    )
    _fold_reports(case, facts, reports, reviews, _of(known, Acknowledgement))
    _fold_questions(case, facts, notes, reports, reviews)
    if case.reports:
        _fold_changes(case, facts, notes, _of(known, UrgentMark), reports, reviews)
    case.needed = _is_needed(facts, standing(known, Need), case.reviewed)
    _fold_claims(case, known, reviews)
    _fold_sharing(case, facts, known)
    case.state = next(state for state, holds in TRANSITIONS if holds(case))
    if facts.only_prior:  # After the state, which is the same on every node.
        case.only_prior, case.needed = True, False
    return case


def standing(
    statements: Sequence[Statement], topic: type[S], subject: Callable[[S], str] = lambda statement: ""
) -> list[S]:
    """The statements of one topic that no other about the same subject has replaced."""
    found = _of(statements, topic)
    replaced = {(subject(statement), id_) for statement in found for id_ in statement.replaces}
    return [statement for statement in found if (subject(statement), statement.id) not in replaced]


def open_referrals(statements: Sequence[Statement]) -> list[Referral]:
    """One referral for each site that the study is shared with."""
    ordered = sorted(standing(statements, Referral, lambda one: one.site), key=lambda one: one.id)
    return list({one.site: one for one in ordered if not one.withdrawn}.values())


def _of(statements: Sequence[Statement], topic: type[S]) -> list[S]:
    return [statement for statement in statements if isinstance(statement, topic)]


def _fold_reports(
    case: Case, facts: Facts, reports: list[Report], reviews: list[Review], seen: list[Acknowledgement]
) -> None:
    replaced = {uid for report in reports for uid in report.replaces if uid != report.uid}
    current = {report.uid: report for report in reports if report.uid not in replaced}
    case.reports = [msgspec.structs.replace(report, evidence=[]) for report in current.values()]
    at_site = [one for one in seen if one.origin == facts.site]
    acknowledged = {uid for one in at_site for uid in one.reports}
    case.unseen = [report for report in case.reports if report.uid not in acknowledged]
    case.critical = bool(case.unseen) and any(r.critical and r.uid not in acknowledged for r in reports)
    of_current = (one for one in at_site if current.keys() & set(one.reports))
    case.acknowledgement = None if case.unseen else next(of_current, None)
    case.reviewed = bool(reviews)
    has_seen_all = any(current.keys() <= {review.report, *review.reports} for review in reviews)
    case.rival_reports = len(current) > 1 and case.reviewed and not has_seen_all


def _is_from_site(note: Note, facts: Facts) -> bool:
    return note.origin == facts.site and not note.by_reader


def _is_covered(note: Note, reports: list[Report], reviews: list[Review]) -> bool:
    """Whether a report's author had seen the note. With no review, yes, unless the note names it."""
    unreviewed = {report.uid for report in reports} - {review.report for review in reviews}
    is_older = bool(unreviewed - set(note.reports))
    return is_older or any(note.id in review.notes for review in reviews)


def _answers(note: Note, question: Note) -> bool:
    if note.notes is not None:
        return question.id in note.notes
    # Release 0.1.0 wrote the note. If it wrote the question too, only their times are known.
    return note.at > question.at if question.notes is None else note.id not in question.notes


def _fold_questions(
    case: Case, facts: Facts, notes: list[Note], reports: list[Report], reviews: list[Review]
) -> None:
    replies = [note for note in notes if _is_from_site(note, facts)]
    for note in notes:
        if note.is_text and not _is_from_site(note, facts) and not _is_covered(note, reports, reviews):
            is_retaken = note.retake and len(facts.images) > note.images
            if is_retaken or any(_answers(reply, note) for reply in replies):
                case.answered = True
            else:
                case.questions.append(note)


def _fold_changes(
    case: Case,
    facts: Facts,
    notes: list[Note],
    marks: list[UrgentMark],
    reports: list[Report],
    reviews: list[Review],
) -> None:
    """Finds what came after the reports, with the time of each."""
    changes = {}
    if _has_unread_images(facts, reports, reviews):
        changes["images"] = facts.last_change
    if new := [n for n in notes if _is_from_site(n, facts) and not _is_covered(n, reports, reviews)]:
        changes["notes"] = min(note.at for note in new)
    if not any(_is_about(facts, report, reviews) for report in case.reports):
        changes["patient"] = facts.last_change
    if facts.urgent and (late := [mark for mark in marks if _is_late(mark, reports, reviews)]):
        changes["urgent"] = min(mark.at for mark in late)
    case.changes, case.since = list(changes), min(changes.values(), default=facts.began)


def _has_unread_images(facts: Facts, reports: list[Report], reviews: list[Review]) -> bool:
    reviewed = {review.report for review in reviews}
    others = [report for report in reports if report.uid not in reviewed]
    if not reviews and not all(report.evidence for report in others):
        return False  # It does not say what it covers.
    uids = {uid for report in others for uid in report.evidence}
    prefixes = {prefix for review in reviews for prefix in review.images}
    # What a reader's workstation adds, such as a key image, is no news to that reader.
    readers = {report.origin for report in reports} - {facts.site}
    return not all(
        image.digest[:PREFIX_CHARS] in prefixes or image.uid in uids or image.author in readers
        for image in facts.images
    )


def _is_about(facts: Facts, report: Report, reviews: list[Review]) -> bool:
    if own := [review.patient for review in reviews if review.report == report.uid]:
        return identity_of(facts.attributes) in own
    return report.patient_id == facts.attributes.get("PatientID", "")


def _is_late(mark: UrgentMark, reports: list[Report], reviews: list[Review]) -> bool:
    """Whether no reader knew of this urgency. Two nodes may mark one study, and that is no news."""
    unreviewed = {report.uid for report in reports} - {review.report for review in reviews}
    knew = (mark.id in one.notes or (one.urgent and one.report not in mark.reports) for one in reviews)
    return unreviewed <= set(mark.reports) and not any(knew)


def _is_needed(facts: Facts, needs: list[Need], reviewed: bool) -> bool:
    if needs:
        return all(len(facts.images) > need.images or facts.urgent > need.urgent for need in needs) or any(
            need.needed for need in needs
        )
    return not facts.is_history or facts.urgent or reviewed


def _fold_claims(case: Case, known: Sequence[Statement], reviews: list[Review]) -> None:
    case.declined = sorted({decline.reader for decline in _of(known, Decline)})
    if not case.to_read:
        return
    ended = {id_ for review in reviews for id_ in review.claims}
    claims = [claim for claim in standing(known, Claim) if claim.id not in ended]
    # By name, so that renewing a claim does not change who has the case.
    by_reader = {claim.reader: claim for claim in claims if claim.reader}
    case.claims = [by_reader[reader] for reader in sorted(by_reader)]
    case.expired = not case.claims and any(claim.expired for claim in claims)


def _fold_sharing(case: Case, facts: Facts, known: Sequence[Statement]) -> None:
    links = standing(known, OrderLink)
    case.order = next((link for link in links if link.order), links[0] if links else None)
    case.priors = standing(known, Priors, lambda priors: priors.origin)
    case.loans = standing(known, Loan, lambda loan: loan.origin)
    case.referrals = open_referrals(known)
    seen = {(one.origin, id_) for one in _of(known, Acknowledgement) for id_ in one.referrals}
    case.undelivered_referrals = [one.site for one in case.referrals if one.site not in facts.holders]
    case.unseen_referrals = [one.site for one in case.referrals if (one.site, one.id) not in seen]


def _hashed(parts: Iterable[str]) -> str:
    return hashlib.sha256("\0".join(parts).encode(errors="replace")).hexdigest()[:20]
