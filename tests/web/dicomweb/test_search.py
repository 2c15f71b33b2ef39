from xml.etree import ElementTree

import pytest

from tests.support import samples
from tests.web.dicomweb.caller import parts

XML = "{http://dicom.nema.org/PS3.19/models/NativeDICOM}"


@pytest.fixture
def studies(web):
    made = [
        samples.study(3, series=2, PatientID="QIDO", PatientName="Núñez^José María", StudyDate="20200101"),
        samples.study(1, PatientID="QIDO", PatientName="<b>&^Li", StudyDate="20200202", Modality="MR"),
        samples.study(1, PatientID="QIDO", PatientName="Okoye^Ada", StudyDate="20210101", Modality="US"),
    ]
    web.store(*(instance for study in made for instance in study))
    return made


def value(result, tag):
    return result[tag]["Value"][0]


@pytest.mark.parametrize(
    ("query", "dates"),
    [
        ({}, ["20210101", "20200202", "20200101"]),
        ({"PatientName": "nunez*"}, ["20200101"]),
        ({"00080020": "20200115-20201231"}, ["20200202"]),
        ({"ModalitiesInStudy": "MR,US"}, ["20210101", "20200202"]),
        ({"ModalitiesInStudy": ["CT", "US"]}, ["20210101", "20200101"]),
        ({"PatientName": "jose maria", "fuzzymatching": "true"}, ["20200101"]),
        ({"limit": 1, "offset": 1}, ["20200202"]),
        ({"orderby": "StudyDate", "limit": 2}, ["20200101", "20200202"]),
    ],
)
def test_studies_are_matched_ordered_and_paged(web, studies, query, dates):
    assert [
        value(item, "00080020") for item in web.get("/studies", PatientID="QIDO", **query).json()
    ] == dates


def test_the_dicomweb_client_searches_every_level(web, studies):
    first = studies[0][0]
    (study,) = web.client.search_for_studies(search_filters={"StudyInstanceUID": first.StudyInstanceUID})
    assert [value(study, tag) for tag in ("00080061", "00201206", "00201208")] == ["CT", 2, 6]
    assert value(study, "00100010") == {"Alphabetic": "Núñez^José María"}
    assert len(web.client.search_for_series(first.StudyInstanceUID)) == 2
    assert len(web.client.search_for_instances(first.StudyInstanceUID)) == 6
    found = web.client.search_for_instances(first.StudyInstanceUID, first.SeriesInstanceUID)
    assert [value(item, "00200013") for item in found] == [1, 2, 3]
    everywhere = web.client.search_for_instances(
        search_filters={"PatientID": "QIDO"}, get_remaining=True, limit=3
    )
    assert len(everywhere) == 8
    assert all({"00080020", "00080060"} <= set(item) for item in everywhere)
    assert web.client.search_for_studies(search_filters={"PatientID": "NOBODY"}) == []


@pytest.mark.parametrize(
    "included", [["KVP", "00080070"], "KVP,00080070", ["00180060,Manufacturer", "StudyID"], "all"]
)
def test_includefield_is_taken_in_any_spelling(web, studies, included):
    result = web.get(f"/studies/{studies[0][0].StudyInstanceUID}/instances", includefield=included).json()[0]
    assert (value(result, "00180060"), value(result, "00080070")) == (120, "Synthetic")


def test_addresses_resolve_on_this_port_and_behind_a_proxy(web, studies):
    query = {"SOPInstanceUID": studies[1][0].SOPInstanceUID, "includefield": "all"}
    (result,) = web.get("/instances", **query).json()
    assert samples.digest(parts(web.get(value(result, "00081190")))[0][1]) == samples.digest(studies[1][0])
    assert parts(web.get(result["7FE00010"]["BulkDataURI"]))[0][1] == studies[1][0].PixelData
    proxy = {"X-Forwarded-Proto": "https", "X-Forwarded-Host": "pacs.example", "X-Forwarded-Prefix": "/a/b"}
    (proxied,) = web.get("/instances", headers=proxy, **query).json()
    for direct, behind in (
        (value(result, "00081190"), value(proxied, "00081190")),
        (result["7FE00010"]["BulkDataURI"], proxied["7FE00010"]["BulkDataURI"]),
    ):
        assert behind == direct.replace(web.node.url, "https://pacs.example/a/b")


def test_xml_results_keep_markup_as_text(web, studies):
    accept = 'multipart/related; type="application/dicom+xml"'
    ((_, body),) = parts(web.get("/studies", accept, PatientID="QIDO", StudyDate="20200202"))
    assert ElementTree.fromstring(body).findtext(f"*[@keyword='PatientName']//{XML}FamilyName") == "<b>&"


def test_an_unknown_parameter_is_ignored_and_a_cut_list_is_said_to_be_so(web, studies):
    reply = web.get("/studies", Nonsense="1", includefield="Drivel", _="1700000000")
    assert len(reply.json()) == 3
    assert reply.headers["Warning"].startswith("299 ")
    assert "ignored: Nonsense, _, Drivel" in reply.headers["Warning"]
    cut = [
        "additional results" in web.get("/studies", limit=limit).headers.get("Warning", "")
        for limit in (0, 2, 3)
    ]
    assert cut == [True, True, False]


@pytest.mark.parametrize("query", [{"limit": "-1"}, {"offset": "x"}, {"StudyDate": "soon"}])
def test_a_bad_query_is_explained(web, query):
    reply = web.get("/studies", **query)
    assert reply.status_code == 400
    assert next(iter(query)) in reply.json()["error"]


def test_a_token_is_needed_and_only_configured_origins_may_call(web, studies):
    assert web.get("/studies", headers={"Authorization": "Bearer wrong"}).status_code == 401
    for origin, allowed in (("https://viewer.example", True), ("https://other.example", False)):
        asking = {"Origin": origin, "Access-Control-Request-Method": "GET"}
        for reply in (
            web.session.options(web.root + "/studies", headers=asking),
            web.get("/studies", headers={"Origin": origin}),
        ):
            assert reply.headers.get("Access-Control-Allow-Origin") == (origin if allowed else None)
