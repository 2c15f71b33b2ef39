import pytest

from edgenode.model.errors import BadConfig
from edgenode.model.selector import compile_selector, read_selector
from edgenode.model.shipped import FILTERS
from tests.support import couch

STUDY = {
    "site": "north",
    "date": "20240315",
    "modalities": ["CT", "SR"],
    "count": 7,
    "urgent": True,
    "note": None,
    "series": [{"n": 1, "part": "HEAD"}, {"n": 2, "part": "NECK"}],
    "a.b": 1,
    "patient": {"age": 40},
}
CASES = [
    ({}, True),
    ({"site": "north", "count": 7.0}, True),
    ({"site": "North"}, False),
    ({"urgent": 1}, False),
    ({"note": None}, True),
    ({"modalities": "CT"}, False),
    ({"modalities": ["CT", "SR"]}, True),
    ({"modalities": {"$in": ["MR", "CT"]}}, True),
    ({"modalities": {"$nin": ["CT"]}}, False),
    ({"site": {"$in": []}}, False),
    ({"modalities": {"$all": ["SR", "CT"]}}, True),
    ({"modalities": {"$all": []}}, False),
    ({"modalities": {"$size": 2}}, True),
    ({"modalities.1": "SR"}, True),
    ({"modalities": {"$allMatch": {"$eq": "CT"}}}, False),
    ({"series": {"$elemMatch": {"n": 2, "part": "NECK"}}}, True),
    ({"series": {"$elemMatch": {"n": 1, "part": "NECK"}}}, False),
    ({"patient": {"$keyMapMatch": {"$eq": "age"}}}, True),
    ({"patient": {"age": {"$gte": 18, "$lt": 65}}}, True),
    ({"patient": {}}, False),
    ({"a\\.b": 1}, True),
    ({"date": {"$gte": "20240101", "$lte": "20240314"}}, False),
    ({"site": {"$lt": "South"}}, True),
    ({"count": {"$lt": "0"}}, True),
    ({"count": {"$mod": [4, 3]}}, True),
    ({"count": {"$type": "number"}}, True),
    ({"site": {"$beginsWith": "no"}}, True),
    ({"site": {"$regex": "(?i)^NOR"}}, True),
    ({"count": {"$regex": "7"}}, False),
    ({"$or": [{"site": "south"}, {"count": 7}]}, True),
    ({"site": {"$or": ["south", "north"]}}, True),
    ({"$nor": [{"site": "south"}, {"count": 7}]}, False),
    ({"$nor": [{"site": "south"}, {"count": 8}]}, True),
    ({"$not": {"$nor": [{"site": "south"}, {"count": 7}]}}, True),
    ({"$not": {"site": "north", "count": 8}}, True),
    ({"absent": {"$ne": 1}}, False),
    ({"$not": {"absent": 1}}, False),
    ({"absent": {"$exists": False}}, True),
    ({"$not": {"absent": {"$exists": True}}}, True),
    ({"site": {"$exists": False}}, False),
]


@pytest.mark.parametrize(("selector", "matches"), CASES)
def test_operators_follow_mango(selector, matches):
    assert compile_selector(selector)(STUDY) is matches


@couch.needs_apache
def test_couchdb_gives_the_same_answers():
    with couch.server() as url:
        database = couch.prefix_of(url)
        couch.request(url, "PUT", database)
        couch.request(url, "PUT", f"{database}/study", STUDY)
        for selector, matches in CASES:
            found = couch.request(url, "POST", f"{database}/_find", {"selector": selector})[1]
            assert bool(found["docs"]) is matches, selector


def nested(depth):
    selector = {"site": "north"}
    for _ in range(depth):
        selector = {"$not": selector}
    return selector


@pytest.mark.parametrize(
    ("selector", "message"),
    [
        ([], "JSON object"),
        ({"sight": "north"}, "Did you mean: site"),
        ({"$or": [{"sight": 1}]}, "unknown field"),
        ({"site": {"$like": "n"}}, "not an operator"),
        ({"$gt": None}, "needs a field"),
        ({"$or": []}, "list of conditions"),
        ({"site": {"$in": "north"}}, "a list"),
        ({"count": {"$mod": [0, 1]}}, "divisor"),
        ({"count": float("nan")}, "finite"),
        ({"site": {"$regex": "("}}, "cannot be used"),
        ({"site": {"$regex": r"(a)\1"}}, "refer back"),
        ({"site": {"$regex": "((a{999}){999}){999}"}}, "cannot be used"),
        ({"site": {"$in": list(range(20_000))}}, "Simplify"),
        (nested(5000), "Simplify"),
    ],
)
def test_a_selector_that_cannot_be_meant_is_refused(selector, message):
    with pytest.raises(BadConfig, match=message):
        compile_selector(selector, STUDY)


def test_a_pattern_that_backtracks_for_ever_elsewhere_is_answered():
    assert not compile_selector({"site": {"$regex": "^(a+)+$"}})({"site": "a" * 5000 + "!"})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("text", ['{"site": "Bogotá"}\r\n', '{"selector": {"site": "Bogotá"}}'])
def test_a_file_is_read_however_it_was_saved(tmp_path, encoding, text):
    (tmp_path / "s.json").write_text(text, encoding)
    assert read_selector(tmp_path / "s.json") == {"site": "Bogotá"}


@pytest.mark.parametrize(
    ("text", "message"),
    [('{\n"a": }', "line 2"), ('{"a": 1, "a": 2}', "twice"), ("[" * 100_000, "deeply"), ("[]", "object")],
    ids=["syntax", "repeat", "depth", "list"],
)
def test_a_bad_file_is_named(tmp_path, text, message):
    (tmp_path / "s.json").write_text(text)
    with pytest.raises(BadConfig, match=rf"s\.json.*{message}"):
        read_selector(tmp_path / "s.json")


def test_the_shipped_selectors_compile():
    assert [read_selector(path) for path in (FILTERS / "selectors").glob("*.json")]
