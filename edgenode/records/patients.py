"""Reads the patient of a message, and turns ADT messages into corrections."""

import re
from collections.abc import Iterable, Mapping, Sequence

from edgenode.archive.local_node import LocalNode
from edgenode.clinical import corrections, orders
from edgenode.clinical.common import Actor
from edgenode.index.directory import Listed
from edgenode.index.studies import MIXED_PATIENTS
from edgenode.model import typed
from edgenode.model.errors import BadCall
from edgenode.model.message import N_, message
from edgenode.model.names import fold
from edgenode.records.messages import NULL, BadField, Segments

MAX_CHARS = 64
REASON = N_("Changed in the record system")
_OWN_NUMBERS = ("MR", "PI")


def patient_of(segments: Segments) -> dict[str, str]:
    """The attributes that a PID segment gives. One that it asks to delete is empty."""
    found = {"PatientID": identifier(segments, "PID-3", "PID-2")[0]}
    names = segments.repeats("PID-5")
    if name := person_name(next((one for one in names if one[6:7] == ["L"]), names[0] if names else [])):
        found["PatientName"] = name
    born, sex = segments.raw("PID-7"), segments.raw("PID-8")
    if born and not re.fullmatch(r"[0-9]{4}([0-9]{2})?", born):  # DICOM has no place for a year alone.
        day = born[:8] if born[:8].isdigit() else born[:10]
        found["PatientBirthDate"] = "" if born == NULL else checked("PID-7", "PatientBirthDate", day)
    if sex == NULL or typed.sex(sex):
        found["PatientSex"] = typed.sex(sex) or ""
    return found


def identifier(segments: Segments, *places: str) -> tuple[str, str]:
    """The patient's number in the record system, and who issued it."""
    given = [one for place in places for one in segments.repeats(place) if one[0] not in ("", NULL)]
    if not given:
        raise missing(places[0])
    chosen = next((one for one in given if "".join(one[4:5]) in _OWN_NUMBERS), given[0])
    return checked(places[0], "PatientID", chosen[0]), "".join(chosen[3:4])


def person_name(parts: Sequence[str]) -> str:
    """A name in DICOM's order. HL7 has the suffix before the prefix."""
    cleaned = (plain(re.sub(r"[=^]", " ", "" if part == NULL else part)) for part in [*parts, *[""] * 5][:5])
    family, given, middle, suffix, prefix = cleaned
    return "^".join((family, given, middle, prefix, suffix))[:MAX_CHARS].rstrip("^ ")


def plain(text: str) -> str:
    """Text on one line, without the signs that a DICOM value cannot hold."""
    return " ".join(re.sub(r"[\0-\x1f\x7f]", " ", text).replace("\\", "/").split())


def checked(place: str, keyword: str, value: str) -> str:
    try:
        return orders.checked_value(keyword, value)
    except BadCall as error:
        raise BadField(error.message, place) from None


def missing(place: str) -> BadField:
    return BadField(message("This field is empty, and the message cannot be used without it."), place)


def update(local: LocalNode, segments: Segments, by: Actor) -> None:
    """A08 and A31: gives this site's studies and orders of a patient their new details."""
    _correct(local, _entries(local, *identifier(segments, "PID-3", "PID-2")), patient_of(segments), by)


def merge(local: LocalNode, segments: Segments, by: Actor) -> None:
    """A40 and A47: moves all that is under the number in MRG-1 to the patient in PID."""
    pairs = [(identifier(one, "MRG-1", "MRG-4"), patient_of(one)) for one in segments.groups("PID")]
    if not pairs:
        raise missing("PID-3")
    for former, patient in pairs:
        _correct(local, _entries(local, *former), patient, by)


def _entries(local: LocalNode, patient_id: str, issuer: str) -> list[Listed]:
    """A study with another issuer, as from another hospital's disc, is about somebody else."""
    tests = [("patient_id_and_issuer", patient_id, one) for one in {local.name, issuer or local.name}]
    return local.archive.index.directory.find("all", tests, [("site", local.name)])


def _correct(local: LocalNode, entries: Iterable[Listed], patient: Mapping[str, str], by: Actor) -> None:
    changes = {one.study.key: (one, new) for one in entries if (new := _differences(local, one, patient))}
    plain_ones = {key: new for key, (one, new) in changes.items() if MIXED_PATIENTS not in one.study.flags}
    apply(local, plain_ones, by)
    if len(plain_ones) < len(changes):
        raise BadField(
            message(
                "Studies of this patient that have another patient's images too: {count}. Correct them "
                "first.",
                count=len(changes) - len(plain_ones),
            ),
            "PID-3",
        )


def apply(local: LocalNode, changes: Mapping[str, Mapping[str, str]], by: Actor) -> None:
    """Corrects studies by key. Those that already have these values are left alone."""
    news = {
        study.key: new
        for study in local.archive.index.studies.with_keys(list(changes))
        if (new := {k: v for k, v in changes[study.key].items() if study.attributes.get(k) != v})
    }
    if news:
        corrections.correct_each(local, news, by, REASON)


def _differences(local: LocalNode, entry: Listed, patient: Mapping[str, str]) -> dict[str, str]:
    """What differs by more than its spelling.

    A record system sends the patient again at every change of address, and a correction reopens a reported
    study. So there a blank is not filled in either.
    """
    is_reported = bool(local.archive.index.reports.times(entry.study))
    return {
        keyword: new
        for keyword, new in patient.items()
        if _spelling(keyword, old := entry.identity.get(keyword, "")) != _spelling(keyword, new)
        and (old or not is_reported)
    }


def _spelling(keyword: str, value: str) -> object:
    return fold(value).replace("^", " ").split() if keyword == "PatientName" else value
