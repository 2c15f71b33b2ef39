"""The final check of a copy: searches it for the names, IDs and UIDs of its source."""

import re
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import date
from itertools import chain

from pydicom.datadict import keyword_for_tag

from edgenode.deid.attributes import codes, dates, written_dates
from edgenode.deid.attributes.elements import Tree, text_at, walk
from edgenode.deid.attributes.rules import tag_of, tags
from edgenode.deid.attributes.words import vocabulary, words_of
from edgenode.deid.pseudonyms import is_public_uid
from edgenode.deid.withheld import Withheld
from edgenode.dicom.scanner import tag_text

CODE_VALUE, CODE_SCHEME, CODE_MEANING = 0x00080100, 0x00080102, 0x00080104
DOCUMENT = tag_of("EncapsulatedDocument")
MAX_INFLATED_BYTES = 64 << 20

_PATIENT_IDS = tags("PatientID OtherPatientIDs")
_IDS = _PATIENT_IDS | tags(
    """
    AccessionNumber StudyID AdmissionID PatientBirthDate PatientAddress PatientTelephoneNumbers
    MedicalRecordLocator InstitutionName InstitutionAddress DeviceSerialNumber
    """
)
# These name nobody: titles, particles, and what people type when they have no name to give.
_NOT_NAMES = frozenset(
    {"removed", "anonymous", "anonymized", "anon", "unknown", "none", "null", "name", "edgenode"}
    | {"dra", "prof", "mrs", "phd", "del", "los", "las", "dos", "das", "van", "von", "der"}
)
_LONG_NUMBER = re.compile(r"(?<![\d.,])\d{6,}")
_PDF_STREAM = re.compile(rb"stream\r?\n")


@dataclass(frozen=True)
class Identity:
    """The names, IDs and UIDs of one source object.

    Short values count only where chance would not produce them.
    """

    names: frozenset[str]
    """Single words of people's names."""
    phrases: frozenset[str]
    """IDs and whole names, as their words between spaces."""
    runs: frozenset[str]
    """Long IDs and whole names, as their words with nothing between them."""
    patient_ids: frozenset[str]
    uids: frozenset[str]
    raw: tuple[bytes, ...]
    days: frozenset[date]
    """The true dates in the header, any of which would give the date shift away."""

    def in_text(self, text: str, *, coded: bool = False) -> bool:
        """Whether the text holds any of them.

        In a `coded` string, a short or common word does not count: LIN is a term of the standard, even if the
        patient is Mr Lin.
        """
        words = words_of(text)
        named = self.names.intersection(words)
        if any(not coded or (len(word) > 4 and word not in vocabulary()) for word in named):
            return True
        spaced, joined = f" {' '.join(words)} ", "".join(words)
        if coded and joined in vocabulary():
            return False
        return (
            any(phrase in spaced for phrase in self.phrases)
            or any(run in joined for run in self.runs)
            or ("." in text and any(uid in text for uid in self.uids))
            or written_dates.in_text(text, self.days, short=not coded)
        )

    def in_number(self, text: str) -> bool:
        """Whether a number is an ID or a date. Its decimals do not count, since they can spell anything."""
        return any(
            f" {whole} " in self.phrases or written_dates.in_digits(whole, self.days)
            for whole in _LONG_NUMBER.findall(text)
        )

    def in_bytes(self, data: bytes) -> bool:
        return any(pattern in data for pattern in self.raw)


def identity_of(sources: Iterable[Tree], kept: Callable[[int], bool], site: str) -> Identity:
    """Collects the identity in these data sets, apart from the attributes that the profile has `kept`."""
    names, ids, patient_ids, uids = set[str](), {site}, set[str](), set[str]()
    retained: set[str] = set()
    days: set[date | None] = set()
    for tag, value, _ in chain.from_iterable(map(walk, sources)):
        if value.vr in ("DA", "DT") and not kept(tag):
            days.update(
                dates.read(text.strip()[: 8 if value.vr == "DT" else 10]) for text in value.text.split("\\")
            )
        if not value.text or not (value.vr in ("PN", "UI") or tag in _IDS):
            continue
        if kept(tag):
            retained.update(value.text.split("\\"))
            continue
        for text in map(str.strip, value.text.split("\\")):
            if value.vr == "PN":
                names.update(text.split("="))
            elif value.vr != "UI":
                ids.add(text)
            elif len(text) >= 12 and not is_public_uid(text):
                uids.add(text)
            if tag in _PATIENT_IDS and len(text) >= 6:
                patient_ids.add(text)
    uids -= retained
    spelt = [[word for word in words_of(name) if word not in _NOT_NAMES] for name in names]
    single = {word for name in spelt for word in name if len(word) >= (3 if word.isascii() else 2)}
    wholes = [order for name in spelt if len(name) > 1 for order in (name, name[:2], name[1::-1])]
    wholes += [words for words in map(words_of, ids) if not _NOT_NAMES.issuperset(words)]
    return Identity(
        names=frozenset(word for word in single if not word.isdigit() or len(word) > 3),
        phrases=frozenset(f" {' '.join(words)} " for words in wholes if len("".join(words)) >= 4),
        runs=frozenset(
            run for run in (*map("".join, wholes), *filter(_is_unspaced, single)) if _is_long(run)
        ),
        patient_ids=frozenset(patient_ids),
        uids=frozenset(uids),
        days=frozenset(filter(None, days)),
        raw=_byte_patterns(names | ids | uids),
    )


def _is_unspaced(word: str) -> bool:
    """Whether a word is in a script that puts no spaces around names: Chinese, Japanese, Korean or Thai."""
    return max(word) >= "\u0e00"


def _is_long(run: str) -> bool:
    return len(run) >= (2 if run and _is_unspaced(run) else 8)


def _byte_patterns(texts: set[str]) -> tuple[bytes, ...]:
    """Returns the values to search binary data for: those too long and varied to occur among pixels by
    chance.
    """
    patterns = {text.strip("^ ").encode("utf-8", "replace") for text in texts}
    return tuple(pattern for pattern in patterns if len(pattern) >= 9 and len(set(pattern)) >= 5)


def check(copy: Tree, identity: Identity, *, original_uids: bool) -> None:
    """Raises `Withheld` if anything in `copy` identifies its source."""
    for tag, (vr, text, data, _), item in walk(copy):
        if tag == DOCUMENT:
            found = any(identity.in_bytes(part) or _names(identity, part) for part in _readable(data))
        elif data:
            found = identity.in_bytes(data)
        elif not text or vr in ("DA", "DT", "TM", "AS") or _is_standard_meaning(tag, item):
            continue
        elif vr == "UI":
            found = not identity.uids.isdisjoint(text.split("\\")) or (
                original_uids and any(patient_id in text for patient_id in identity.patient_ids)
            )
        elif vr in ("DS", "IS"):
            found = identity.in_number(text)
        elif vr == "CS" or tag in (CODE_VALUE, CODE_SCHEME):
            found = any(identity.in_text(term, coded=True) for term in text.split("\\"))
        else:
            found = identity.in_text(text)
        if found:
            raise Withheld(
                "A name, ID or UID of the source is left in {keyword}",
                keyword=keyword_for_tag(tag) or tag_text(tag),
            )


def _is_standard_meaning(tag: int, item: Tree) -> bool:
    if tag != CODE_MEANING:
        return False
    meaning = text_at(item, tag)
    return meaning == codes.standard_meaning(text_at(item, CODE_SCHEME), text_at(item, CODE_VALUE), meaning)


def _names(identity: Identity, data: bytes) -> bool:
    """Whether the stretches of text in `data` hold the identity. Zero bytes are dropped, to cover UTF-16."""
    stretches = re.findall(rb"[\x20-\x7e\xc0-\xff]{12,}", data.replace(b"\0", b""))
    return identity.in_text(b"\n".join(stretches).decode("latin-1"), coded=True)


def _readable(document: bytes) -> Iterable[bytes]:
    """A document's bytes, and what its deflated PDF streams hold."""
    yield document
    remaining = MAX_INFLATED_BYTES
    for start in _PDF_STREAM.finditer(document):
        end = document.find(b"endstream", start.end())
        try:
            inflated = zlib.decompressobj().decompress(memoryview(document)[start.end() : end], remaining)
        except zlib.error:
            continue
        remaining -= len(inflated)
        if remaining <= 0:
            raise Withheld("The document is too large to search")
        yield inflated
