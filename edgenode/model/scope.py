"""Selectors over a study: what they can see, and how they match."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from edgenode.model import typed
from edgenode.model.canonical import Json
from edgenode.model.documents import site_of, uid_of
from edgenode.model.errors import BadConfig
from edgenode.model.names import fold, physician_key, physician_keys
from edgenode.model.scope_spelling import (
    EQUALITIES,
    MOMENT_FIELDS,
    ORDERINGS,
    meant_by,
    respelt,
    rewrite,
    unchanged,
)
from edgenode.model.selector import compile_checked, compile_selector, read_selector
from edgenode.model.study import STUDY_TAGS

SCOPE_FIELDS = (*STUDY_TAGS, "StudyInstanceUID", "ModalitiesInStudy", "physician", "site", "urgent", "age")

StudyTest = Callable[[Json], bool]
# Prefixes of the fields that `_strict` adds: one that is absent unless readable, and one without case.
_READABLE, _FOLDED = "readable ", "folded "


def facts_of(study: str, attributes: Mapping[str, str], modalities: Sequence[str], urgent: bool) -> Json:
    """What a selector sees of a study. An attribute with no value is the empty string."""
    facts: Json = {
        **{keyword: attributes.get(keyword, "") for keyword in STUDY_TAGS},
        "StudyInstanceUID": uid_of(study),
        "ModalitiesInStudy": list(modalities),
        "physician": sorted(physician_keys(attributes.get("ReferringPhysicianName", ""))),
        "site": site_of(study),
        "urgent": urgent,
    }
    for field, vr in MOMENT_FIELDS.items():
        facts[field] = typed.moment(vr, facts[field])[: 8 if vr == "DA" else 6] or facts[field]
    if (age := _age(facts)) is not None:
        facts["age"] = age
    return facts


def compile_scope(selector: Json) -> StudyTest:
    """A test of `facts_of` a study. `Modality` stands for any one of the study's modalities.

    A study must match the selector both as it is written and as it is meant. The two differ only for one that
    release 0.1.0 stored, which therefore never passes more than it did.
    """
    compile_selector(selector, SCOPE_FIELDS)  # checks the limits before anything walks it
    keyed = _with_physician_keys(selector)
    added: set[str] = set()
    strict = rewrite(rewrite(keyed, _meant_if_readable), partial(_strict, added))
    tests = compile_selector(keyed, SCOPE_FIELDS), compile_checked(strict)

    def matches(facts: Json) -> bool:
        facts = facts | _added_facts(facts, added)
        views = [facts | {"Modality": one} for one in facts["ModalitiesInStudy"] or [""]]
        return all(any(map(test, views)) for test in tests)

    return matches


def checked_scope(selector: Json) -> Json:
    """A selector that someone typed, spelt so that it means what they meant. Raises `BadConfig`."""
    compile_scope(selector)
    meant = respelt(selector)
    compile_scope(meant)
    return meant


def read_scope(path: Path) -> Json:
    selector = read_selector(path)
    try:
        return checked_scope(selector)
    except BadConfig as error:
        raise BadConfig("{path}: {error}", path=path, error=error) from None


def _age(facts: Json) -> float | None:
    """The patient's age at the study, in years: as the device stated it, or else from the birth date."""
    if span := typed.age_span(facts["PatientAge"]):
        return span[0]
    born, day = typed.real_day(facts["PatientBirthDate"]), typed.real_day(facts["StudyDate"])
    return typed.age_on(born, day) if born and day and born <= day else None


def _meant_if_readable(field: str, operator: str, argument: Any, negated: bool) -> Json:
    try:
        return meant_by(field, operator, argument, negated)
    except BadConfig:
        return unchanged(field, operator, argument)


def _strict(added: set[str], field: str, operator: str, argument: Any, negated: bool) -> Json:
    """Makes a missing date fail every comparison, and an exclusion hold whatever the case and accents."""
    if field in MOMENT_FIELDS and operator in ORDERINGS and argument != "":
        field = _READABLE + field
    elif field in STUDY_TAGS and field != "Modality" and operator in EQUALITIES:
        field = _FOLDED + field
        argument = list(map(_folded, argument)) if isinstance(argument, list) else _folded(argument)
    added.add(field)
    return unchanged(field, operator, argument)


def _added_facts(facts: Json, fields: Iterable[str]) -> Json:
    added = {}
    for field in fields:
        name = field.partition(" ")[2]
        if field.startswith(_FOLDED):
            added[field] = _folded(facts[name])
        elif field.startswith(_READABLE) and _is_readable(name, facts[name]):
            added[field] = facts[name]
    return added


def _is_readable(field: str, text: str) -> bool:
    return bool(typed.real_day(text) if MOMENT_FIELDS[field] == "DA" else typed.moment("TM", text))


def _folded(value: Any) -> Any:
    return " ".join(re.split(r"[\s^,=]+", fold(value))).strip() if isinstance(value, str) else value


def physicians_named(selector: Any) -> set[str]:
    """The `physician_key` of each name that a selector asks for."""
    if isinstance(selector, list):
        return {key for part in selector for key in physicians_named(part)}
    if not isinstance(selector, dict):
        return set()
    named = physicians_named([selector.get("$and"), selector.get("$or")])
    if "physician" in selector:
        named.update(_physician_test(selector["physician"]).get("$in", ()))
    return named


def _with_physician_keys(selector: Any) -> Any:
    if isinstance(selector, list):
        return [_with_physician_keys(part) for part in selector]
    if not isinstance(selector, dict):
        return selector
    return {
        key: _physician_test(value) if key == "physician" else _with_physician_keys(value)
        for key, value in selector.items()
    }


def _physician_test(condition: Any) -> Json:
    match condition:
        case str(name) | {"$eq": str(name)} if isinstance(condition, str) or len(condition) == 1:
            return {"$in": _keys([name])}
        case {"$in": list()} | {"$nin": list()} if set(condition) <= {"$in", "$nin"}:
            return {operator: _keys(names) for operator, names in condition.items()}
    raise BadConfig('In a selector, `physician` takes a name, {"$in": [names]} or {"$nin": [names]}.')


def _keys(names: Iterable[Any]) -> list[str]:
    keys = [physician_key(name) if isinstance(name, str) else "" for name in names]
    if not all(keys):
        raise BadConfig("A physician's name is empty. Write it as Family^Given.")
    return keys
