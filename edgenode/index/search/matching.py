"""Decides whether a data set matches: the keys of PS3.4 C.2.2.2, and the terms of a search.

This alone says what matches. The index only narrows down the data sets that it is asked about.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from edgenode.index.search import value_matching, values
from edgenode.index.search.keys import NO_NAMES, Key, Path, PrivateNames, is_private, parse_path
from edgenode.index.search.value_matching import EVERYTHING, NOTHING, Comparison
from edgenode.model import typed
from edgenode.model.canonical import Json
from edgenode.model.errors import BadCall
from edgenode.model.message import message

MAX_KEYS = 500
MAX_CONDITIONS = 50
MAX_VALUE_CHARS = 1_024
MAX_UID_LIST_CHARS = 650_000
EMPTY = '""'
"""The value that asks for an attribute to be empty."""

# Query/Retrieve Level, Specific Character Set, Retrieve AE Title, Retrieve URL, Timezone Offset From UTC.
_NEVER_MATCHED = frozenset({"00080052", "00080005", "00080054", "00081190", "00080201"})
_EXAMPLES = {
    "DA": message("a date or a range, such as 20240315 or 20240101-20240630"),
    "TM": message("a time or a range, such as 0930 or 0800-1200"),
    "DT": message("a date and time or a range, such as 20240315093000 or 20240101-20240630"),
}

Test = Callable[[Json], bool]


@dataclass(frozen=True)
class Condition:
    """One test of an attribute. `loose` marks a search term: see `value_matching.equal`."""

    path: Path
    operator: str
    wanted: str
    loose: bool = False
    _comparisons: dict[str, Comparison | None] = field(default_factory=dict, compare=False)

    def __post_init__(self) -> None:
        key = self.path[-1]
        is_uid_list = key.vr == "UI" and "*" not in self.wanted and "?" not in self.wanted
        limit = MAX_UID_LIST_CHARS if is_uid_list else MAX_VALUE_CHARS
        if len(self.wanted) > limit or self.wanted.encode(errors="replace").decode() != self.wanted:
            raise BadCall(
                "The value for {name} must be valid text of at most {limit} characters.",
                name=key.name,
                limit=limit,
            )
        if key.vr == "SQ" and self.wanted not in ("*", EMPTY):
            raise BadCall("{name} is a sequence. Name an attribute inside it, after a dot.", name=key.name)
        if self._compare(key.vr) is None:
            raise BadCall(
                "{name} takes {what}.", name=key.name, what=_EXAMPLES.get(key.vr, message("a number"))
            )

    @property
    def needs_a_value(self) -> bool:
        return (self.wanted == EMPTY) == (self.operator == "!=")

    def comparison(self, vr: str) -> Comparison:
        """The comparison for values stored with this VR. For `!=` it is that of `=`."""
        if vr not in self._comparisons:
            self._comparisons[vr] = self._compare(vr)
        return self._comparisons[vr] or NOTHING

    def accepts(self, attributes: Sequence[Json]) -> bool:
        """Whether any value of these matches; for `!=`, whether there are values and none does."""
        present = False
        for attribute in attributes:
            vr, found = values.values(attribute, self.path[-1].vr)
            present = present or bool(found) or "BulkDataURI" in attribute or "InlineBinary" in attribute
            if self.wanted != EMPTY and any(map(self.comparison(vr).accepts, found)):
                return self.operator != "!="
        if self.wanted in (EMPTY, "*"):
            return present == ((self.wanted == "*") != (self.operator == "!="))
        return present and self.operator == "!="

    def _compare(self, vr: str) -> Comparison | None:
        if self.wanted in ("*", EMPTY):
            return Comparison(lambda value: True, [EVERYTHING])
        if vr == "SQ":
            return None
        private = is_private(self.path[-1].tag)
        if self.operator in ("=", "!="):
            return value_matching.equal(vr, self.wanted, private, self.loose)
        return value_matching.ordered(vr, self.operator, self.wanted, private)


def compile_match(match: Mapping[str, str], private: PrivateNames = NO_NAMES) -> Test:
    """A test of DICOM JSON against the keys of a C-FIND identifier or a QIDO-RS query."""
    return all_of(conditions_of(match, private))


def conditions_of(match: Mapping[str, str], private: PrivateNames = NO_NAMES) -> list[Condition]:
    """The keys that restrict anything."""
    if len(match) > MAX_KEYS:
        raise BadCall("A query may have {limit} keys. Ask for fewer.", limit=MAX_KEYS)
    conditions = []
    for name, text in match.items():
        path, wanted = parse_path(name, private), text.strip(" \0")
        universal = not wanted.strip("*^=" if path[-1].vr == "PN" else "*")
        universal |= wanted == "-" and path[-1].vr in typed.MOMENT_VRS
        if not universal and path[-1].tag not in _NEVER_MATCHED and not path[-1].tag.endswith("0000"):
            conditions.append(Condition(path, "=", wanted))
    if len(conditions) > MAX_CONDITIONS:
        raise BadCall("A query may restrict {limit} attributes. Restrict fewer.", limit=MAX_CONDITIONS)
    return conditions


def all_of(conditions: Sequence[Condition], depth: int = 0) -> Test:
    """Combines conditions into one test.

    Query keys under one sequence must all match in the same item. Search terms are independent.
    """
    tests: list[Test] = []
    inside: dict[Key, list[Condition]] = {}
    for condition in conditions:
        if condition.loose or len(condition.path) == depth + 1:
            tests.append(_on_values(condition, depth))
        else:
            inside.setdefault(condition.path[depth], []).append(condition)
    tests += [_on_items(key, all_of(inner, depth + 1)) for key, inner in inside.items()]
    return tests[0] if len(tests) == 1 else lambda item: all(test(item) for test in tests)


def attributes_at(item: Json, path: Path, anywhere: bool) -> list[Json]:
    """The attributes at the end of a path.

    With `anywhere`, a path may start at any depth, unless it has a value at the top: an instance's own Series
    Instance UID hides those of the series that it refers to.
    """
    items = [item]
    if anywhere and len(item.get(path[0].tag_in(item), ())) < 2:
        items = list(_items_within(item))
    for key in path[:-1]:
        items = [inner for outer in items for inner in items_of(outer, key)]
    return [found for inner in items if (found := inner.get(path[-1].tag_in(inner)))]


def items_of(item: Json, key: Key) -> list[Json]:
    attribute = item.get(key.tag_in(item))
    return attribute.get("Value", []) if attribute and attribute["vr"] == "SQ" else []


def _items_within(item: Json) -> Iterator[Json]:
    """Every item of every sequence in a data set, in the order in which they are written."""
    for attribute in item.values():
        if attribute["vr"] == "SQ":
            for inner in attribute.get("Value", ()):
                yield inner
                yield from _items_within(inner)


def _on_values(condition: Condition, depth: int) -> Test:
    path = condition.path[depth:]
    return lambda item: condition.accepts(attributes_at(item, path, condition.loose))


def _on_items(key: Key, test: Test) -> Test:
    return lambda item: any(map(test, items_of(item, key) or [{}]))
