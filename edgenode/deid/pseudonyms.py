"""Derives pseudonyms, date shifts and UIDs as keyed hashes, so that sites which share a key agree on them.

These derivations are a stored format: a change would split every patient of a running project in two.
"""

import hmac
import json
import re
from typing import NamedTuple

from pydicom.uid import UID_dictionary  # type: ignore[attr-defined]

KEY_BYTES = 32
MIN_SHIFT_DAYS = 365
MAX_SHIFT_DAYS = 3650
MIN_DELAY_DAYS = 7
MAX_DELAY_DAYS = 90

# What pydicom's dictionary lacks: public coding schemes, context groups, and the standard's newer UIDs.
_PUBLIC_UIDS = re.compile(
    r"2\.16\.840\.1\.113883\.(6\.\d{1,3}|3\.26\.1\.1)|1\.2\.840\.10008\.(6\.1\.\d{1,4}|5\.1\.4(\.\d{1,3}){3,6})"
)

# Who assigned the ID, and the ID.
Patient = tuple[str, str]


class Subject(NamedTuple):
    """One person, as a project's copies show them."""

    pseudonym: str
    shift_days: int


def subject_of(key: bytes, patient: Patient) -> Subject:
    return Subject(pseudonym(key, patient), shift_days(key, patient))


def delay_days(key: bytes, subject: Subject) -> int:
    """Returns how old a subject's scan must be before it is released.

    It is the same for all their scans. Fresh draws would average out, and give the date shift away.
    """
    return MIN_DELAY_DAYS + _number(key, "delay", subject.pseudonym) % (MAX_DELAY_DAYS - MIN_DELAY_DAYS + 1)


def patient_of(site: str, issuer: str, patient_id: str, study_uid: str, *, shared_ids: bool) -> Patient:
    """One ID at two clinics is two people, and studies without an ID are never taken for one person's."""
    if not patient_id:
        return "study", study_uid
    if shared_ids:
        return "shared", patient_id
    return (f"issuer:{issuer}" if issuer else f"site:{site}"), patient_id


def pseudonym(key: bytes, patient: Patient) -> str:
    """Returns the Patient ID of a subject's copies. It is digits only, so that it never spells a name."""
    return f"P{_number(key, 'patient', *patient) % 10**18:018d}"


def shift_days(key: bytes, patient: Patient) -> int:
    """Returns a subject's date shift, in whole days into the past, which keeps intervals and times of day."""
    return -MIN_SHIFT_DAYS - _number(key, "shift", *patient) % (MAX_SHIFT_DAYS - MIN_SHIFT_DAYS + 1)


def is_public_uid(uid: str) -> bool:
    return uid in UID_dictionary or _PUBLIC_UIDS.fullmatch(uid) is not None


def replace_uid(key: bytes, original: str, *, keep: bool = False) -> str:
    """A UID under 2.25, the root for UUIDs. With `keep`, only what is no UID at all is replaced."""
    if not original or is_public_uid(original) or (keep and re.fullmatch(r"[0-9.]{1,64}", original)):
        return original
    # The version and variant bits are those of a custom UUID.
    bits = _number(key, "uid", original) >> 128
    return f"2.25.{bits & ~(0xF << 76 | 0x3 << 62) | 0x8 << 76 | 0x2 << 62}"


def label(key: bytes, patient: Patient, text: str) -> str:
    """Returns a replacement for a label.

    Equal text gives an equal result for one patient, but not across patients.
    """
    return f"L{_number(key, 'label', *patient, text) % 10**12:012d}"


def _number(key: bytes, *parts: str) -> int:
    return int.from_bytes(hmac.digest(key, json.dumps(["edgenode-deid-1", *parts]).encode(), "sha256"))
