"""Runs a query: the postings give candidates, and matching has the last word on each."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from functools import lru_cache
from itertools import islice
from operator import itemgetter
from typing import Any

from edgenode.index import comparing, postings, values
from edgenode.index.candidates import SORT_COLUMNS, STUDY_DATE, Candidate, candidates, with_first_instance
from edgenode.index.computed import COMPUTED_TAGS, Computer
from edgenode.index.headers import ROW_OF, HeaderReader
from edgenode.index.keys import Key, Path, key_of, parse_path
from edgenode.index.language import Phrase, parse_search
from edgenode.index.layers import Layer
from edgenode.index.levels import LEVEL_TAGS, LEVELS, UNIQUE_KEYS
from edgenode.index.matching import MAX_KEYS, Condition, all_of, attributes_at, conditions_of
from edgenode.index.postings import Lookup
from edgenode.index.query import Hit, Query
from edgenode.index.returning import picker
from edgenode.model.canonical import Json
from edgenode.model.errors import BadCall
from edgenode.storage.sqlite import Connection

MAX_OFFSET = 1 << 53

Row = tuple[Any, ...]
"""The fields of a `Candidate`, which may stop short of an instance."""

_IDENTITY = {
    "patient": itemgetter(2),
    "study": itemgetter(3),
    "series": itemgetter(3, 6),
    "instance": itemgetter(3, 8),
}


class Finder:
    """One query on one snapshot of the index."""

    def __init__(self, db: Connection, query: Query) -> None:
        if query.level not in LEVELS:
            raise BadCall(f"The level must be one of {', '.join(LEVELS)}.")
        if not (0 <= query.offset <= MAX_OFFSET and 0 <= (query.limit or 0) <= MAX_OFFSET):
            raise BadCall("The limit and the offset must be whole numbers, 0 or more.")
        if len(query.fields) + len(query.order) > MAX_KEYS:
            raise BadCall(f"A query may return {MAX_KEYS} attributes. Ask for fewer, or for all.")
        self._db, self._query = db, query
        terms, self._phrases = parse_search(query.search, query.private)
        self._keys = conditions_of(query.match, query.private)
        self._terms = terms
        self._conditions = [c for c in self._keys + terms if c.path[0].tag not in COMPUTED_TAGS]
        self._on_computed = [c for c in self._keys + terms if c.path[0].tag in COMPUTED_TAGS]
        self._order = [
            (parse_path(key.removeprefix("-"), query.private), key[:1] == "-") for key in query.order
        ]
        self._computer = Computer(db, query.level, query.studies)
        self._cursor = db.cursor()
        self._cursor.row_factory = None

    def count(self) -> int:
        return sum(1 for _ in self._matches([]))

    def hits(self) -> Iterator[Hit]:
        query = self._query
        describe = self._describer()
        by_sql = all(len(path) == 1 and path[0].tag in SORT_COLUMNS for path, _ in self._order)
        rows: Iterable[Row] = self._matches(self._order) if by_sql else self._sorted(self._matches([]))
        keys_of = lru_cache(64)(self._keys_of)
        for row in islice(rows, query.offset, None if query.limit is None else query.offset + query.limit):
            found = with_first_instance(self._cursor, row)
            yield Hit(describe(found), found.key, keys_of(found.study_uid), found.digest)

    def _keys_of(self, uid: str) -> tuple[str, ...]:
        only = self._query.studies
        rows = self._cursor.execute("SELECT key FROM search_studies WHERE uid = ? AND instances > 0", (uid,))
        return tuple(sorted({key for (key,) in rows if only is None or key in only}))

    def _matches(self, order: Sequence[tuple[Path, bool]]) -> Iterator[Row]:
        """The first matching row of each patient, study, series or instance."""
        db, query = self._db, self._query
        dates = [span for condition in self._conditions if (span := _date_span(condition))]
        indexed = [c for c in self._conditions if c.needs_a_value and not _date_span(c)]
        lookups = [postings.for_condition(db, condition) for condition in indexed]
        by_phrase = [list(postings.for_phrase(db, phrase)) for phrase in self._phrases]
        lookups += [lookup for words in by_phrase for lookup in words]
        if not all(lookups):
            return
        layers = self._layers_of([condition.path for condition in self._conditions])
        tests = [self._phrase_test(*pair) for pair in zip(self._phrases, by_phrase, strict=True)]
        if self._conditions:
            tests.append(self._header_test(layers))
        if self._on_computed:
            tests.append(self._computed_test())
        depth = max([Layer.STUDY, *layers, *(layer for lookup in lookups for layer in lookup)])
        identity, study = _IDENTITY[query.level], None
        seen: set[object] = set()
        # Listed study by study, what was seen need not be kept, however many instances there are.
        by_study = not order and query.level in ("series", "instance")
        with closing(candidates(db, query.level, depth, lookups, dates, query.studies, order)) as rows:
            for row in rows:
                if by_study and row[3] != study:
                    seen, study = set(), row[3]
                if (name := identity(row)) not in seen and (not tests or all(test(row) for test in tests)):
                    seen.add(name)
                    yield row

    def _header_test(self, layers: set[Layer]) -> Callable[[Row], bool]:
        conditions = self._conditions
        whole = any(condition.loose or condition.path[0].creator for condition in conditions)
        tags = None if whole else frozenset(condition.path[0].tag for condition in conditions)
        reader, matches = HeaderReader(self._db, layers, tags), all_of(conditions)
        if Layer.INSTANCE in layers:
            return lambda row: matches(reader.header(row))
        verdicts: dict[tuple[int, int], bool] = {}

        def test(row: Row) -> bool:
            if (row[0], row[4]) not in verdicts:
                verdicts[row[0], row[4]] = matches(reader.header(row))
            return verdicts[row[0], row[4]]

        return test

    def _phrase_test(self, phrase: Phrase, words: list[Lookup]) -> Callable[[Row], bool]:
        layers = sorted(set(Layer).intersection(*words))
        readers = HeaderReader(self._db, layers, None).readers
        is_in = lru_cache(256)(lambda layer, owner: phrase.is_in(readers[layer](owner)))
        return lambda row: any(is_in(layer, row[ROW_OF[layer]]) for layer in layers)

    def _computed_test(self) -> Callable[[Row], bool]:
        tags, matches = {condition.path[0].tag for condition in self._on_computed}, all_of(self._on_computed)
        return lambda row: matches(self._computer.attributes(tags, with_first_instance(self._cursor, row)))

    def _describer(self) -> Callable[[Candidate], Json]:
        query = self._query
        unique = [UNIQUE_KEYS[level] for level in LEVELS[: LEVELS.index(query.level) + 1]]
        paths = [parse_path(name, query.private) for name in (*query.match, *query.fields, *unique)]
        paths += [term.path for term in self._terms]
        searched = [
            term.path for term in self._terms if len(term.path) == 1 and term.path[0].tag not in COMPUTED_TAGS
        ]
        pick = picker(paths, self._keys)
        everything = query.all_fields and query.level == "instance"
        extra = LEVEL_TAGS.get(query.level, frozenset()) if query.all_fields else frozenset()
        read = self._reader([*paths, *((key_of(tag),) for tag in extra)], everything or bool(searched))

        def describe(candidate: Candidate) -> Json:
            header = read(candidate)
            attributes = pick(header)
            for path in searched:
                attributes |= _found_inside(header, path[0])
            if not query.all_fields:
                return attributes
            rest = header if everything else {tag: header[tag] for tag in extra if tag in header}
            return dict(sorted((rest | attributes).items()))

        return describe if searched or query.all_fields else lambda candidate: pick(read(candidate))

    def _reader(self, paths: Sequence[Path], whole: bool) -> Callable[[Candidate], Json]:
        keys = {path[0] for path in paths if path[0].tag not in COMPUTED_TAGS}
        computed = {path[0].tag for path in paths} & COMPUTED_TAGS
        if whole or any(key.creator for key in keys):
            reader = HeaderReader(self._db, set(Layer), None)
        else:
            reader = HeaderReader(
                self._db, self._layers_of([(key,) for key in keys]), frozenset(key.tag for key in keys)
            )
        if not computed:
            return reader.header
        return lambda candidate: reader.header(candidate) | self._computer.attributes(computed, candidate)

    def _layers_of(self, paths: Sequence[Path]) -> set[Layer]:
        """Where these have values. A private creator may be in another layer than its attribute."""
        if any(key.creator for path in paths for key in path):
            return set(Layer)
        keys = {key for path in paths for key in path}
        return {field.layer for key in keys for field in postings.fields_of(self._db, key)}

    def _sorted(self, rows: Iterable[Row]) -> list[Row]:
        """By attributes that have no column."""
        read = self._reader([path for path, _ in self._order], False)
        keyed: list[tuple[Any, ...]] = []
        for row in rows:
            header = read(with_first_instance(self._cursor, row))
            keyed.append((*(_sort_key(header, path) for path, _ in self._order), row))
        for at, (_, descends) in reversed(list(enumerate(self._order))):
            keyed.sort(key=itemgetter(at), reverse=descends)
        return [entry[-1] for entry in keyed]


def _date_span(condition: Condition) -> tuple[str, str] | None:
    """Study Date has a column, so that a page of a long period is read in order, and not the whole period."""
    if [key.tag for key in condition.path] != [STUDY_DATE] or condition.operator == "!=":
        return None
    spans = condition.comparison("DA").spans
    if len(spans) == 1 and isinstance(spans[0].low, str):
        return spans[0].low, str(spans[0].high)
    return None


def _found_inside(header: Json, key: Key) -> Json:
    """A searched attribute that stands only inside sequences comes back with its values from there."""
    if len(header.get(key.tag_in(header), ())) > 1 or key.vr == "SQ":
        return {}
    found = [values.values(attribute, key.vr) for attribute in attributes_at(header, (key,), True)]
    distinct = {str(value): value for vr, some in found if vr == found[0][0] != "SQ" for value in some}
    if not distinct:
        return {}
    vr = "LO" if found[0][0] == "UN" else found[0][0]
    if not key.creator:
        return {key.tag: {"vr": vr, "Value": list(distinct.values())}}
    # A private attribute needs a block at this level, and the last one is hardly ever taken.
    group, element = key.tag[:4], key.tag[6:]
    return {
        f"{group}00FF": {"vr": "LO", "Value": [key.creator]},
        f"{group}FF{element}": {"vr": vr, "Value": list(distinct.values())},
    }


def _sort_key(header: Json, path: Path) -> list[tuple[bool, Any]]:
    found = (values.values(attribute, path[-1].vr) for attribute in attributes_at(header, path, False))
    terms = (comparing.terms(vr, value, True)[-1] for vr, some in found for value in some)
    return [(isinstance(term, str), term) for term in terms]
