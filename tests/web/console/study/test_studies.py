import csv
import io
import zipfile

import pytest
from PIL import Image
from pydicom import Dataset
from pydicom.data import get_testdata_file

from edgenode.archive.cache import eviction
from edgenode.clinical import orders
from edgenode.model.documents import new_document
from edgenode.runtime import audit
from tests.support import samples
from tests.web.console.harness import encapsulated_pdf, pdf_with, words


def actions_on(console, dataset):
    found = audit.entries(console.local.private, audit.Filter(studies=[console.key(dataset)]))
    return [(entry.actor, entry.action) for entry in found]


def held_also_at(console, node, datasets):
    fields = {"held": sorted(samples.digests(datasets)), "clock": 1}
    console.archive.put([new_document("receipt", node, b"its secret", console.key(datasets[0]), fields)])
    console.archive.try_catch_up_index()


@pytest.mark.parametrize(
    "typed", ["d'avila", "D'ÁVILA, Inés", "ines d'av", "ZX-77", "ZX-7", '"Ines', "1961-07-08", "a<b zx"]
)
def test_a_patient_is_found_as_a_person_would_type(console, typed):
    facts = {"PatientID": "ZX-771", "PatientBirthDate": "19610708", "StudyDescription": "a<b"}
    console.store(
        samples.instance(PatientName="D'Ávila^Inés", **facts), samples.instance(PatientName="Other^One")
    )
    found = console.client("viewer").text("/studies", q=typed)
    assert "D'Ávila, Inés" in found and "Other, One" not in found


def test_studies_are_filtered_by_modality_and_date_and_paged(console):
    console.store(
        *(samples.instance(PatientName=f"Paged^N{n:02}", StudyDate=f"199101{n + 1:02}") for n in range(27))
    )
    client, january = console.client("viewer"), {"from": "1991-01-01", "to": "1991-01-31"}
    assert [client.text("/studies", page=page, **january).count("Paged, N") for page in (1, 2)] == [25, 2]
    assert client.text("/studies", q="paged", to="1991-01-03").count("Paged, N") == 3
    assert "Nothing matches" in client.text("/studies", modality="MR", **january)
    assert client.get("/studies?page=-1").status_code == client.get("/studies?from=soon").status_code == 400


def test_a_study_says_how_far_it_has_come(console):
    datasets = samples.study(3)
    path, client = console.store(*datasets), console.client("clerk")
    assert "Only on this node" in client.text(path)
    held_also_at(console, "hub", datasets[:2])
    assert "Sent 2 of 3" in client.text(path)
    held_also_at(console, "hub", datasets)
    assert "Delivered" in client.text(path) and "hub 3 / 3" in client.text(path)
    console.archive.write_receipts([(console.key(one), samples.digest(one)) for one in datasets], "evicted")
    assert "Kept at another node" in client.text(path)
    refused = client.get(f"{path}/zip")
    assert refused.status_code == 503 and "hub" in words(refused)
    client.submit(f"{path}/fetch")
    assert "0 of 3 here" in client.text(path)
    assert console.archive.documents(console.key(datasets[0]), "request")


def test_viewing_a_study_counts_as_using_it_and_listing_does_not(console):
    def last_used():
        return console.archive.index._db.one(
            "SELECT key FROM cache JOIN studies ON id = study ORDER BY used DESC"
        )[0]

    viewed, listed, client = samples.instance(), samples.instance(), console.client("viewer")
    client.text(f"{console.store(viewed)}/viewer")
    thumbnail = Image.open(io.BytesIO(client.get(f"{console.store(listed)}/thumbnail").content))
    assert thumbnail.size == (192, 192) and last_used() == console.key(viewed)


def test_urgent_and_pinned_are_set_and_unset(console):
    dataset = samples.instance()
    path, key, client = console.store(dataset), console.key(dataset), console.client("clerk")
    for wanted in (True, False):
        client.submit(f"{path}/urgent", urgent=int(wanted))
        client.submit(f"{path}/pin", pinned=int(wanted))
        assert console.archive.study(key).urgent == (key in eviction.pinned(console.local.private)) == wanted


def test_a_zip_holds_the_same_bytes_and_is_audited(console):
    datasets = samples.study(2, series=2, rows=700, noise=True)
    path, client = console.store(*datasets), console.client("viewer")
    client.text(path)
    with zipfile.ZipFile(io.BytesIO(client.get(f"{path}/zip").content)) as archive:
        assert samples.digests(map(archive.read, archive.namelist())) == samples.digests(datasets)
        assert len({name.partition("/")[0] for name in archive.namelist()}) == 2
    assert actions_on(console, datasets[0]) == [("user:viewer", "view"), ("user:viewer", "export")]


def test_an_upload_stores_what_it_can_and_names_what_it_cannot(console):
    datasets, packed = samples.study(2), io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, data in zip(
            ("../a.dcm", "b", "again"), map(samples.part10, [*datasets, datasets[0]]), strict=True
        ):
            archive.writestr(name, data)
        archive.writestr("cut.dcm", samples.part10(samples.instance())[:-99])
        archive.writestr("autorun.inf", "[autorun]")
    outcome = console.client("clerk").upload("/studies/upload", packed.getvalue(), urgent=1).json()
    assert (outcome["stored"], outcome["duplicate"], outcome["skipped"]) == (2, 1, 2)
    assert [name for name, _ in outcome["reasons"]] == ["cut.dcm", "autorun.inf"]
    study = console.archive.study(console.key(datasets[0]))
    assert study.urgent and study.held == 2
    assert not list((console.local.folder / "incoming").iterdir())


def test_every_tag_can_be_browsed_nested_and_private_too(console):
    dataset = samples.instance(RequestAttributesSequence=[Dataset()])
    dataset.RequestAttributesSequence[0].RequestedProcedureID = "DEEP-1"
    dataset.private_block(0x0029, "ACME", create=True).add_new(0x01, "LO", "private words")
    tags = f"{console.store(dataset)}/instances/{samples.digest(dataset)}/tags"
    client = console.client("viewer")
    for expected in (
        "RequestedProcedureID SH DEEP-1",
        "0029,1001",
        "private words",
        "PixelData OW Binary data",
    ):
        assert expected in client.text(tags)
    assert "KVP DS 120" in client.text(tags, q="00180060") and "PatientName" not in client.text(
        tags, q="00180060"
    )


def test_an_instance_is_reached_only_through_its_own_study(console):
    ours, theirs = samples.instance(), samples.instance()
    path = console.store(ours, theirs)
    for ending in ("", "/tags", "/file", "/frames/1"):
        assert (
            console.client("viewer").get(f"{path}/instances/{samples.digest(theirs)}{ending}").status_code
            == 404
        )


def test_any_structured_report_reads_as_an_outline(console):
    file = get_testdata_file("test-SR.dcm")
    text = console.client("viewer").text(f"{console.store(file)}/instances/{samples.digest(file)}")
    for expected in ("Diagnosis", "Diameter: 3 cm", "A mass of", "Signed by Riesmeier, Jörg"):
        assert expected in text


def test_a_pdf_is_shown_as_pictures_and_saved_as_it_came(console):
    dataset, client = encapsulated_pdf("Referral letter"), console.client("viewer")
    address = f"{console.store(dataset)}/instances/{samples.digest(dataset)}"
    assert "1 / 2" in (text := client.text(address)) and "Referral letter" in text
    darkest = [
        Image.open(io.BytesIO(client.get(f"{address}?picture=1&page={n}").content))
        .convert("L")
        .getextrema()[0]
        for n in (1, 2)
    ]
    assert darkest[0] < 100 < darkest[1]
    assert client.get(f"{address}?download=1").content.rstrip(b"\0") == pdf_with("Referral letter")
    assert "Download the file" in words(client.get(f"{address}?page=3"))


def test_tag_search_shows_what_was_asked_for_and_exports_cells_as_text(console):
    console.store(
        samples.instance(KVP="61", PatientName="=cmd^Low"), samples.instance(KVP="63", PatientName="Not^This")
    )
    client = console.client("viewer")
    assert "=cmd^Low" in (found := client.text("/search", q="KVP<62")) and "Not^This" not in found
    (row,) = csv.DictReader(io.StringIO(client.get("/search/export?q=KVP<62").content.decode("utf-8-sig")))
    assert (row["PatientName"], row["KVP"]) == ("'=cmd^Low", "61")
    refused = client.get("/search?q=KVPP=1")
    assert refused.status_code == 400 and "KVPP" in words(refused)


def test_an_exported_search_is_audited_for_each_site_that_has_the_study(console):
    console.store(dataset := samples.instance(KVP="171"))
    (ours,) = console.archive.documents(console.key(dataset), "instance")
    other = f"elsewhere:{dataset.StudyInstanceUID}"
    fields = {name: ours.body[name] for name in ("syntax", "objects", "header", "clock")}
    console.archive.put([new_document("instance", "elsewhere", b"its secret", other, fields)])
    console.archive.try_catch_up_index()
    console.client("viewer").get("/search/export?q=KVP=171")
    found = audit.entries(console.local.private, audit.Filter(action="export"))
    assert {entry.study for entry in found} >= {console.key(dataset), other}


def test_an_order_takes_a_referral_before_its_images_and_can_be_cancelled(console):
    client = console.client("clerk")
    name = {"PatientName.family": "Ordóñez", "PatientName.given": "Eva"}
    client.submit("/orders", **name, PatientID="O-1", Modality="US", RequestedProcedureDescription="Kidneys")
    (order,) = (one for one in orders.listing(console.archive) if one.attributes["PatientID"] == "O-1")
    assert order.attributes["PatientName"] == "Ordóñez^Eva" and "Ordóñez, Eva" in client.text("/orders")
    client.submit(f"/studies/{order.study}/notes", text="Flank pain since Monday")
    assert (
        "No images have arrived" in (page := client.text(f"/studies/{order.study}")) and "Flank pain" in page
    )
    client.submit("/orders/cancel", study=order.study)
    assert "Ordóñez" not in client.text("/orders") and "Cancelled" in client.text("/orders", all=1)
