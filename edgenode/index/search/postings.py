"""The inverted index: from an attribute's value, or a word, to the layers of headers that hold it.

A posting's `field` packs a tag, a VR and a layer, and its `owner` is a row of that layer's table. Values
inside sequences are posted under their own tag, without the path. Words are posted under tag 0.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from operator import itemgetter
from typing import NamedTuple

import msgspec

from edgenode.index.search import value_matching, values
from edgenode.index.search.keys import Key, is_private
from edgenode.index.search.language import Phrase
from edgenode.index.search.layers import Layer
from edgenode.index.search.matching import Condition
from edgenode.index.search.value_matching import LARGEST, MAX_TERM_CHARS, Span
from edgenode.index.search.values import Term
from edgenode.model.canonical import Json
from edgenode.storage import batches
from edgenode.storage.sqlite import Connection

SCHEMA = """
CREATE TABLE search_postings (
    field INTEGER NOT NULL, term NOT NULL, owner INTEGER NOT NULL, PRIMARY KEY (field, term, owner)
) WITHOUT ROWID;
"""
# A VR's place here is stored.
_VR_NAMES = """AE AS AT CS DA DS DT FD FL IS LO LT OB OD OF OL OV
               OW PN SH SL SQ SS ST SV TM UC UI UL UN UR US UT UV"""
VRS = _VR_NAMES.split()
MAX_POSTED_VALUES = 64
"""Of one attribute's numbers. Past it, as in a contour, the owner is a candidate for any value."""

_VR_BITS = {vr: place << 2 for place, vr in enumerate(VRS)}
_UNLISTED = -LARGEST
_FIELDS = """
WITH RECURSIVE found (field) AS (
    SELECT min(field) FROM search_postings WHERE field >= ?1
    UNION ALL
    SELECT (SELECT min(field) FROM search_postings WHERE field > found.field) FROM found WHERE field <= ?2
) SELECT field FROM found WHERE field <= ?2
"""


class Field(NamedTuple):
    id: int
    vr: str
    layer: Layer


Lookup = dict[Layer, list[tuple[int, Span]]]
"""Every header that matches has a posting in one of these spans of fields."""


def add(db: Connection, layer: Layer, owners: Mapping[int, Json]) -> None:
    rows = [(*posting, owner) for owner, elements in owners.items() for posting in _postings(layer, elements)]
    rows.sort(key=itemgetter(0))  # neighbours in the table are then written together
    batches.insert(db, "INSERT OR IGNORE INTO search_postings VALUES {}", rows)


def remove(db: Connection, layer: Layer, owner: int, elements: Json) -> None:
    sql = f"DELETE FROM search_postings WHERE field = ? AND term = ? AND owner = {owner}"
    db.executemany(sql, _postings(layer, elements))


def fields_of(db: Connection, key: Key) -> list[Field]:
    """The VRs and layers in which an attribute has a value somewhere in the archive."""
    tag = int(key.tag, 16)
    if not key.creator:
        return _fields(db, tag, tag) if tag else []
    return [field for field in _fields(db, tag, tag | 0xFF00) if field.id >> 8 & 0xFF == tag & 0xFF]


def for_condition(db: Connection, condition: Condition) -> Lookup:
    lookup: Lookup = defaultdict(list)
    key = condition.path[-1]
    for field in fields_of(db, key):
        # Bytes were posted before the dictionary said how to read them.
        reread = field.vr in ("UN", "OB") and key.vr != "UN"
        if reread or condition.operator == "!=":
            spans = [value_matching.EVERYTHING]
        else:
            vr = "UN" if field.vr == "OB" else field.vr
            spans = [*condition.comparison(vr).spans, Span(_UNLISTED, _UNLISTED)]
        lookup[field.layer] += [(field.id, span) for span in spans]
    return _with_owners(db, lookup)


def for_phrase(db: Connection, phrase: Phrase) -> Iterator[Lookup]:
    """One lookup for each word."""
    fields = _fields(db, 1, 0xFFFFFFFF) if phrase.whole else []
    for pattern in dict.fromkeys(phrase.patterns):
        lookup: Lookup = {layer: [(int(layer), value_matching.text_span(pattern))] for layer in Layer}
        for field in fields:
            if field.vr in phrase.whole:
                spans = [*phrase.whole[field.vr].spans, Span(_UNLISTED, _UNLISTED)]
                lookup[field.layer] += [(field.id, span) for span in spans]
        yield _with_owners(db, lookup)


def owners_sql(argument: str) -> str:
    """A query for the owners in some spans, which the named argument gives as `spans_json`."""
    # The LIMIT keeps SQLite from reading the JSON again for each posting.
    return f"""SELECT owner FROM (
            SELECT json_extract(value, '$[0]') AS wanted, json_extract(value, '$[1]') AS low,
                   json_extract(value, '$[2]') AS high, json_extract(value, '$[3]') AS pattern
            FROM json_each(:{argument}) LIMIT -1 OFFSET 0)
        CROSS JOIN search_postings ON field = wanted AND term BETWEEN low AND high
        WHERE pattern = '' OR term GLOB pattern OR length(term) >= {MAX_TERM_CHARS}"""


def spans_json(spans: Iterable[tuple[int, Span]]) -> str:
    rows = [(field, _beyond(low, -1), _beyond(high, 1), glob) for field, (low, high, glob) in spans]
    return msgspec.json.encode(rows).decode()


def _beyond(bound: Term, direction: int) -> Term:
    """Widens a bound slightly, since SQLite may round a decimal number differently from Python."""
    return bound if isinstance(bound, str) else bound + direction * abs(bound) * 1e-14


def _with_owners(db: Connection, lookup: Lookup) -> Lookup:
    sql = owners_sql("spans") + " LIMIT 1"
    return {
        layer: spans
        for layer, spans in lookup.items()
        if db.execute(sql, {"spans": spans_json(spans)}).fetchone()
    }


def _fields(db: Connection, first_tag: int, last_tag: int) -> list[Field]:
    rows = db.execute(_FIELDS, (first_tag << 8, last_tag << 8 | 0xFF))
    return [Field(field, VRS[field >> 2 & 0x3F], Layer(field & 3)) for (field,) in rows]


def _postings(layer: Layer, elements: Json) -> set[tuple[int, Term]]:
    postings: set[tuple[int, Term]] = set()
    words: set[str] = set()
    for tag, attribute in values.attributes_within(elements):
        if len(attribute) == 1:
            continue
        field = int(tag, 16) << 8 | _VR_BITS.get(attribute["vr"], _VR_BITS["UN"]) | layer
        vr, found = ("SQ", []) if attribute["vr"] == "SQ" else values.values(attribute)
        if vr in values.WORD_VRS:
            words.update(word for value in found for word in values.words(value))
        if not 0 < len(found) <= MAX_POSTED_VALUES:
            postings.add((field, _UNLISTED if found else ""))
            continue
        private = is_private(tag)
        for value in found:
            for term in value_matching.terms(vr, value, private):
                postings.add((field, term))
    postings.update((int(layer), word[:MAX_TERM_CHARS]) for word in words)
    return postings
