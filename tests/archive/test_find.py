import base64
import contextlib
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edgenode.archive import ingest
from edgenode.archive.find import DEFAULT_FIELDS, Query, count, find
from edgenode.archive.local_node import LocalNode
from edgenode.index.search.values import plain
from edgenode.model.errors import BadCall
from tests.support import samples
from tests.support.headers import EXPLICIT, add, digest, header, item


def new_local_node(folder):
    return LocalNode.create(folder, {"node": {"name": "hub", "role": "regional"}})


@pytest.fixture
def archive(tmp_path):
    with new_local_node(tmp_path) as local:
        yield local.archive


def rows(archive, level="study", **query):
    return [plain(hit.attributes) for hit in find(archive, Query(level, **query))]


def column(archive, keyword, level="study", **query):
    return [row[keyword] for row in rows(archive, level, fields=[keyword], **query)]


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    requests = [
        item(RequestedProcedureID="R1", ScheduledProcedureStepID="A"),
        item(RequestedProcedureID="R2", ScheduledProcedureStepID="B"),
    ]
    ana = {"PatientName": "Núñez^Ana", "StudyDate": "20240315", "StudyTime": "093015.5", "PatientAge": "045Y"}
    taro = {"PatientName": "Yamada^Tarou=山田^太郎", "StudyDate": "2023.12.31", "StudyTime": "23:30"}
    report = [item(ContentSequence=[item(TextValue="Pequeño NÓDULO in the left lung. 肺結節あり")])]
    private = {
        "00190011": {"vr": "LO", "Value": ["ACME"]},
        "00191101": {"vr": "UN", "InlineBinary": base64.b64encode(b"12.5\\fast ").decode()},
        "00191102": {"vr": "FL", "Value": [0.10000000149011612]},
    }
    with new_local_node(tmp_path_factory.mktemp("find")) as local:
        add(
            local.archive,
            *(header(f"1.1.{n}", **ana, KVP=120, ExposureTime=100 * n, SliceLocation=-n) for n in (3, 1, 2)),
            header("1.2.1", **ana, Modality="SR", ContentSequence=report),
            header("2.1.1", **taro, KVP=83, RequestAttributesSequence=requests, PatientAge="018M") | private,
            header("3.1.1", PatientName="Nunez", StudyDescription="50%_[a]", Modality="MR", KVP="83,5"),
            header(
                "3.1.2",
                PatientName="Nunez",
                StudyDescription="50%_[a]",
                Modality="MR",
                ContourData=list(range(99)),
            ),
        )
        yield local.archive


@pytest.mark.parametrize(
    ("match", "studies"),
    [
        ({}, "123"),
        ({"PatientName": "", "StudyDate": "*", "QueryRetrieveLevel": "STUDY"}, "123"),
        ({"PatientName": "NUNEZ^ANA^^"}, "1"),
        ({"PatientName": "nunez^*"}, "13"),
        ({"PatientName": "n?nez"}, "3"),
        ({"PatientName": "山田*"}, "2"),
        ({"PatientName": "yamada^tarou"}, "2"),
        ({"PatientName": "yamada*=田中*"}, ""),
        ({"PatientID": "p1"}, ""),
        ({"00100020": "P1 "}, "1"),
        ({"StudyDescription": "50%_[a]"}, "3"),
        ({"StudyDescription": "*[a]"}, "3"),
        ({"StudyDescription": "5%*"}, ""),
        ({"StudyDescription": '""'}, "12"),
        ({"StudyInstanceUID": "1\\3\\9"}, "13"),
        ({"StudyInstanceUID": "2,3"}, "23"),
        ({"StudyDate": "20231231"}, "2"),
        ({"StudyDate": "20240101-"}, "1"),
        ({"StudyDate": "-20240315"}, "12"),
        ({"StudyDate": "20240316-20250101"}, ""),
        ({"StudyTime": "0900-0930"}, "1"),
        ({"StudyTime": "2300-"}, "2"),
        ({"ModalitiesInStudy": "SR\\MR"}, "13"),
        ({"NumberOfStudyRelatedInstances": "4"}, "1"),
        ({"KVP": "83.0"}, "2"),
        ({"ExposureTime": "200", "PatientName": "nu*"}, "1"),
        ({"RequestAttributesSequence.RequestedProcedureID": "R2", "00400275.00400009": "B"}, "2"),
        ({"RequestAttributesSequence.RequestedProcedureID": "R2", "00400275.00400009": "A"}, ""),
        ({"RequestedProcedureID": "R2"}, ""),
        ({"00191101": "fast"}, "2"),
    ],
)
def test_keys_match_as_the_standard_says(filled, match, studies):
    assert "".join(column(filled, "StudyInstanceUID", match=match)) == studies


@pytest.mark.parametrize(
    ("search", "studies"),
    [
        ("KVP=83", "2"),
        ("00180060=83", "2"),
        ("(0018,0060) < 90", "23"),
        ("kvp>=83.5 KVP<=120", "13"),
        ("KVP=80..100", "23"),
        ("KVP!=120", "23"),
        ("KVP=*", "123"),
        ("SliceLocation=-2.5..-1.5", "1"),
        ("SliceLocation=-3", "1"),
        ("StudyDate=2024", "1"),
        ("StudyDate>2023-12", "1"),
        ("StudyDate=2023-12-01..2024-03-14", "2"),
        ("PatientAge<2", "2"),
        ("Modality=mr", "3"),
        ('PatientName="nunez^ana" ExposureTime>250', "1"),
        ("RequestedProcedureID=r2", "2"),
        ("ContentSequence.ContentSequence.TextValue=*lung*", "1"),
        ("ContentSequence.TextValue=*lung*", ""),
        ("RequestAttributesSequence=*", "2"),
        ("00191101>12 00191102=0.1", "2"),
        ("ContourData=98", "3"),
        ("ContourData=99", ""),
        ("nodulo", "1"),
        ("Ana NUÑEZ pequeno", "1"),
        ('"left lung"', "1"),
        ('"lung left"', ""),
        ("nod", ""),
        ("nod*", "1"),
        ("*odulo", "1"),
        ("結節", "1"),
        ("太郎 fast", "2"),
        ("83", "23"),
        ("3.1.2", "3"),
        ("2024-03-15", "1"),
        ("x'); DROP TABLE search_studies; --", ""),
    ],
)
def test_searches(filled, search, studies):
    assert "".join(column(filled, "StudyInstanceUID", search=search)) == studies
    assert "".join(sorted(set(column(filled, "StudyInstanceUID", "instance", search=search)))) == studies


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ({"match": {"PatientNam": "x"}}, "Did you mean PatientName"),
        ({"match": {"StudyDate": "yesterday"}}, "takes a date"),
        ({"match": {"PatientID.KVP": "1"}}, "not a sequence"),
        ({"match": {"PatientID": "\ud800"}}, "valid text"),
        ({"match": {"PatientID": "*a" * 5000}}, "at most"),
        ({"search": "KVP<high"}, "takes a number"),
        ({"search": "KVP= Modality=CT"}, "Give a value"),
        ({"search": '"left lung'}, "not closed"),
        ({"search": "a " * 60}, "Use fewer"),
        ({"search": "(("}, "no word"),
        ({"search": "KVP=80 OR Modality=CT"}, "one attribute only"),
        ({"limit": -1}, "0 or more"),
    ],
)
def test_a_query_that_cannot_be_meant_is_refused(filled, query, message):
    with pytest.raises(BadCall, match=message):
        find(filled, Query(**query))


KEYS = (
    "KVP",
    "PatientName",
    "StudyDate",
    "StudyTime",
    "SOPInstanceUID",
    "00191101",
    "ModalitiesInStudy",
    "PatientAge",
    "ContentSequence.TextValue",
    "00000000",
    "FFFEE000",
)
PIECES = st.sampled_from([*"*?\\^=-.,[]\"' 1a\0é王\ud800", "..", "2024", "1e999", "9" * 30])
TEXTS = st.lists(PIECES, max_size=5).map("".join)


@settings(max_examples=400)
@given(st.sampled_from(KEYS), st.sampled_from(["=", "!=", "<", ">=", " "]), TEXTS)
def test_any_text_is_answered_or_refused(filled, key, operator, text):
    for query in (
        Query(search=key + operator + text),
        Query(search=text),
        Query(match={key: text}, order=[key]),
    ):
        with contextlib.suppress(BadCall):
            assert len(find(filled, query)) == count(filled, query)


def test_a_study_comes_with_its_computed_keys_and_empty_ones(filled):
    (row,) = rows(filled, match={"PatientID": "P1"}, fields=DEFAULT_FIELDS["study"])
    assert row["ModalitiesInStudy"] == ["CT", "SR"]
    assert (row["NumberOfStudyRelatedSeries"], row["NumberOfStudyRelatedInstances"]) == (2, 4)
    assert (row["PatientName"], row["AccessionNumber"]) == ("Núñez^Ana", None)


def test_of_a_sequence_only_the_matching_items_and_asked_keys_return(filled):
    path = "RequestAttributesSequence"
    (row,) = rows(filled, "series", match={f"{path}.RequestedProcedureID": "R2"})
    assert row[path] == [{"RequestedProcedureID": "R2"}]
    (row,) = rows(filled, "series", match={"PatientID": "P2", path: ""})
    assert [found["ScheduledProcedureStepID"] for found in row[path]] == ["A", "B"]


def test_a_searched_attribute_returns_from_inside_a_sequence(filled):
    assert rows(filled, search="RequestedProcedureID=R2")[0]["RequestedProcedureID"] == ["R1", "R2"]


def test_pages_follow_the_order(filled):
    assert column(filled, "SOPInstanceUID", "instance", limit=3, offset=1) == ["1.1.2", "1.1.3", "1.2.1"]
    assert column(filled, "PatientID", "patient", order=["StudyDate"]) == ["P3", "P2", "P1"]
    assert column(filled, "ExposureTime", "instance", order=["-ExposureTime"], limit=2) == [300, 200]
    assert column(filled, "PatientID", order=["PatientName"]) == ["P3", "P1", "P2"]
    assert count(filled, Query("series", limit=1, offset=1)) == 4


def test_all_fields_of_an_instance_are_its_whole_header(archive):
    headers = [
        header(f"1.1.{n}", KVP=n // 2, PatientName="A", ImageComments="x" if n % 3 else None)
        for n in range(9)
    ]
    add(archive, *headers)
    hits = find(archive, Query("instance", all_fields=True))
    assert [(hit.attributes, hit.digest) for hit in hits] == [(one, digest(one)) for one in headers]


def test_patients_are_never_merged_across_sites_or_without_an_id(archive):
    add(archive, header("1.1.1", PatientID="7"), header("2.1.1", PatientID="7"), site="north")
    add(archive, header("3.1.1", PatientID="7"), site="south")
    add(archive, header("4.1.1", PatientID=None), header("5.1.1", PatientID=None))
    add(archive, header("6.1.1", PatientID="7", IssuerOfPatientID="MOH"), site="north")
    add(archive, header("7.1.1", PatientID="7", IssuerOfPatientID="MOH"), site="south")
    assert sorted(column(archive, "NumberOfPatientRelatedStudies", "patient")) == [1, 1, 1, 2, 2]


def test_two_patients_in_one_study_stay_two(archive):
    add(
        archive,
        header("1.1.1", PatientID="A", PatientName="Ana"),
        header("1.2.1", PatientID="B", PatientName="Bo"),
    )
    assert (count(archive, Query("patient")), count(archive, Query("study"))) == (2, 1)
    assert column(archive, "PatientName", match={"PatientID": "B"}) == ["Bo"]


def test_a_study_sent_to_two_sites_is_one_study(archive):
    add(archive, header("1.1.1"), header("1.1.2"), site="north")
    add(archive, header("1.1.2"), header("1.1.3"), site="south")
    (hit,) = find(archive, Query(fields=["NumberOfStudyRelatedInstances"]))
    assert (hit.studies, plain(hit.attributes)["NumberOfStudyRelatedInstances"]) == (
        ("north:1", "south:1"),
        3,
    )
    assert column(archive, "SOPInstanceUID", "instance") == ["1.1.1", "1.1.2", "1.1.3"]
    assert column(archive, "NumberOfStudyRelatedInstances", studies=["south:1"]) == [2]


@pytest.mark.parametrize("step", [1, -1])
def test_one_of_two_contents_is_chosen_whichever_came_first(archive, step):
    versions = [header("1.1.1", KVP=kvp) for kvp in (80, 90)]
    for version in versions[::step]:
        add(archive, version)
        archive.try_catch_up_index()
    add(archive, *(header("1.1.1", KVP=kvp) for kvp in range(20)), origin="reader")
    chosen, other = sorted(versions, key=digest)
    assert [hit.digest for hit in find(archive, Query("instance"))] == [digest(chosen)]
    assert column(archive, "NumberOfStudyRelatedInstances") == [1]
    archive.write("retraction", "north:1", {"action": "retract", "digests": [digest(chosen)]})
    assert [hit.digest for hit in find(archive, Query("instance"))] == [digest(other)]


def test_a_correction_is_laid_over_and_can_be_undone(archive):
    add(archive, header("1.1.1", PatientName="Wrong^Name"))
    archive.write("correction", "north:1", {"changes": {"PatientName": "Right^Name"}})
    add(archive, header("1.2.1", PatientName="Wrong^Name", StudyID="late"))
    assert column(archive, "PatientName", "instance", search="right") == ["Right^Name"] * 2
    assert not rows(archive, search="wrong") + rows(archive, match={"PatientName": "wrong*"})
    archive.write("correction", "north:1", {"changes": {"PatientName": None}})
    assert column(archive, "PatientName", search="wrong") == ["Wrong^Name"]


def test_a_retracted_study_is_hidden_until_restored(archive):
    add(archive, header("1.1.1"), header("2.1.1"))
    archive.write("retraction", "north:1", {"action": "retract"})
    for level in ("patient", "study", "series", "instance"):
        assert column(archive, "PatientID", level) == ["P2"]
    archive.write("retraction", "north:1", {"action": "restore"})
    assert count(archive, Query("instance")) == 2


def test_a_forgotten_study_leaves_nothing_in_the_search_tables(archive):
    add(
        archive,
        *(header(f"1.{n % 2}.{n}", PatientName="Ana", KVP=n // 3, StationName="CT1") for n in range(9)),
    )
    archive.write("correction", "north:1", {"changes": {"PatientName": "Eva"}})
    archive.index.replace_study("north:1", [])
    for table in ("studies", "devices", "series", "instances", "postings"):
        assert not archive.index._db.rows(f"SELECT * FROM search_{table}")


def test_what_was_stored_is_found_at_once_and_says_when_it_is_evicted(archive):
    datasets = samples.study(2)
    first, _ = (
        ingest.store(archive, io.BytesIO(samples.dataset_bytes(d)), EXPLICIT, ingest.Source("test"))
        for d in datasets
    )
    assert column(archive, "InstanceAvailability") == ["ONLINE"]
    archive.write_receipts([(first.study, first.digest)], "evicted")
    assert column(archive, "InstanceAvailability") == ["NEARLINE"]
    assert column(archive, "InstanceAvailability", "instance") == ["NEARLINE", "ONLINE"]
