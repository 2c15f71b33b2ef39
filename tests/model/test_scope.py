import json
import re

import pytest

from edgenode.model.errors import BadConfig
from edgenode.model.scope import checked_scope, compile_scope, facts_of, read_scope
from edgenode.model.selector import compile_selector
from edgenode.model.shipped import FILTERS

MATCHING = facts_of(
    "clinic-north:1.2", {"ReferringPhysicianName": "NÚÑEZ^Ana", "StudyDate": "20250601"}, ["CT", "PT"], True
)
OTHER = facts_of("elsewhere:1.3", {"ReferringPhysicianName": "Nunez^Anabel"}, ["US"], False)


@pytest.mark.parametrize("name", ["physician", "modality", "site", "date", "urgent"])
def test_each_shipped_selector_tells_studies_apart(name):
    test = compile_scope(read_scope(FILTERS / "selectors" / f"{name}.json"))
    assert test(MATCHING) and not test(OTHER)


@pytest.mark.parametrize(
    "selector",
    [
        {"Modality": "PT"},
        {"physician": "Dr. nunez^ana"},
        {"$or": [{"physician": {"$nin": ["Nunez^Anabel"]}}]},
    ],
)
def test_modality_is_any_of_the_studys_and_physician_any_spelling(selector):
    assert compile_scope(selector)(MATCHING) and not compile_scope(selector)(OTHER)


@pytest.mark.parametrize("selector", [{"Modalty": "CT"}, {"physician": "^^"}, {"physician": {"$regex": "N"}}])
def test_a_selector_that_cannot_be_meant_is_refused(selector):
    with pytest.raises(BadConfig):
        compile_scope(selector)


def study(modalities="CT", urgent=False, **attributes):
    return facts_of("clinic:1.2", attributes, modalities.split(), urgent)


def on(day):
    return study(StudyDate=day)


def aged(age):
    return study(PatientAge=age)


def known_as(patient_id):
    return study(PatientID=patient_id)


BORN_2006 = {"PatientBirthDate": "2006.03.15"}
# A filter as people write it, the studies that it must pass, and those that it must not.
TYPED = [
    ({"StudyDate": {"$gte": "2024-04-01"}}, [on("20240401")], [on("20240115"), on("")]),
    ({"StudyDate": {"$lte": "2024"}}, [on("20241231")], [on("20250101"), on(""), on("soon")]),
    ({"StudyDate": {"$gt": "2024-02"}}, [on("20240301")], [on("20240229")]),
    ({"StudyDate": {"$gte": 20240401}}, [on("20240401")], [on("20240331")]),
    ({"StudyDate": "20240101-20240630"}, [on("20240101"), on("20240630")], [on("20240701"), on("")]),
    ({"StudyDate": "2024-01-01..2024-6-30"}, [on("20240630")], [on("20231231")]),
    ({"StudyDate": {"$nin": ["2024", "2025-01-01"]}}, [on("20250102")], [on("20240601"), on("20250101")]),
    ({"StudyDate": {"$not": {"$lt": "2024-04-01"}}}, [on("20240401")], [on("20240115")]),
    ({"StudyDate": {"$beginsWith": "2024-04"}}, [on("20240430")], [on("20240501")]),
    (
        {"StudyTime": {"$gte": "8:00", "$lte": "12:00"}},
        [study(StudyTime="120030.5")],
        [study(StudyTime="0759"), study()],
    ),
    (
        {"PatientBirthDate": {"$lte": "2006-12-31"}},
        [study(**BORN_2006)],
        [study(), study(PatientBirthDate="19000101")],
    ),
    ({"PatientBirthDate": {"$exists": True}}, [study(**BORN_2006)], [study()]),
    ({"PatientID": {"$nin": [1001]}}, [known_as("1002")], [known_as("1001")]),
    ({"PatientID": {"$ne": ["1001", " p7 "]}}, [known_as("1002")], [known_as("1001"), known_as("P7")]),
    ({"PatientID": {"$ne": "1001, 1002"}}, [known_as("1003")], [known_as("1002")]),
    ({"$not": {"PatientID": 1001}}, [known_as("1002")], [known_as("1001")]),
    (
        {"PatientName": {"$ne": "Nunez, Eva"}},
        [study(PatientName="Nunez^Ana")],
        [study(PatientName="NÚÑEZ^EVA^^")],
    ),
    ({"PatientAge": {"$gte": 18}}, [aged("018Y"), aged("100Y")], [aged("030D"), aged("017Y"), aged("")]),
    (
        {"PatientAge": {"$gte": "018Y"}},
        [study(**BORN_2006, StudyDate="20240315")],
        [study(**BORN_2006, StudyDate="20240314"), aged("020M")],
    ),
    (
        {"PatientAge": {"$lte": "17 years"}},
        [study(**BORN_2006, StudyDate="20240314")],
        [aged("018Y"), aged("")],
    ),
    ({"PatientAge": "18-65"}, [aged("065Y")], [aged("066Y"), aged("020W")]),
    ({"age": {"$lt": "6M"}}, [aged("020W")], [aged("006M"), aged("001Y")]),
    ({"Modality": ["ct", "MR"]}, [study("CT"), study("MR")], [study("US")]),
    ({"Modality": "CT,MR"}, [study("MR")], [study("US")]),
    ({"Modality": {"$ne": "CT"}}, [study("MR SR")], [study("CT SR")]),
    ({"Modality": {"$ne": "SR"}}, [study("CT SR")], [study("SR")]),
    ({"ModalitiesInStudy": "CT"}, [study("CT SR")], [study("MR")]),
    ({"ModalitiesInStudy": {"$ne": "US"}}, [study("CT")], [study("US")]),
    ({"PatientSex": "female"}, [study(PatientSex="F")], [study(PatientSex="M")]),
    ({"urgent": "false"}, [study()], [study(urgent=True)]),
    ({"urgent": {"$ne": 1}}, [study()], [study(urgent=True)]),
]


@pytest.mark.parametrize(("selector", "passed", "stopped"), TYPED, ids=[json.dumps(row[0]) for row in TYPED])
def test_a_typed_filter_means_what_its_writer_meant(selector, passed, stopped):
    meant = checked_scope(selector)
    assert list(map(compile_scope(meant), passed + stopped)) == [True] * len(passed) + [False] * len(stopped)
    assert checked_scope(meant) is meant


@pytest.mark.parametrize(("selector", "passed", "stopped"), TYPED, ids=[json.dumps(row[0]) for row in TYPED])
def test_the_same_filter_stored_unchecked_stops_leaking_and_never_widens(selector, passed, stopped):
    test, plain = compile_scope(selector), compile_selector(selector)
    assert not any(map(test, stopped))
    for facts in filter(test, passed):
        assert any(plain(facts | {"Modality": one}) for one in facts["ModalitiesInStudy"])


@pytest.mark.parametrize(
    ("selector", "remedy"),
    [
        ({"StudyDate": {"$gte": "01/04/2024"}}, '"2024-04-01"'),
        ({"StudyDate": {"$gte": "01042024"}}, '"2024-04-01"'),
        ({"StudyDate": "2025-2024"}, "ends before"),
        ({"StudyDate": {"gte": "20240401"}}, "$gte"),
        ({"StudyDate": {"$regex": "^2024-04"}}, "digits"),
        ({"PatientAge": {"$gte": "adult"}}, '"6M"'),
        ({"PatientID": {"$gte": 1000}}, "$in"),
        ({"PatientID": {"$nin": [1001.0]}}, "quotes"),
        ({"StudyDescription": {"$ne": "*HIV*"}}, '{"$regex": "^.*HIV.*$"}'),
        ({"ModalitiesInStudy": ["CT", "MR"]}, '{"$in": ["CT", "MR"]}'),
        ({"urgent": "maybe"}, "true or false"),
    ],
)
def test_a_filter_that_cannot_be_read_is_refused_with_the_right_spelling(selector, remedy):
    with pytest.raises(BadConfig, match=re.escape(remedy)):
        checked_scope(selector)
    compile_scope(selector)  # one that is stored already must not stop the node


@pytest.mark.parametrize(
    "selector",
    [
        {
            "StudyDate": {"$gte": "2024", "$lte": "20249999"},
            "Modality": {"$in": ["CT", "CT"]},
            "urgent": False,
        },
        {
            "$or": [
                {"PatientID": {"$nin": ["P1"]}},
                {"AccessionNumber": ""},
                {"StationName": {"$regex": "^ER"}},
            ]
        },
        {
            "ModalitiesInStudy": {"$all": ["CT", "PT"], "$size": 2},
            "StudyDate": "20240131",
            "physician": "A^B",
        },
    ],
)
def test_a_filter_that_is_right_is_left_as_it_is(selector):
    assert checked_scope(selector) is selector
