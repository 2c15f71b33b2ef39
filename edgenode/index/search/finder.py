"""Runs a query: the postings give candidates, and `matching` decides on each."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from functools import lru_cache, reduce
from itertools import islice
from operator import itemgetter
from typing import Any

from edgenode.index.search import case_terms, postings, value_matching, values
from edgenode.index.search.candidates import (
    DIGEST,
    HAS_TWIN,
    KEY,
    PATIENT,
    SERIES_UID,
    SOP_UID,
    SORT_COLUMNS,
    STUDY_UID,
    Candidate,
    Plan,
    candidates,
)
from edgenode.index.search.computed import COMPUTED_TAGS, MODALITIES_IN_STUDY, ComputedAttributes
from edgenode.index.search.headers import HeaderReader
from edgenode.index.search.keys import Key, Path, key_of, parse_path
from edgenode.index.search.language import Phrase, parse_search
from edgenode.index.search.layers import MODALITY, Layer
from edgenode.index.search.levels import LEVEL_TAGS, LEVELS, UNIQUE_KEYS
from edgenode.index.search.matching import MAX_KEYS, Condition, all_of, attributes_at, conditions_of
from edgenode.index.search.postings import Lookup
from edgenode.index.search.query import Hit, Query
from edgenode.index.search.return_keys import found_inside, picker
from edgenode.model.canonical import Json
from edgenode.model.errors import BadCall
from edgenode.storage.sqlite import Connection

MAX_OFFSET = 1 << 53

_STUDY_DATE = "00080020"
_IDENTITY = {
    "patient": itemgetter(PATIENT),
    "study": itemgetter(STUDY_UID),
    "series": itemgetter(STUDY_UID, SERIES_UID),
    "instance": itemgetter(STUDY_UID, SOP_UID),
}

_Test = Callable[[Candidate], bool]


class Finder:
    """One query on one snapshot of the index."""

    def __init__(self, db: Connection, query: Query) -> None:
        if query.level not in LEVELS:
            raise BadCall("The level must be one of {choices}.", choices=", ".join(LEVELS))
        if not (0 <= query.offset <= MAX_OFFSET and 0 <= (query.limit or 0) <= MAX_OFFSET):
            raise BadCall("The limit and the offset must be whole numbers, 0 or more.")
        if len(query.fields) + len(query.order) > MAX_KEYS:
            raise BadCall("A query may return {limit} attributes. Ask for fewer, or for all.", limit=MAX_KEYS)
        query = case_terms.narrowed(db, query)
        self._db, self._query = db, query
        self._keys = conditions_of(query.match, query.private)
        self._terms, self._phrases = parse_search(query.search, query.private)
        self._on_headers = [c for c in self._keys + self._terms if c.path[0].tag not in COMPUTED_TAGS]
        self._on_computed = [c for c in self._keys + self._terms if c.path[0].tag in COMPUTED_TAGS]
        self._order = [
            (parse_path(key.removeprefix("-"), query.private), key[:1] == "-") for key in query.order
        ]
        self._computer = ComputedAttributes(db, query.level, query.studies)

    def count(self) -> int:
        return sum(1 for _ in self._matches([], None))

    def hits(self) -> Iterator[Hit]:
        query, describe = self._query, self._describer()
        end = None if query.limit is None else query.offset + query.limit
        by_sql = all(len(path) == 1 and path[0].tag in SORT_COLUMNS for path, _ in self._order)
        order = [(path[0].tag, descends) for path, descends in self._order]
        keys_of = lru_cache(1)(self._keys_of)
        with closing(self._matches(order, end) if by_sql else self._matches([], None)) as matches:
            for row in islice(matches if by_sql else self._sorted(matches), query.offset, end):
                keys = keys_of(row[STUDY_UID]) if row[HAS_TWIN] else (row[KEY],)
                yield Hit(describe(row), row[KEY], keys, row[DIGEST])

    def _keys_of(self, uid: str) -> tuple[str, ...]:
        only = self._query.studies
        rows = self._db.execute("SELECT key FROM search_studies WHERE uid = ? AND instances > 0", (uid,))
        return tuple(sorted({key for (key,) in rows if only is None or key in only}))

    def _matches(
        self, order: Sequence[tuple[str, bool]], needed: int | None
    ) -> Generator[Candidate, None, None]:
        """The first instance that matches, of each patient, study, series or SOP Instance UID."""
        db, query = self._db, self._query
        periods = [span for condition in self._on_headers if (span := _date_span(condition))]
        period = (max(first for first, _ in periods), min(last for _, last in periods)) if periods else None
        conditions = [condition for condition in self._on_headers if not _date_span(condition)]
        lookups = [
            postings.for_condition(db, condition) for condition in conditions if condition.needs_a_value
        ]
        by_phrase = [list(postings.for_phrase(db, phrase)) for phrase in self._phrases]
        lookups += [lookup for words in by_phrase for lookup in words]
        siblings = [
            postings.for_condition(db, Condition((key_of(MODALITY),), c.operator, c.wanted, c.loose))
            for c in self._on_computed
            if c.path[0].tag == MODALITIES_IN_STUDY and c.needs_a_value
        ]
        if not all(lookups + siblings):
            return
        layers = self._layers_of([condition.path for condition in conditions])
        tests = [self._phrase_test(*pair) for pair in zip(self._phrases, by_phrase, strict=True)]
        tests += [self._header_test(conditions, layers)] if conditions else []
        tests += [self._computed_test()] if self._on_computed else []
        depth = max([Layer.STUDY, *layers, *(layer for lookup in lookups for layer in lookup)])
        plan = Plan(query.level, depth, lookups, siblings, period, query.studies, order, needed)

        passes = reduce(_both, tests) if tests else None
        identity, study = _IDENTITY[query.level], None
        seen: set[object] = set()
        # Listed study by study, what was seen need not be kept, however many instances there are.
        by_study = not order and query.level in ("series", "instance")
        with closing(candidates(db, plan)) as rows:
            for row in rows:
                if by_study and row[STUDY_UID] != study:
                    seen, study = set(), row[STUDY_UID]
                if (name := identity(row)) not in seen and (passes is None or passes(row)):
                    seen.add(name)
                    yield row

    def _header_test(self, conditions: list[Condition], layers: set[Layer]) -> _Test:
        whole = any(condition.path[0].creator for condition in conditions)
        anywhere = {condition.path[0].tag for condition in conditions if condition.loose}
        tags = None if whole else frozenset(condition.path[0].tag for condition in conditions)
        reader, matches = HeaderReader(self._db, layers, tags, anywhere), all_of(conditions)
        if Layer.INSTANCE in layers:
            return lambda row: matches(reader.header(row))
        verdict = lru_cache(256)(lambda shared_rows: matches(reader.header(shared_rows)))
        deepest = max(layers, default=Layer.STUDY)
        return lambda row: bool(verdict(row[: deepest + 1]))

    def _phrase_test(self, phrase: Phrase, words: list[Lookup]) -> _Test:
        layers = sorted(set(Layer).intersection(*words))
        readers = HeaderReader(self._db, layers, None).readers
        is_in = lru_cache(256)(lambda layer, owner: phrase.is_in(readers[layer](owner)))
        return lambda row: any(is_in(layer, row[layer]) for layer in layers)

    def _computed_test(self) -> _Test:
        compute = self._computer.reader({condition.path[0].tag for condition in self._on_computed})
        matches = all_of(self._on_computed)
        return lambda row: matches(compute(row))

    def _describer(self) -> Callable[[Candidate], Json]:
        query = self._query
        unique = [
            UNIQUE_KEYS[one] for one in LEVELS[LEVELS.index(query.root) : LEVELS.index(query.level) + 1]
        ]
        paths = [parse_path(name, query.private) for name in (*query.match, *query.fields, *unique)]
        paths += [term.path for term in self._terms]
        searched = [term.path[0] for term in self._terms if len(term.path) == 1 and term.needs_a_value]
        pick = picker(paths, self._keys)
        everything = query.all_fields and query.level == "instance"
        extra = LEVEL_TAGS.get(query.level, frozenset()) if query.all_fields else frozenset()
        read = self._reader([*paths, *((key_of(tag),) for tag in extra)], everything, searched)

        def describe(row: Candidate) -> Json:
            header = read(row)
            attributes = pick(header)
            for key in searched:
                attributes |= found_inside(header, key)
            if not query.all_fields:
                return attributes
            rest = header if everything else {tag: header[tag] for tag in extra if tag in header}
            return dict(sorted((rest | attributes).items()))

        return describe

    def _reader(
        self, paths: Sequence[Path], whole: bool, searched: Sequence[Key] = ()
    ) -> Callable[[Candidate], Json]:
        stored = [path[:1] for path in paths if path[0].tag not in COMPUTED_TAGS]
        computed = {path[0].tag for path in paths} & COMPUTED_TAGS
        if whole or any(key.creator for (key,) in stored):
            reader = HeaderReader(self._db, set(Layer), None)
        else:
            tags, anywhere = frozenset(key.tag for (key,) in stored), {key.tag for key in searched} - computed
            reader = HeaderReader(self._db, self._layers_of(stored), tags, anywhere)
        if not computed:
            return reader.header
        compute = self._computer.reader(computed)
        return lambda row: reader.header(row) | compute(row)

    def _layers_of(self, paths: Sequence[Path]) -> set[Layer]:
        """The layers in which these keys have values. A private creator may be in another layer."""
        keys = {key for path in paths for key in path}
        if any(key.creator for key in keys):
            return set(Layer)
        return {field.layer for key in keys for field in postings.fields_of(self._db, key)}

    def _sorted(self, rows: Iterable[Candidate]) -> list[Candidate]:
        """Sorts hits by attributes that have no column in the index."""
        read = self._reader([path for path, _ in self._order], False)
        keyed: list[tuple[Any, ...]] = []
        for row in rows:
            header = read(row)
            keyed.append((*(_sort_key(header, path) for path, _ in self._order), row))
        for at, (_, descends) in reversed(list(enumerate(self._order))):
            keyed.sort(key=itemgetter(at), reverse=descends)
        return [entry[-1] for entry in keyed]


def _both(first: _Test, second: _Test) -> _Test:
    return lambda row: first(row) and second(row)


def _date_span(condition: Condition) -> tuple[str, str] | None:
    """The range of Study Date that a query asks for.

    That attribute has a column, so one page of a long period can be read without reading the whole period.
    """
    if [key.tag for key in condition.path] == [_STUDY_DATE] and condition.operator == "=":
        return value_matching.moment_range("DA", condition.wanted)
    return None


def _sort_key(header: Json, path: Path) -> list[tuple[bool, Any]]:
    found = (values.values(attribute, path[-1].vr) for attribute in attributes_at(header, path, False))
    terms = (value_matching.terms(vr, value, True)[-1] for vr, some in found for value in some)
    return [(isinstance(term, str), term) for term in terms]
