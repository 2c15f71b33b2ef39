"""De-identifies one instance: triage, cleaning, the final check, then the bytes. Start reading here."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import BinaryIO, NamedTuple

from edgenode.deid import pseudonyms
from edgenode.deid.attributes import dates, identity_check
from edgenode.deid.attributes.cleaning import DUMMY, Cleaner, plan_for
from edgenode.deid.attributes.elements import Tree, Value, encode, read_tree, text_at, walk
from edgenode.deid.attributes.rules import BASIC_CODE, CLEAN_PIXELS_CODE, OPTION_CODES, tag_of, tags
from edgenode.deid.pixels import heads, masking, models, triage, writer
from edgenode.deid.pixels.writer import Box
from edgenode.deid.profile import Profile
from edgenode.deid.withheld import Withheld
from edgenode.dicom import charsets, syntaxes
from edgenode.dicom.header import CHARACTER_SET, read_header
from edgenode.dicom.image import Image
from edgenode.dicom.scanner import Scanner
from edgenode.dicom.values import implied_vr
from edgenode.model.canonical import Json

METHOD = "edgenode, after DICOM PS3.15 Annex E"
ADDED = tags("PatientName PatientID DeidentificationMethod DeidentificationMethodCodeSequence")
"""The attributes that are written after the final check."""
_NAME, _ID, _ISSUER = tag_of("PatientName"), tag_of("PatientID"), tag_of("IssuerOfPatientID")
_AGE, _BIRTH_DATE = tag_of("PatientAge"), tag_of("PatientBirthDate")
_STUDY_UID, _STUDY_DATE = tag_of("StudyInstanceUID"), tag_of("StudyDate")
_INSTITUTION, _ROWS = tag_of("InstitutionName"), tag_of("Rows")
# The bytes of a name can lie across two pieces of the pixel data.
_OVERLAP = 128


class Source:
    """An identified instance, opened. Raises `BadDicom` if it cannot be read."""

    def __init__(self, stream: BinaryIO, syntax: str, header: Json | None = None, charset: str = "") -> None:
        """`stream` holds just the data set. `charset` is the sending device's default."""
        self._stream, self._syntax, self._header = stream, syntax, header
        self._scanner = Scanner(stream, syntax)
        self.tree, self._pixels = read_tree(self._scanner, charset)
        self.native_syntax = syntaxes.IMPLICIT if self._scanner.encoding.implicit else syntaxes.EXPLICIT

    @cached_property
    def image(self) -> Image | None:
        if not self._pixels:
            return None
        header = self._header or read_header(self._stream, self._syntax).json
        return Image(self._scanner, self._syntax, header, self._pixels)


@dataclass(frozen=True)
class Recipe:
    """All that a copy depends on, beside its source."""

    profile: Profile
    key: bytes = field(repr=False)
    site: str
    """Where the study began."""
    corrections: Mapping[str, str] = field(default_factory=dict)
    patient: pseudonyms.Patient | None = None
    """If the study says more about its patient than this instance may."""
    mask: Sequence[Box] | None = None
    """A person's masks, for this object or its device. Even an empty list waives the header's doubts."""
    approved: bool = False
    """That person looked at this very object, not just at another from its device."""
    subject: pseudonyms.Subject | None = None
    """The pseudonym and date shift, if they are not simply derived from `patient`."""
    trial_id: str = ""
    auto_mask: bool = False
    """Whether ultrasound, and radiographs that declare text, may be masked with no person looking."""
    markers: frozenset[str] = frozenset()
    """The project's own harmless texts."""
    found: Sequence[Box] | None = None
    """The masks that an earlier search of the same pixels gave, so that it need not be repeated."""


class Copy(NamedTuple):
    tree: Tree
    syntax: str
    found: list[Box]
    """The masks that were placed automatically."""
    pieces: Iterator[bytes]
    """The data set. Its pixel data is searched on the way, so this too can raise `Withheld`."""


def deidentify(source: Source, recipe: Recipe) -> Copy:
    """Makes a copy. Raises `Withheld`, or `BadDicom` for pixels that cannot be read."""
    if recipe.profile.exclude_heads and not recipe.approved and may_show_head(source):
        raise Withheld(triage.HEAD, reviewable=True)
    if recipe.mask is None and (reason := triage.review_reason(source.tree, auto_mask=recipe.auto_mask)):
        raise Withheld(reason, reviewable=True)
    tree, identity = clean(source, recipe)
    syntax, pixel_data, found = source.native_syntax, iter(tuple[bytes]()), []
    if image := source.image:
        found = unsafe_text(source, recipe, identity) if recipe.found is None else list(recipe.found)
        syntax, changes, pixel_data = writer.write(image, source.tree, [*(recipe.mask or ()), *found], syntax)
        tree |= changes
    if found or (source.image and triage.review_reason(source.tree)):
        tree |= _method(recipe, reviewed=True)
    encoding = syntaxes.IMPLICIT_LITTLE if syntax == syntaxes.IMPLICIT else syntaxes.EXPLICIT_LITTLE
    return Copy(tree, syntax, found, chain([encode(tree, encoding)], _searched(pixel_data, identity)))


def may_show_head(source: Source) -> bool:
    """Judges one object of a scan by its words, its length and its pixels."""
    tree = source.tree
    if not triage.is_volume(tree):
        return False
    if heads.by_words(tree):
        return True
    image = source.image
    return bool(image and (heads.by_length(tree, [image.header]) or heads.by_pixels(tree, image)))


def unsafe_text(source: Source, recipe: Recipe, identity: identity_check.Identity) -> list[Box]:
    """Returns the masks that the pixels need beside a person's. Raises `Withheld` if that is in doubt."""
    image, given = source.image, recipe.mask or ()
    if not image or triage.is_computed(source.tree) or not masking.can_show_text(image):
        return []
    if recipe.approved:
        if models.available() and masking.shows_identity(image, given, identity):
            raise Withheld(triage.READABLE, reviewable=True)
        return []
    if not models.available():
        raise Withheld(triage.NO_OCR, reviewable=True)
    findings = masking.search(image, source.tree, given, identity, recipe.markers)
    if findings.doubts:
        raise Withheld(triage.TEXT, reviewable=True)
    # The header says that there is text, so finding none means that it was missed.
    if recipe.mask is None and not findings.masks and triage.declares_text(source.tree):
        raise Withheld(triage.MARKED, reviewable=True)
    return findings.masks


def identity_in(source: Source, recipe: Recipe) -> tuple[Tree, identity_check.Identity]:
    """Returns the source's attributes with its corrections, and what identifies it before and after them."""
    plan, original = plan_for(recipe.profile), source.tree
    changed = tree_of(recipe.corrections)
    corrected, replaced = original | changed, {tag: original[tag] for tag in changed.keys() & original.keys()}
    site = "" if plan.keeps(_INSTITUTION) else recipe.site
    return corrected, identity_check.identity_of([corrected, replaced], plan.keeps, site)


def tree_of(attributes: Mapping[str, str]) -> Tree:
    """Turns text by keyword into a tree."""
    texts = {tag_of(keyword): text for keyword, text in attributes.items()}
    return {tag: Value(implied_vr(tag, "", False), text) for tag, text in texts.items()}


def clean(source: Source, recipe: Recipe) -> tuple[Tree, identity_check.Identity]:
    """The attributes of the copy, which have passed the final check, and what they were searched for."""
    plan, original = plan_for(recipe.profile), source.tree
    corrected, identity = identity_in(source, recipe)
    patient = recipe.patient or pseudonyms.patient_of(
        recipe.site,
        *(text_at(corrected, tag) for tag in (_ISSUER, _ID, _STUDY_UID)),
        shared_ids=recipe.profile.shared_patient_ids,
    )
    age = dates.age_at(text_at(corrected, _BIRTH_DATE), text_at(corrected, _STUDY_DATE))
    if (
        age
        and plan.keeps(_AGE)
        and ("PatientBirthDate" in recipe.corrections or not text_at(corrected, _AGE))
    ):
        corrected[_AGE] = Value("AS", age)

    subject = recipe.subject or pseudonyms.subject_of(recipe.key, patient)
    tree = Cleaner(plan, recipe.key, patient, subject.shift_days, identity).item(corrected)
    if recipe.trial_id:
        tree |= _trial_subject(recipe.trial_id)
    if recipe.approved and identity_check.DOCUMENT in original:
        tree[identity_check.DOCUMENT] = original[identity_check.DOCUMENT]
    identity_check.check(tree, identity, original_uids="uids" in plan.options)

    tree |= {_NAME: Value("PN", f"{subject.pseudonym}^"), _ID: Value("LO", subject.pseudonym)}
    tree |= _method(
        recipe, reviewed=recipe.mask is not None and (_ROWS in tree or identity_check.DOCUMENT in tree)
    )
    if not all(value.text.isascii() for _, value, _ in walk(tree)):
        tree[CHARACTER_SET] = Value("CS", charsets.UTF8)
    return tree, identity


def _trial_subject(trial_id: str) -> Tree:
    """Returns the Clinical Trial Subject module, with only the subject's ID in it."""
    empty = ("ClinicalTrialProtocolName", "ClinicalTrialSiteID", "ClinicalTrialSiteName")
    required = ("ClinicalTrialSponsorName", "ClinicalTrialProtocolID")
    return tree_of(
        dict.fromkeys(empty, "") | dict.fromkeys(required, DUMMY) | {"ClinicalTrialSubjectID": trial_id}
    )


def _searched(pieces: Iterator[bytes], identity: identity_check.Identity) -> Iterator[bytes]:
    tail = b""
    for piece in pieces:
        if identity.in_bytes(piece) or identity.in_bytes(tail + piece[:_OVERLAP]):
            raise Withheld("A name, ID or UID of the source is left in {keyword}", keyword="PixelData")
        tail = (tail + piece[-_OVERLAP:])[-_OVERLAP:]
        yield piece


def _method(recipe: Recipe, *, reviewed: bool) -> Tree:
    options = recipe.profile.options
    codes = [BASIC_CODE, CLEAN_PIXELS_CODE] if reviewed else [BASIC_CODE]
    codes += sorted(OPTION_CODES[option] for option in options)
    items = tuple(
        {
            identity_check.CODE_VALUE: Value("SH", value),
            identity_check.CODE_SCHEME: Value("SH", "DCM"),
            identity_check.CODE_MEANING: Value("LO", meaning),
        }
        for value, meaning in codes
    )
    notes = [METHOD, "Some attributes kept by local choice"] if recipe.profile.keep else [METHOD]
    times = (
        "UNMODIFIED" if "full-dates" in options else "MODIFIED" if "modified-dates" in options else "REMOVED"
    )
    record = {
        "PatientIdentityRemoved": Value("CS", "YES"),
        "DeidentificationMethod": Value("LO", "\\".join(notes)),
        "DeidentificationMethodCodeSequence": Value("SQ", items=items),
        "LongitudinalTemporalInformationModified": Value("CS", times),
    }
    if reviewed:
        record["BurnedInAnnotation"] = Value("CS", "NO")
    return {tag_of(keyword): value for keyword, value in record.items()}
