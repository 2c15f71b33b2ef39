"""The search parameters of each resource, as tests on the index's directory."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from functools import partial
from typing import NamedTuple
from urllib.parse import unquote

from edgenode.index import directory
from edgenode.index.directory import Shelf, Test
from edgenode.model import typed
from edgenode.model.errors import BadCall
from edgenode.web.fhir.resources import GENDERS, ISSUER_SYSTEM, ORDER_STATUSES, UID_SYSTEM

MAX_VALUES = 100
_MOMENT = re.compile(
    r"(eq|ne|ge|gt|le|lt|sa|eb)?([0-9]{4}(?:-[0-9]{2}){0,2})(T[0-9:.]{5,20}(?:Z|[+ -][0-9:]{5})?)?"
)


class Parameter(NamedTuple):
    type: str
    tests: Callable[[str], list[Test]]
    """For one value, still escaped. An entry must pass one of them."""


def _plain(value: str) -> str:
    return re.sub(r"\\([\\,|$])", r"\1", value)


def _split(value: str, sign: str) -> list[str]:
    """Splits at a sign that has no backslash before it."""
    parts = [""]
    for piece in re.findall(r"\\.|.", value, re.DOTALL):
        parts[-1:] = [parts[-1], ""] if piece == sign else [parts[-1] + piece]
    return parts


def _token(value: str) -> tuple[str, str]:
    *system, code = map(_plain, _split(value, "|"))
    return "|".join(system), code


def _equal(test: str, value: str) -> list[Test]:
    """A reference may be an id, `Patient/id` or a whole address."""
    return [(test, _plain(value).rpartition("/")[2])]


def _words(test: str, value: str) -> list[Test]:
    words = directory.words_of(_plain(value))
    return [(test, words)] if words else []


def _coded(test: str, codes: dict[str, str], value: str) -> list[Test]:
    return [(test, ours) for ours, theirs in codes.items() if theirs == _token(value)[1]]


def _patient_id(value: str) -> list[Test]:
    system, code = _token(value)
    if system.startswith(ISSUER_SYSTEM):
        return [("patient_id_and_issuer", code, unquote(system.removeprefix(ISSUER_SYSTEM)))]
    return [] if system or not code else [("patient_id", code)]


def _number(value: str) -> list[Test]:
    system, code = _token(value)
    return [] if system else directory.numbered(code)


def _study_number(value: str) -> list[Test]:
    system, code = _token(value)
    return _number(value) + [("uid", code.removeprefix("urn:oid:"))] * (system in ("", UID_SYSTEM))


def _order(value: str) -> list[Test]:
    return [("order", handle, handle) for _, handle in _equal("", value)]


def _report_status(value: str) -> list[Test]:
    return [
        ("amended", number)
        for number, status in enumerate(("final", "amended"))
        if status == _token(value)[1]
    ]


def _dated(test: str, value: str, *, has_time: bool = False) -> list[Test]:
    """A value stands for a period, such as a month. A time with no zone, like a date, is taken as UTC."""
    with suppress(ValueError, OverflowError):
        if found := _MOMENT.fullmatch(value):
            step, form = (
                (timedelta(seconds=1), "%Y-%m-%dT%H:%M:%SZ") if has_time else (timedelta(1), "%Y-%m-%d")
            )
            first, last = _period(found[2], found[3] if has_time else None)
            before, first_, last_, after = (f"{at:{form}}" for at in (first - step, first, last, last + step))
            earlier, later = ("0", before), (after, "A")
            spans = {
                "eq": [(first_, last_)],
                "ne": [earlier, later],
                "ge": [(first_, "A")],
                "le": [("0", last_)],
            }
            spans |= {"lt": [earlier], "eb": [earlier], "gt": [later], "sa": [later]}
            return [(test, *span) for span in spans[found[1] or "eq"]]
    raise BadCall("Give a date such as 2025-01-31, or ge2025-01 for that month and later.")


def _period(days: str, time: str | None) -> tuple[datetime, datetime]:
    if time:  # A plus sign that was not quoted arrives as a space.
        at = datetime.fromisoformat(days + time.replace(" ", "+"))
        at = at.astimezone(UTC) if at.tzinfo else at
        return at, at + timedelta(seconds=0 if re.match(r"T..:..:", time) else 59)
    digits = days.replace("-", "")
    first, last = (
        date.fromisoformat(one) for one in ((digits + "0101")[:8], typed.last_moment("DA", digits))
    )
    return datetime.fromisoformat(f"{first}T00:00:00"), datetime.fromisoformat(f"{last}T23:59:59")


_OF_A_STUDY = {
    "_id": Parameter("token", partial(_equal, "handle")),
    "identifier": Parameter("token", _number),
    **dict.fromkeys(("patient", "subject"), Parameter("reference", partial(_equal, "patient"))),
}
PARAMETERS: dict[str, dict[str, Parameter]] = {
    "Patient": {
        "_id": Parameter("token", partial(_equal, "patient")),
        "identifier": Parameter("token", _patient_id),
        **{name: Parameter("string", partial(_words, name)) for name in ("name", "family", "given")},
        "birthdate": Parameter("date", partial(_dated, "born")),
        "gender": Parameter("token", partial(_coded, "sex", GENDERS)),
    },
    "ServiceRequest": {
        **_OF_A_STUDY,
        "status": Parameter("token", partial(_coded, "order_state", ORDER_STATUSES)),
        "authored": Parameter("date", partial(_dated, "ordered", has_time=True)),
    },
    "ImagingStudy": {
        **_OF_A_STUDY,
        "identifier": Parameter("token", _study_number),
        "basedon": Parameter("reference", _order),
        "modality": Parameter("token", lambda value: [("modality", _token(value)[1])]),
        "started": Parameter("date", partial(_dated, "day")),
    },
    "DiagnosticReport": {
        **_OF_A_STUDY,
        "based-on": Parameter("reference", _order),
        "status": Parameter("token", _report_status),
        "date": Parameter("date", partial(_dated, "day")),
        "issued": Parameter("date", partial(_dated, "reported", has_time=True)),
    },
    "Endpoint": {},
}
SHELVES: dict[str, Shelf] = {
    "Patient": "patients",
    "ServiceRequest": "orders",
    "ImagingStudy": "images",
    "DiagnosticReport": "reports",
}


def groups_of(kind: str, query: Iterable[tuple[str, str]]) -> list[list[Test]]:
    """A group of tests for each parameter.

    An unknown one is refused, since to skip it would widen a search.
    """
    given = [(name, _split(text[:4000], ",")) for name, text in query if text]
    if sum(len(values) for _, values in given) > MAX_VALUES:
        raise BadCall("A search may have {limit} values.", limit=MAX_VALUES)
    return [
        [test for value in values for test in _parameter(kind, name).tests(value)] for name, values in given
    ]


def _parameter(kind: str, name: str) -> Parameter:
    chained = re.fullmatch(r"(?:patient|subject)(?::Patient)?(?:[.:](identifier)|\.(.+))?", name)
    if chained and "patient" in PARAMETERS[kind]:
        found = PARAMETERS["Patient"].get(chained[1] or chained[2] or "_id")
    else:
        found = PARAMETERS[kind].get(name)
    if not found:
        raise BadCall(
            "{kind} cannot be searched by {name}. See /fhir/metadata.", kind=kind, name=repr(name[:64])
        )
    return found
