"""Rewrites a filter so that its plain Mango meaning is what its writer meant, or refuses it.

Mango compares values by their JSON type and spelling. So "2024-04-01" sorts before every DICOM date of
2024, and the number 1001 is unequal to every Patient ID. Each test is checked here against its field's type.
"""

import json
import re
from collections.abc import Callable
from typing import Any

from edgenode.model import typed
from edgenode.model.canonical import Json
from edgenode.model.errors import BadConfig

MOMENT_FIELDS = {"StudyDate": "DA", "PatientBirthDate": "DA", "StudyTime": "TM"}
ORDERINGS = ("$lt", "$lte", "$gt", "$gte")
EQUALITIES = ("$eq", "$ne", "$in", "$nin")

_LIST = "ModalitiesInStudy"
_CODE_FIELDS = ("Modality", _LIST, "PatientSex")
_ID_FIELDS = ("PatientID", "AccessionNumber", "StudyID", "StudyInstanceUID", "site", "BodyPartExamined")
_LIST_OPERATORS = ("$all", "$size", "$elemMatch", "$allMatch")
_EXAMPLES = {"DA": '"2024-04-01"', "TM": '"09:30"'}

Leaf = Callable[[str, str, Any, bool], Json]
"""Gets a field, an operator, its argument and whether the test is negated. Returns a selector."""


def rewrite(selector: Any, leaf: Leaf, negated: bool = False, field: str = "") -> Json:
    """A valid selector with each of its tests replaced by what `leaf` makes of it."""
    if not isinstance(selector, dict) or (field and not selector):
        # A bare list is told apart from {"$eq": [...]}, since its writer seldom means that very list.
        return leaf(field, "" if isinstance(selector, list) else "$eq", selector, negated)
    parts: list[Json] = []
    for key, argument in selector.items():
        if key in ("$and", "$or", "$nor"):
            parts.append({key: [rewrite(one, leaf, negated != (key == "$nor"), field) for one in argument]})
        elif key == "$not":
            parts.append({key: rewrite(argument, leaf, not negated, field)})
        elif key.startswith("$"):
            parts.append(leaf(field, key, argument, negated))
        else:
            parts.append(rewrite(argument, leaf, negated, f"{field}.{key}" if field else key))
    return _all_of(parts)


def unchanged(field: str, operator: str, argument: Any, negated: bool = False) -> Json:
    return {field: {operator or "$eq": argument}}


def respelt(selector: Json) -> Json:
    """The selector itself if it means what it seems to, and otherwise one that does. Raises `BadConfig`."""
    meant = rewrite(selector, meant_by)
    # As JSON, since to Python 0 equals false.
    return selector if json.dumps(meant) == json.dumps(rewrite(selector, unchanged)) else meant


def meant_by(field: str, operator: str, argument: Any, negated: bool) -> Json:
    """The `Leaf` that reads a test by its field's type."""
    if field == "physician" or operator == "$type" or re.fullmatch(rf"{_LIST}\.[0-9]+", field):
        return unchanged(field, operator, argument)
    if "." in field:
        name, _, inner = field.partition(".")
        raise BadConfig(
            '{field} has no part named {name}. An operator begins with $, as in {"$gte": ...}.',
            field=name,
            name=repr(inner),
        )
    if operator == "$exists":
        return _presence(field, bool(argument))
    if operator in ("", *EQUALITIES):
        return _equality(field, operator, argument, negated)
    if operator in ORDERINGS:
        return _ordering(field, operator, argument)
    if operator in _LIST_OPERATORS and field in ("Modality", _LIST):
        if operator == "$all":
            argument = [code for one in argument for code in _texts(_LIST, one)]
        return {_LIST: {operator: argument}}
    if operator in ("$regex", "$beginsWith") and field not in ("urgent", "age"):
        return _pattern(field, operator, argument)
    raise _unfit(field, operator)


def _all_of(parts: list[Json]) -> Json:
    """One selector for all of these, without `$and` where the keys allow."""
    merged: Json = {}
    for key, tests in (item for part in parts for item in part.items()):
        if key in merged and (key.startswith("$") or merged[key].keys() & tests.keys()):
            return {"$and": parts}
        merged[key] = merged[key] | tests if key in merged else tests
    return merged


def _presence(field: str, present: bool) -> Json:
    """Every field but `age` exists in every study, and is empty where the study has no value."""
    if field in ("urgent", "age"):
        return {field: {"$exists": present}}
    return {field: {"$ne" if present else "$eq": [] if field == _LIST else ""}}


def _equality(field: str, operator: str, argument: Any, negated: bool) -> Json:
    excludes, is_list = operator in ("$ne", "$nin"), isinstance(argument, list)
    if field == _LIST and is_list and operator == "":
        raise BadConfig(
            'ModalitiesInStudy takes {"$in": {codes}} for any of these, or {"$all": {codes}} for all.',
            codes=json.dumps(argument),
        )
    given = argument if is_list else [argument]
    values: list[Any]
    if field == "urgent":
        values = [typed.truth(one) for one in given]
        if None in values:
            raise BadConfig("urgent is true or false.")
    elif field in (*MOMENT_FIELDS, "PatientAge", "age"):
        periods = [_period(field, one) for one in given]
        values = [period[field]["$eq"] for period in periods if "$eq" in period.get(field, ())]
        if len(values) < len(periods):
            return {"$nor": periods} if excludes else periods[0] if len(periods) == 1 else {"$or": periods}
    else:
        values = list(dict.fromkeys(text for one in given for text in _texts(field, one)))
        if values == list(dict.fromkeys(given)):
            values = given
    if field == _LIST and is_list and operator in ("$eq", "$ne"):
        return {field: {operator: values}}
    # A CT study with a dose report has a modality other than CT, and would pass an exclusion of CT.
    if field == "Modality" and excludes != negated and set(values) - {"", *typed.ADDED_MODALITIES}:
        field = _LIST
    if len(values) == 1 and not is_list and field != _LIST:
        return {field: {"$ne" if excludes else "$eq": values[0]}}
    return {field: {"$nin" if excludes else "$in": values}}


def _texts(field: str, value: Any) -> list[str]:
    """The texts that one value of a text field stands for."""
    if value is None:
        return [""]
    if type(value) not in (str, int):
        raise BadConfig(
            "{field} is text, and {value} is not. Write its value in quotes.",
            field=field,
            value=_shown(value),
        )
    text = str(value).strip()
    if "*" in text:
        pattern = "^" + ".*".join(re.sub(r"([^\w ])", r"\\\1", part) for part in text.split("*")) + "$"
        raise BadConfig(
            "A filter has no wildcards. For {field}, write {test}.",
            field=field,
            test=json.dumps({"$regex": pattern}, ensure_ascii=False),
        )
    if field in _CODE_FIELDS:
        found = typed.codes(text.upper()) or [""]
        return [typed.sex(code) or code for code in found] if field == "PatientSex" else found
    # An ID may truly contain a comma, so the whole text stays among its parts.
    parts = re.split(r"[,;\\]", text) if field in _ID_FIELDS else []
    return [text, *(part.strip() for part in parts if part.strip())]


def _period(field: str, value: Any) -> Json:
    """A test for one date, time or age, which may stop early or be a range."""
    if value in (None, ""):
        return {field: {"$exists": False}} if field == "age" else {field: {"$eq": ""}}
    text = str(value).strip() if type(value) in (str, int) else ""
    for first, last in [(text, text), *typed.range_ends(text)]:
        try:
            ends = [_ordering(field, op, end) for op, end in (("$gte", first), ("$lte", last)) if end]
        except BadConfig:
            continue
        if not ends:
            break
        ((name, tests),) = _all_of(ends).items()
        low, high = tests.get("$gte"), tests.get("$lte", tests.get("$lt"))
        if low is not None and high is not None and low > high:
            raise BadConfig("In {field}, the range {value} ends before it begins.", field=field, value=text)
        return {name: {"$eq": low} if low == high else tests}
    raise _unreadable(field, value)


def _ordering(field: str, operator: str, argument: Any) -> Json:
    takes_end = operator in ("$lte", "$gt")
    if argument == "" and field not in ("age", "urgent", _LIST):
        return {field: {operator: ""}}
    if field in ("PatientAge", "age"):
        # In `age`, which is in years, only $gte and $lt are used: 17 lasts until the 18th birthday.
        bound = "$lt" if "l" in operator else "$gte"
        if field == "age" and type(argument) in (int, float) and not takes_end:
            return {"age": {bound: argument}}
        if type(argument) is float:
            return {"age": {bound: argument + (takes_end and argument.is_integer())}}
        if not (span := typed.age_span(str(argument))):
            raise _unreadable(field, argument)
        return {"age": {bound: int(span[takes_end]) if span[takes_end] % 1 == 0 else span[takes_end]}}
    if vr := MOMENT_FIELDS.get(field):
        text = str(argument).strip() if type(argument) in (str, int) else ""
        if vr == "DA" and re.fullmatch("(0000|9999|(19|20)[0-9]{2})(0000|9999)", text):
            return {field: {operator: text}}  # before or after every day of a year
        digits = (typed.moment_digits(vr, text) or "")[: 8 if vr == "DA" else 6]
        if not digits or (
            vr == "DA" and not "1800" <= digits[:4] <= "2200" and digits[:4] not in ("0001", "9999")
        ):
            raise _unreadable(field, argument)
        return {field: {operator: typed.last_moment(vr, digits) if takes_end else digits}}
    if not isinstance(argument, str) or field in ("urgent", _LIST):
        raise _unfit(field, f"{operator} {_shown(argument)}")
    return {field: {operator: argument}}


def _pattern(field: str, operator: str, argument: str) -> Json:
    if field == _LIST:
        return {field: {"$elemMatch": {operator: argument}}}
    if field in MOMENT_FIELDS and operator == "$beginsWith":
        return {field: {operator: re.sub("[-./:]", "", argument)}}
    if field in MOMENT_FIELDS and re.search("[-/]|(?<![?]):", re.sub(r"\[[^]]*\]", "", argument)):
        raise BadConfig("A $regex sees {field} as digits alone. Leave out the separators.", field=field)
    return {field: {operator: argument}}


def _unreadable(field: str, value: Any) -> BadConfig:
    return BadConfig(
        "{field} cannot be {value}. Write it like {example}.",
        field=field,
        value=_shown(value),
        example=_EXAMPLES.get(MOMENT_FIELDS.get(field, ""), '18, "6M"'),
    )


def _unfit(field: str, test: str) -> BadConfig:
    return BadConfig(
        "{field} cannot be tested with {test}. List the values that you want with $in.",
        field=field,
        test=test,
    )


def _shown(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)[:64]
