import pytest

from edgenode.model.errors import BadConfig
from edgenode.model.scope import compile_scope, facts_of, read_scope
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
