"""Mango selectors, evaluated as CouchDB evaluates them.

CouchDB pushes negation down to the fields, so a missing field fails every test except `"$exists": false`,
even under `$not`. Two things that it accepts are refused here: an empty `$or` or `$nor`, which would match
everything, and regular expressions that need backtracking.
"""

import json
import math
import operator
import re
import unicodedata
from collections.abc import Callable, Collection
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import re2

from edgenode.model.canonical import Json
from edgenode.model.errors import BadConfig
from edgenode.model.message import Message, message
from edgenode.model.names import fold
from edgenode.model.text import read_text

MAX_SELECTOR_VALUES = 10_000
MAX_SELECTOR_DEPTH = 32
MAX_TEXT_CHARS = 1_000
MAX_PATTERNS = 100

_Test = Callable[[Any], bool]
_MISSING = object()
_BAD_PATH = object()

_TYPES = {"null": type(None), "boolean": bool, "number": float, "string": str, "array": list, "object": dict}
_RANK = {kind: rank for rank, kind in enumerate(_TYPES.values())}
# The Unicode collation puts punctuation before digits, in this order.
_PUNCTUATION = {ord(char): rank for rank, char in enumerate(" _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$", 1)}
_COMPARISONS = {
    "$eq": operator.eq,
    "$ne": operator.ne,
    "$lt": operator.lt,
    "$lte": operator.le,
    "$gt": operator.gt,
    "$gte": operator.ge,
}


def compile_selector(selector: Json, fields: Collection[str] | None = None) -> Callable[[Json], bool]:
    """A test of documents. With `fields`, any other top-level field is refused as a likely misspelling."""
    if not isinstance(selector, dict):
        raise BadConfig('A selector must be a JSON object, such as {"Modality": "CT"}.')
    _check_limits(selector)
    return _compile(selector, (), False, fields)


def compile_checked(selector: Json) -> Callable[[Json], bool]:
    """Like `compile_selector`, for a selector that was derived from a checked one and may be larger."""
    return _compile(selector, (), False, None)


def read_selector(path: Path) -> Json:
    """The selector in a file, bare or as the `selector` of a CouchDB query or replication document."""
    try:
        selector = json.loads(read_text(path), object_pairs_hook=_without_repeats)
        if isinstance(selector, dict) and isinstance(selector.get("selector"), dict):
            selector = selector["selector"]
        compile_selector(selector)
    except json.JSONDecodeError as error:
        raise BadConfig(
            "{path}, line {lineno}: {msg}. A selector is written in JSON.",
            path=path,
            lineno=error.lineno,
            msg=error.msg,
        ) from None
    except (RecursionError, ValueError):
        raise BadConfig(
            "{path} is nested too deeply, or holds an endless number. Simplify it.", path=path
        ) from None
    except BadConfig as error:
        if str(path) in str(error):
            raise
        raise BadConfig("{path}: {error}", path=path, error=error) from None
    return dict(selector)


def _without_repeats(pairs: list[tuple[str, Any]]) -> Json:
    # JSON parsers keep the last of two equal keys, which would silently widen a scope.
    result: Json = {}
    for key, value in pairs:
        if key in result:
            raise BadConfig(
                "{key} stands twice in one object. Combine the two with $and or $or.", key=repr(key)
            )
        result[key] = value
    return result


def _check_limits(selector: Json) -> None:
    pending: list[tuple[Any, int]] = [(selector, 1)]
    values = patterns = 0
    while pending:
        value, depth = pending.pop()
        values += 1
        if isinstance(value, dict):
            patterns += "$regex" in value
            value = [*value, *value.values()]
        if isinstance(value, list):
            pending.extend((item, depth + 1) for item in value[:MAX_SELECTOR_VALUES])
        elif isinstance(value, str) and (len(value) > MAX_TEXT_CHARS or re.search("[\ud800-\udfff]", value)):
            raise BadConfig(
                "A text in a selector must be valid Unicode of at most {limit} characters.",
                limit=MAX_TEXT_CHARS,
            )
        elif isinstance(value, float) and not math.isfinite(value):
            raise BadConfig("A number in a selector must be finite.")
        elif _kind(value) not in _RANK:  # TOML has dates and times
            raise BadConfig('A date or time in a selector is text, as DICOM writes it: "20240131".')
        if depth > MAX_SELECTOR_DEPTH or values > MAX_SELECTOR_VALUES or patterns > MAX_PATTERNS:
            raise BadConfig(
                "A selector may have {limit} levels, {limit2} keys and values, and {limit3} uses of $regex. "
                "Simplify it.",
                limit=MAX_SELECTOR_DEPTH,
                limit2=MAX_SELECTOR_VALUES,
                limit3=MAX_PATTERNS,
            )


def _compile(selector: Any, path: tuple[str, ...], negated: bool, fields: Collection[str] | None) -> _Test:
    if not isinstance(selector, dict) or (path and not selector):
        selector = {"$eq": selector}
    tests = [_clause(key, argument, path, negated, fields) for key, argument in selector.items()]
    return _combine(any if negated else all, tests)


def _combine(quantifier: Callable[[Any], bool], tests: list[_Test]) -> _Test:
    return tests[0] if len(tests) == 1 else lambda value: quantifier(test(value) for test in tests)


def _clause(
    key: str, argument: Any, path: tuple[str, ...], negated: bool, fields: Collection[str] | None
) -> _Test:
    if key in ("$and", "$or", "$nor"):
        _require(
            isinstance(argument, list) and (key == "$and" or argument), key, message("a list of conditions")
        )
        negated ^= key == "$nor"
        tests = [_compile(item, path, negated, fields) for item in argument]
        return _combine(all if (key == "$and") != negated else any, tests)
    if key == "$not":
        _require(isinstance(argument, dict), key, message("an object"))
        return _compile(argument, path, not negated, fields)
    if not key.startswith("$"):
        steps = [step.replace("\\", "") for step in re.split(r"(?<!\\)\.", key)]
        _require(all(steps), repr(key), message("a name on each side of a dot"))
        if not path and fields is not None and steps[0] not in fields:
            known = ", ".join(get_close_matches(steps[0], fields) or sorted(fields)[:40])
            raise BadConfig(
                "The selector names the unknown field {steps}. Did you mean: {known}?",
                steps=repr(steps[0]),
                known=known,
            )
        return _compile(argument, (*path, *steps), negated, fields)

    test = _operator(key, argument)
    if not path and fields is not None:
        raise BadConfig('{key} needs a field around it, as in {"Field": {"{key}": ...}}.', key=key)
    when_missing = key == "$exists" and argument == negated

    def check(document: Any) -> bool:
        value = _follow(document, path)
        if value is _MISSING:
            return bool(when_missing)
        return value is not _BAD_PATH and test(value) != negated

    return check


def _follow(value: Any, path: tuple[str, ...]) -> Any:
    for step in path:
        if isinstance(value, dict):
            value = value.get(step, _MISSING)
            if value is _MISSING:
                break
        elif isinstance(value, list | tuple) and step.isdecimal() and int(step) < len(value):
            value = value[int(step)]
        else:
            return _BAD_PATH
    return value


def _operator(name: str, argument: Any) -> _Test:
    if name in _COMPARISONS:
        compare, wanted = _COMPARISONS[name], _collated(argument)
        return lambda value: bool(compare(_collated(value), wanted))
    match name:
        case "$in" | "$nin":
            _require(isinstance(argument, list), name, message("a list"))
            options, inside = {_collated(item) for item in argument}, name == "$in"
            return lambda value: (
                inside
                == any(_collated(item) in options for item in (value if _kind(value) is list else [value]))
            )
        case "$all":
            _require(isinstance(argument, list), name, message("a list"))
            needed = {_collated(item) for item in argument}
            return lambda value: (
                _kind(value) is list
                and bool(needed)
                and (needed <= set(map(_collated, value)) or needed == {_collated(value)})
            )
        case "$elemMatch" | "$allMatch" | "$keyMapMatch":
            _require(isinstance(argument, dict), name, message("an object"))
            test = _compile(argument, (), False, None)
            kind, quantifier = dict if name == "$keyMapMatch" else list, all if name == "$allMatch" else any
            return lambda value: _kind(value) is kind and bool(value) and quantifier(map(test, value))
        case "$exists":
            _require(isinstance(argument, bool), name, message("true or false"))
            return lambda value: bool(argument)
        case "$type":
            _require(
                isinstance(argument, str) and argument in _TYPES,
                name,
                message("one of {choices}", choices=", ".join(_TYPES)),
            )
            return lambda value: _kind(value) is _TYPES[argument]
        case "$size":
            _require(type(argument) is int and argument >= 0, name, message("a whole number"))
            return lambda value: _kind(value) is list and len(value) == argument
        case "$mod":
            whole = isinstance(argument, list) and [type(item) for item in argument] == [int, int]
            _require(
                whole and argument[0], name, message("[divisor, remainder], both whole and the divisor not 0")
            )
            divisor, remainder = abs(argument[0]), argument[1]
            # The remainder takes the dividend's sign, as in Erlang.
            return lambda value: (
                type(value) is int and remainder == value % (divisor if value > 0 else -divisor)
            )
        case "$beginsWith":
            _require(isinstance(argument, str), name, message("a text"))
            return lambda value: isinstance(value, str) and value.startswith(argument)
        case "$regex":
            _require(isinstance(argument, str), name, message("a text"))
            return _pattern(argument)
    raise BadConfig(
        "{name} is not an operator of Mango selectors. Check its spelling, as in $in or $regex.", name=name
    )


def _pattern(source: str) -> _Test:
    # RE2 takes linear time whatever the pattern. CouchDB matches the bytes of UTF-8, hence Latin-1.
    options = re2.Options()
    options.encoding, options.log_errors, options.max_mem = re2.Options.Encoding.LATIN1, False, 1 << 18
    try:
        pattern = re2.compile(source.encode(), options)
    except re2.error as error:
        reason = error.args[0].decode(errors="replace")
        raise BadConfig(
            "The $regex cannot be used ({reason}). It may not look ahead or refer back: use $not and $and.",
            reason=reason,
        ) from None
    return lambda value: isinstance(value, str) and bool(pattern.search(value.encode(errors="replace")))


def _require(holds: object, name: str, what: Message) -> None:
    if not holds:
        raise BadConfig("In a selector, {name} takes {what}.", name=name, what=what)


def _kind(value: Any) -> type:
    kind = type(value)
    return float if kind is int else list if kind is tuple else kind


def _collated(value: Any) -> tuple[Any, ...]:
    """A sort key in CouchDB's order: by type, and text by letters, accents, then lower before upper case."""
    kind = _kind(value)
    if kind is str:
        value = unicodedata.normalize("NFD", value)
        value = (fold(value).translate(_PUNCTUATION), value.lower(), value.swapcase(), value)
    elif kind is list:
        value = tuple(map(_collated, value))
    elif kind is dict:
        value = tuple((_collated(key), _collated(item)) for key, item in value.items())
    return (_RANK[kind], 0 if value is None else value)
