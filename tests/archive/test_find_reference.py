"""Whatever the index does, `find` must answer as a loop over all the headers would."""

import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgenode.archive.find import Query, count, find
from edgenode.archive.local_node import LocalNode
from edgenode.index.search.values import plain
from tests.support.headers import add, header, item

LONG = "long " * 14
VALUES = {
    "PatientName": ["Núñez^Ana", "NUNEZ^ANABEL", "Nunez", "Ana^Nunez^^", "Wang^Wei=王^伟"],
    "StudyDate": ["20231231", "20240101", "20240315"],
    "StudyTime": ["08", "0830", "083015.5", "2359"],
    "StudyDescription": ["Head", "head", "Head [x]", "tête", "a%b_"],
    "Modality": ["CT", "MR"],
    "Manufacturer": ["GE", "GE Medical"],
    "ImageType": [["ORIGINAL", "AXIAL"], ["DERIVED"], ["AXIAL"]],
    "ImageComments": [LONG + "a", LONG + "b", "left lung", "lung, left"],
    "KVP": [80, 83, 83.5, 120, [80, 120]],
    "FrameOfReferenceUID": ["1.2", "1.23", "1.2.3"],
}
STEPS = st.lists(st.tuples(st.sampled_from("AB"), st.sampled_from("XY")), max_size=2)
SEQUENCE = "RequestAttributesSequence"
UNIQUE = {"study": "StudyInstanceUID", "series": "SeriesInstanceUID", "instance": "SOPInstanceUID"}


@st.composite
def instances(draw):
    """Each instance changes a little of the one before, so attributes move between the index's layers."""
    changes = st.one_of(
        *(st.tuples(st.just(key), st.sampled_from([*options, None])) for key, options in VALUES.items()),
        st.tuples(st.just(SEQUENCE), STEPS),
    )
    current = {key: draw(st.sampled_from(options)) for key, options in VALUES.items()}
    found = {}
    for number in range(draw(st.integers(4, 14))):
        current = current | dict(draw(st.lists(changes, max_size=3)))
        found[f"{draw(st.integers(1, 3))}.{draw(st.integers(1, 2))}.{number}"] = current
    return found


@st.composite
def patterns(draw, key):
    text = draw(st.sampled_from([one for value in VALUES[key] for one in listed(value)])).split("=")[0]
    start = draw(st.integers(0, len(text)))
    end = draw(st.integers(start, len(text)))
    text = draw(
        st.sampled_from([text, text[:start] + "*" + text[end:], text[:start] + "?" + text[start + 1 :]])
    )
    return draw(st.sampled_from([text, text, text.upper()])).strip()


def ranges(options):
    ends = st.sampled_from(["", *options])
    return st.sampled_from(options) | st.builds("{}-{}".format, ends, ends)


TEXTS = ("PatientName", "StudyDescription", "Modality", "Manufacturer", "ImageType", "ImageComments")
KEYS = st.one_of(
    *(st.tuples(st.just(key), patterns(key)) for key in TEXTS),
    st.tuples(st.just("StudyDate"), ranges(VALUES["StudyDate"])),
    st.tuples(st.just("StudyTime"), ranges(["08", "0830", "083015", "0900", "23"])),
    st.tuples(st.just("KVP"), st.sampled_from(["80", "83.0", "120"])),
    st.tuples(st.just("FrameOfReferenceUID"), st.sampled_from(["1.2", "1.23\\1.2.3", "9\\1.2"])),
    st.tuples(st.just(f"{SEQUENCE}.RequestedProcedureID"), st.sampled_from("AB")),
    st.tuples(st.just(f"{SEQUENCE}.ScheduledProcedureStepID"), st.sampled_from("XY")),
)
TERMS = {
    "": lambda one: True,
    "KVP<83.5": lambda one: any(kvp < 83.5 for kvp in listed(one["KVP"])),
    "KVP=81..120": lambda one: any(81 <= kvp <= 120 for kvp in listed(one["KVP"])),
    "KVP!=80": lambda one: bool(one["KVP"]) and 80 not in listed(one["KVP"]),
    'KVP=""': lambda one: not one["KVP"],
    "StudyDate>2023": lambda one: (one["StudyDate"] or "") >= "2024",
    "StudyDescription=TETE": lambda one: one["StudyDescription"] == "tête",
    "RequestedProcedureID=a": lambda one: any(first == "A" for first, _ in one.get(SEQUENCE, ())),
    '"left lung"': lambda one: one["ImageComments"] == "left lung",
    "axial medic*": lambda one: "AXIAL" in listed(one["ImageType"]) and one["Manufacturer"] == "GE Medical",
    "83.5": lambda one: one["KVP"] == 83.5,
}


def listed(value):
    return value if isinstance(value, list) else [] if value is None else [value]


def fits(pattern, text):
    if pattern[:1] == "*":
        return any(fits(pattern[1:], text[at:]) for at in range(len(text) + 1))
    if not pattern or not text:
        return pattern == text
    return pattern[0] in ("?", text[0]) and fits(pattern[1:], text[1:])


def bare(name):
    letters = unicodedata.normalize("NFD", name.lower())
    return "".join(letter for letter in letters if not unicodedata.combining(letter)).rstrip("^")


def key_matches(key, wanted, value):
    if not wanted.strip("*^" if key == "PatientName" else "*") or wanted == "-":
        return True
    if value is None:
        return False
    if key == "PatientName":
        spellings = (bare(group) + "^" * (wanted.endswith("^*")) for group in value.split("="))
        return any(fits(bare(wanted), name) for name in spellings)
    if key in ("StudyDate", "StudyTime"):
        first, last = wanted.split("-") if "-" in wanted else (wanted, wanted)
        return first.ljust(14, "0") <= value.replace(".", "").ljust(14, "0") <= last.ljust(14, "9")
    if key == "KVP":
        return float(wanted) in listed(value)
    return any(fits(option, one) for option in wanted.split("\\") for one in listed(value))


def matches(match, one):
    inner = [match.get(f"{SEQUENCE}.{key}") for key in ("RequestedProcedureID", "ScheduledProcedureStepID")]
    in_one_item = (
        all(want in (None, has) for want, has in zip(inner, step, strict=True))
        for step in one.get(SEQUENCE, ())
    )
    outer = (key_matches(key, wanted, one[key]) for key, wanted in match.items() if "." not in key)
    return all(outer) and (not any(inner) or any(in_one_item))


def as_header(uid, one):
    steps = [item(RequestedProcedureID=a, ScheduledProcedureStepID=b) for a, b in one.get(SEQUENCE, ())]
    return header(
        uid, **{key: value for key, value in one.items() if value or key == "Modality"} | {SEQUENCE: steps}
    )


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    with LocalNode.create(
        tmp_path_factory.mktemp("reference"), {"node": {"name": "hub", "role": "regional"}}
    ) as local:
        yield local.archive


@given(
    stored=instances(),
    queries=st.lists(
        st.tuples(st.lists(KEYS, max_size=2).map(dict), st.just("") | st.sampled_from(list(TERMS))),
        min_size=8,
        max_size=8,
    ),
)
def test_find_agrees_with_a_plain_loop(archive, stored, queries):
    for key in ("north:1", "north:2", "north:3"):
        archive.catalog.erase([document.id for document in archive.documents(key)])
        archive.index.replace_study(key, [])
    headers = {uid: as_header(uid, one) for uid, one in stored.items()}
    add(archive, *headers.values())

    whole = find(archive, Query("instance", all_fields=True))
    assert {plain(hit.attributes)["SOPInstanceUID"]: hit.attributes for hit in whole} == headers
    for match, search in queries:
        expected = [uid for uid, one in stored.items() if matches(match, one) and TERMS[search](one)]
        for depth, (level, keyword) in enumerate(UNIQUE.items(), 1):
            query = Query(level, match, search=search)
            found = [plain(hit.attributes)[keyword] for hit in find(archive, query)]
            assert sorted(found) == sorted({".".join(uid.split(".")[:depth]) for uid in expected}), query
        assert count(archive, query) == len(expected)
