import pytest

from edgenode.clinical import attachments
from tests.support import samples
from tests.web.console.harness import pdf_with

PAGE = b"<html><svg xmlns='http://www.w3.org/2000/svg'><script>document.title='ran'</script></svg></html>"


def attach(console, data, media_type, name="scan"):
    dataset, client = samples.instance(PatientID=samples.uid()), console.client("clerk")
    path = console.store(dataset)
    assert client.upload(f"{path}/attachments", data, media_type, file=name).status_code == 204
    (one,) = attachments.attachments(console.archive, console.key(dataset))
    return client, f"{path}/attachments/{one.id}"


@pytest.mark.parametrize(
    "media_type", ["text/html", "image/svg+xml", "application/xhtml+xml", "text/xml", "image/png"]
)
def test_an_upload_never_runs_as_a_page(console, media_type):
    client, address = attach(console, PAGE, media_type, 'a".html')
    reply = client.get(address)
    assert reply.content == PAGE
    assert reply.headers["Content-Security-Policy"].startswith("sandbox;")
    assert reply.headers["X-Content-Type-Options"] == "nosniff"
    saved = reply.headers.get("Content-Disposition") == 'attachment; filename="attachment.bin"'
    assert saved != (reply.headers["Content-Type"] == media_type == "image/png")


def test_a_scanned_referral_is_shown_and_audio_can_be_sought(console):
    client, address = attach(console, pdf_with("Please see this patient"), "application/pdf")
    assert "Please see this patient" in client.text(address)
    client, address = attach(console, bytes(range(100)), "audio/ogg")
    reply = client.get(address, headers={"Range": "bytes=90-"})
    assert (reply.status_code, reply.headers["Content-Range"]) == (206, "bytes 90-99/100")
    assert reply.content == bytes(range(90, 100))


def test_a_note_about_the_patient_shows_with_their_other_studies(console):
    first, second = (console.store(samples.instance(PatientID="V-2")) for _ in range(2))
    client = console.client("clerk")
    client.submit(f"{first}/notes", text="Allergic to contrast", about="patient")
    client.submit(f"{first}/notes", text="Moved during the scan")
    assert "Allergic to contrast" in client.text(second) and "Moved during" not in client.text(second)
    assert "Moved during" in console.client("radiologist").text(f"{first}/report")


def test_a_file_past_the_limit_is_refused_and_leaves_nothing(console, monkeypatch):
    monkeypatch.setattr(attachments, "MAX_FILE_BYTES", 1000)
    path, client = console.store(samples.instance()), console.client("clerk")
    for body in (bytes(1001), iter([bytes(600), bytes(600)])):
        assert client.upload(f"{path}/attachments", body).status_code == 413
    assert not list((console.local.folder / "incoming").iterdir())
