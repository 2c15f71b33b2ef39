import base64

import pytest

from edgenode.clinical import orders
from edgenode.records import inbox
from edgenode.web import accounts, readers
from tests.records import peers
from tests.support import samples
from tests.web.console.harness import serving

pytestmark = pytest.mark.filterwarnings("ignore:.*(Invalid value|value length)")

HERS = {"PatientID": "GAN7", "PatientName": "Peña^Inés"}
KINDS = ("Patient", "ServiceRequest", "ImagingStudy", "DiagnosticReport", "Endpoint")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Inés has a reported order, an older study and an open order. A stranger has her number elsewhere."""
    with serving(tmp_path_factory.mktemp("fhir") / "node", fhir={"enabled": True}) as console:
        for text in (
            peers.bahmni("ORD-1", "ZDS|1.2.3", priority="S"),
            peers.bahmni("ORD-2", patient="PID|||N,1|| Awa"),
        ):
            inbox.answer(console.local, text.encode(), "192.0.2.7")
        path = console.store(samples.instance(**HERS, StudyInstanceUID="1.2.3", AccessionNumber="ORD-1"))
        console.client("radiologist").submit(path + "/report", findings="Opacité.", impression="Pneumonia.")
        console.store(samples.instance(**HERS, StudyInstanceUID="1.2.4", StudyDate="20230615", Modality="US"))
        other = {"PatientName": "Diallo^Musa", "PatientSex": "M", "ReferringPhysicianName": "Okafor^Chi"}
        console.store(samples.instance(PatientID="GAN7", IssuerOfPatientID="St Mary", **other))
        odd = dict.fromkeys(
            ("PatientID", "PatientName", "Modality", "PatientBirthDate", "AccessionNumber"), ""
        )
        console.store(
            samples.instance(**odd, StudyDate="20241399", SeriesInstanceUID="a b", StudyDescription="\x01")
        )
        yield console


def found(client, query):
    reply = client.get(f"/fhir/{query}")
    assert reply.status_code == 200 and reply.headers["Content-Type"].startswith("application/fhir+json"), (
        reply.text
    )
    resources = [one["resource"] for one in reply.json().get("entry", [])]
    assert reply.json()["total"] == len(resources)
    return resources


def references(value):
    if isinstance(value, dict):
        return {value["reference"]} if "reference" in value else references(list(value.values()))
    return set().union(*map(references, value)) if isinstance(value, list) else set()


def test_every_reply_is_valid_and_every_reference_resolves(site):
    client = site.client("viewer")
    bundles = [client.get(f"/fhir/{kind}").json() for kind in KINDS]
    assert [one["total"] for one in bundles] == [4, 2, 4, 1, 1]
    resources = [entry["resource"] for one in bundles for entry in one["entry"]]
    assert [client.get(f"/fhir/{one['resourceType']}/{one['id']}").json() for one in resources] == resources
    assert references(resources) <= {f"{one['resourceType']}/{one['id']}" for one in resources}
    others = [client.get(f"/fhir/{path}").json() for path in ("metadata", "Patient/0", "Patient?name=nobody")]
    assert peers.faults_of([*bundles, *resources, *others]) == []
    assert peers.faults_of([resources[0] | {"birthDate": "19700203"}])


def test_a_report_has_what_openmrs_and_ihe_need_and_an_amendment_takes_its_place(console, take):
    take(peers.bahmni("ORD-1", "ZDS|1.2.3"))
    path, reader = (
        console.store(samples.instance(**HERS, StudyInstanceUID="1.2.3")),
        console.client("radiologist"),
    )
    reader.submit(path + "/report", findings="Opacité.", impression="Pneumonia.", critical="on")
    (first,) = found(reader, "DiagnosticReport?status=final")
    assert first.keys() >= {"subject", "issued", "performer", "resultsInterpreter", "imagingStudy", "basedOn"}
    assert first["conclusion"].startswith("Critical result.") and first["conclusion"].endswith("Pneumonia.")
    assert "FINDINGS:\nOpacité." in base64.b64decode(first["presentedForm"][0]["data"]).decode()
    digest = console.archive.index.cases.get(console.archive.study("clinic:1.2.3")).reports[0].digest
    reader.submit(path + "/report", impression="Normal.", amendment="Wrong side.", replaces=digest)
    (second,) = found(reader, "DiagnosticReport?status=amended")
    assert (second["id"], second["conclusion"]) == (first["id"], "Normal.")
    console.client("clerk").submit(path + "/retract", reason="A phantom")
    assert [found(reader, kind) for kind in KINDS[:4]] == [[]] * 4


@pytest.mark.parametrize(
    ("query", "count"),
    [
        ("Patient?identifier=GAN7", 2),
        ("Patient?identifier=urn:edgenode:patient-id:St%2520Mary|GAN7", 1),
        ("Patient?identifier=http://other|GAN7", 0),
        ("Patient?identifier=N\\,1,nobody", 1),
        ("Patient?identifier=|", 0),
        ("Patient?name=pen&given=INES", 1),
        ("Patient?family=ines", 0),
        ("Patient?name=%25", 0),
        ("Patient?birthdate=1970-02&gender=male", 1),
        ("Patient?birthdate=lt1970-02-03", 0),
        ("ServiceRequest?status=active", 1),
        ("ServiceRequest?identifier=ORD-1&status=completed&authored=gt2020-01-01T00:00:00+02:00", 1),
        ("ImagingStudy?identifier=urn:dicom:uid|urn:oid:1.2.4", 1),
        ("ImagingStudy?patient.identifier=urn:edgenode:patient-id:clinic|GAN7", 2),
        ("ImagingStudy?subject:Patient.name=diallo", 1),
        ("ImagingStudy?modality=US,MR", 1),
        ("ImagingStudy?started=ge2023-06-15&started=lt2024", 1),
        ("ImagingStudy?started=ne2023", 2),
        ("DiagnosticReport?identifier=ORD-1&issued=ge2020", 1),
        ("DiagnosticReport?issued=le2020", 0),
    ],
)
def test_searches(site, query, count):
    assert len(found(site.client("viewer"), query)) == count


def test_references_are_searched_and_pages_miss_nothing(site):
    client = site.client("viewer")
    (report,) = found(client, "DiagnosticReport")
    assert found(client, f"DiagnosticReport?based-on={report['basedOn'][0]['reference']}") == [report]
    assert len(found(client, f"ImagingStudy?patient={report['subject']['reference']}")) == 2
    for kind in ("Patient", "ImagingStudy"):
        address, seen = f"/fhir/{kind}?_count=1", []
        while address:
            bundle = client.get(address.removeprefix(site.url)).json()
            seen += [one["resource"] for one in bundle["entry"]]
            address = {one["relation"]: one["url"] for one in bundle["link"]}.get("next")
        assert seen == found(client, kind)


@pytest.mark.parametrize(
    "query",
    [
        "Patient?nmae=x",
        "Patient?birthdate=03/02/1970",
        "Patient?name:exact=x",
        "Patient?_count=-1",
        "Patient?birthdate=0000",
        "Patient?name=" + "a," * 200,
    ],
)
def test_a_search_that_cannot_be_kept_to_is_refused(site, query):
    reply = site.client("viewer").get(f"/fhir/{query}")
    assert (reply.status_code, reply.json()["resourceType"]) == (400, "OperationOutcome")


def test_it_is_off_until_set_and_needs_a_role_that_sees_patients(site, tmp_path):
    assert [site.client(role).get("/fhir/Patient").status_code for role in (None, "coordinator")] == [
        401,
        403,
    ]
    assert site.client("admin").upload("/fhir/Patient", b"{}").status_code == 405
    token = {"Authorization": f"Bearer {accounts.create_token(site.local.private, 'emr', 'viewer')}"}
    assert (
        site.client().post("/fhir/Patient/_search", data={"name": "diallo"}, headers=token).json()["total"]
        == 1
    )
    trail = site.local.private.rows(
        "SELECT action, study FROM audit WHERE actor = 'token:emr' AND protocol = 'fhir'"
    )
    assert {(action, bool(study)) for action, study in trail} == {("view", True), ("search", False)}
    with serving(tmp_path / "off") as console:
        assert "fhir.enabled" in console.client("viewer").get("/fhir/metadata").text


def test_a_scope_limits_searches_reads_and_links(site):
    everything = {kind: found(site.client("viewer"), kind) for kind in KINDS[:4]}
    client = site.client("radiologist")
    readers.change_profile(site.local, "radiologist", scope=readers.AccountScope(["Okafor^Chi"]))
    for kind, count in zip(everything, (1, 0, 1, 0), strict=True):
        own = found(client, kind)
        assert len(own) == count and "Peña" not in str(own)
        assert [one for one in everything[kind] if client.get(f"/fhir/{kind}/{one['id']}").ok] == own
    assert client.get("/IHEInvokeImageDisplay?accessionNumber=ORD-1").status_code == 404
    assert "1.2.3" not in client.get("/IHEInvokeImageDisplay?patientID=GAN7").headers["Location"]


def test_a_link_opens_one_study_and_never_chooses_between_patients(site):
    client, start = site.client("viewer"), "/IHEInvokeImageDisplay?requestType="
    for query in ("STUDY&accessionNumber=ORD-1", "PATIENT&patientID=GAN7^^^EMR&mostRecentResults=1"):
        assert client.get(start + query).headers["Location"] == "/studies/clinic:1.2.3"
    assert (
        orders.get(site.archive, "ORD-2").study
        in client.get(start + "STUDY&accessionNumber=ORD-2").headers["Location"]
    )
    page = client.text(start + "PATIENT&patientID=GAN7&mostRecentResults=1")
    assert "More than one patient" in page and "Diallo" in page and "Peña" in page
    assert [client.get(start + query).status_code for query in ("STUDY", "STUDY&accessionNumber=*")] == [
        400,
        404,
    ]
    assert "accessionNumber" in site.client().get(start + "STUDY&accessionNumber=ORD-1").headers["Location"]
