"""Selectors over a study: what they can see, and how they match."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from edgenode.model.canonical import Json
from edgenode.model.documents import site_of, uid_of
from edgenode.model.errors import BadConfig
from edgenode.model.names import physician_key, physician_keys
from edgenode.model.selector import compile_selector, read_selector
from edgenode.model.study import STUDY_TAGS

SCOPE_FIELDS = (*STUDY_TAGS, "StudyInstanceUID", "ModalitiesInStudy", "physician", "site", "urgent")

StudyTest = Callable[[Json], bool]


def facts_of(study: str, attributes: Mapping[str, str], modalities: Sequence[str], urgent: bool) -> Json:
    """What a selector sees of a study. An attribute with no value is the empty string."""
    return {
        **{keyword: attributes.get(keyword, "") for keyword in STUDY_TAGS},
        "StudyInstanceUID": uid_of(study),
        "ModalitiesInStudy": list(modalities),
        "physician": sorted(physician_keys(attributes.get("ReferringPhysicianName", ""))),
        "site": site_of(study),
        "urgent": urgent,
    }


def compile_scope(selector: Json) -> StudyTest:
    """A test of `facts_of` a study. `Modality` stands for any one of the study's modalities."""
    compile_selector(selector, SCOPE_FIELDS)  # checks the limits before anything walks it
    test = compile_selector(_with_physician_keys(selector), SCOPE_FIELDS)
    return lambda facts: any(test({**facts, "Modality": one}) for one in facts["ModalitiesInStudy"] or [""])


def read_scope(path: Path) -> Json:
    selector = read_selector(path)
    try:
        compile_scope(selector)
    except BadConfig as error:
        raise BadConfig("{path}: {error}", path=path, error=error) from None
    return selector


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
