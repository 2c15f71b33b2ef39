"""De-identifies one instance: triage, cleaning, the final check, then the bytes. Start reading here."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import BinaryIO, NamedTuple

from edgenode.deid import pseudonyms
from edgenode.deid.attributes import dates, identity_check
from edgenode.deid.attributes.cleaning import Cleaner, plan_for
from edgenode.deid.attributes.elements import Tree, Value, encode, read_tree, text_at, walk
from edgenode.deid.attributes.rules import BASIC_CODE, CLEAN_PIXELS_CODE, OPTION_CODES, tag_of
from edgenode.deid.pixels import ocr, triage, writer
from edgenode.deid.pixels.text_detection import has_lettering
from edgenode.deid.pixels.writer import Box
from edgenode.deid.profile import Profile
from edgenode.deid.withheld import Withheld
from edgenode.dicom import charsets, syntaxes
from edgenode.dicom.header import CHARACTER_SET, read_header
from edgenode.dicom.image import Image
from edgenode.dicom.render import is_inverted
from edgenode.dicom.scanner import Scanner
from edgenode.dicom.values import implied_vr
from edgenode.model.canonical import Json

METHOD = "edgenode, after DICOM PS3.15 Annex E"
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
    """Given, even if empty, once a person has approved the rest of the pixels."""
    approved: bool = False
    """That person looked at this very object, not just at another from its device."""


class Copy(NamedTuple):
    tree: Tree
    syntax: str
    pieces: Iterator[bytes]
    """The data set. Its pixel data is searched on the way, so this too can raise `Withheld`."""


def deidentify(source: Source, recipe: Recipe) -> Copy:
    """Raises `Withheld`, or `BadDicom` for pixels that cannot be read."""
    _triage(source, recipe)
    tree, identity = clean(source, recipe)
    syntax, pixel_data = source.native_syntax, iter(tuple[bytes]())
    if image := source.image:
        # A scan has too many slices to read each one.
        if recipe.mask is not None or not triage.is_volume(source.tree):
            _read_pixels(image, recipe.mask or (), identity)
        syntax, changes, pixel_data = writer.write(image, source.tree, recipe.mask or (), syntax)
        tree |= changes
    encoding = syntaxes.IMPLICIT_LITTLE if syntax == syntaxes.IMPLICIT else syntaxes.EXPLICIT_LITTLE
    return Copy(tree, syntax, chain([encode(tree, encoding)], _searched(pixel_data, identity)))


def clean(source: Source, recipe: Recipe) -> tuple[Tree, identity_check.Identity]:
    """The attributes of the copy, which have passed the final check, and what they were searched for."""
    plan, original = plan_for(recipe.profile), source.tree
    changed = {tag_of(keyword): text for keyword, text in recipe.corrections.items()}
    corrected = original | {tag: Value(implied_vr(tag, "", False), text) for tag, text in changed.items()}
    identity = identity_check.identity_of(
        [corrected, {tag: original[tag] for tag in changed.keys() & original.keys()}],
        plan.keeps,
        "" if plan.keeps(_INSTITUTION) else recipe.site,
    )
    patient = recipe.patient or pseudonyms.patient_of(
        recipe.site,
        *(text_at(corrected, tag) for tag in (_ISSUER, _ID, _STUDY_UID)),
        shared_ids=recipe.profile.shared_patient_ids,
    )
    age = dates.age_at(text_at(corrected, _BIRTH_DATE), text_at(corrected, _STUDY_DATE))
    if age and plan.keeps(_AGE) and (_BIRTH_DATE in changed or not text_at(corrected, _AGE)):
        corrected[_AGE] = Value("AS", age)

    tree = Cleaner(plan, recipe.key, patient, pseudonyms.shift_days(recipe.key, patient), identity).item(
        corrected
    )
    if recipe.approved and identity_check.DOCUMENT in original:
        tree[identity_check.DOCUMENT] = original[identity_check.DOCUMENT]
    identity_check.check(tree, identity, original_uids="uids" in plan.options)

    pseudonym = pseudonyms.pseudonym(recipe.key, patient)
    tree |= {_NAME: Value("PN", f"{pseudonym}^"), _ID: Value("LO", pseudonym)}
    tree |= _method(
        recipe, reviewed=recipe.mask is not None and (_ROWS in tree or identity_check.DOCUMENT in tree)
    )
    if not all(value.text.isascii() for _, value, _ in walk(tree)):
        tree[CHARACTER_SET] = Value("CS", charsets.UTF8)
    return tree, identity


def frames_to_read(image: Image) -> list[int]:
    """Reading takes about a second a frame, and the text on a cine stands still."""
    return sorted({0, image.layout.frames // 2, image.layout.frames - 1})


def _triage(source: Source, recipe: Recipe) -> None:
    if recipe.profile.exclude_heads and not recipe.approved and triage.may_show_head(source.tree):
        raise Withheld(triage.HEAD, reviewable=True)
    if recipe.mask is not None:
        return
    if reason := triage.review_reason(source.tree):
        raise Withheld(reason, reviewable=True)
    if (image := source.image) and not triage.is_computed(source.tree):
        inverted = is_inverted(image.header)
        if any(has_lettering(image.pixels(n), inverted=inverted) for n in range(image.layout.frames)):
            raise Withheld(triage.TEXT, reviewable=True)


def _read_pixels(image: Image, mask: Sequence[Box], identity: identity_check.Identity) -> None:
    """The gate for pixels: a mask made on one screen of a device may miss the name on another."""
    for index in frames_to_read(image) if ocr.available() else ():
        if any(identity.in_text(found.text) for found in ocr.read(writer.picture(image, index, mask))):
            raise Withheld(triage.READABLE, reviewable=True)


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
