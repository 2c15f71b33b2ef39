"""Screening software, played by a device that stores a picture and a structured report."""

import io
import json

import pytest
from pydicom import Dataset
from pydicom.uid import ComprehensiveSRStorage, ImplicitVRLittleEndian, SecondaryCaptureImageStorage

from edgenode.archive import ingest
from edgenode.archive.local_node import LocalNode
from edgenode.clinical import cases
from edgenode.settings.screening import ScreeningSettings
from tests.support import samples, wait
from tests.web.console.harness import Console

RULE = {"aet": "TB-BOX", "name": "TB score", "label": "TB score", "urgent_above": 60}


def picture(of, **attributes):
    return samples.instance(
        StudyInstanceUID=of.StudyInstanceUID, SOPClassUID=SecondaryCaptureImageStorage, **attributes
    )


def verified_report(of, score):
    def number(name, value):
        item, concept, measured = Dataset(), Dataset(), Dataset()
        concept.CodeMeaning, measured.NumericValue = name, value
        item.ValueType, item.ConceptNameCodeSequence, item.MeasuredValueSequence = (
            "NUM",
            [concept],
            [measured],
        )
        return item

    content = [number("Version", 7), number("TB score", score), number("Threshold", 60)]
    kind = {"SOPClassUID": ComprehensiveSRStorage, "Modality": "SR", "VerificationFlag": "VERIFIED"}
    return samples.instance(StudyInstanceUID=of.StudyInstanceUID, ContentSequence=content, **kind)


def send_back(console, dataset, **rule):
    source = ingest.Source("c-store", screening=ScreeningSettings(**RULE | rule))
    ingest.store(
        console.archive,
        io.BytesIO(samples.dataset_bytes(dataset)),
        dataset.file_meta.TransferSyntaxUID,
        source,
    )
    return cases.get(console.archive, console.key(dataset))


def test_a_high_score_makes_the_case_urgent_at_the_hub_and_is_no_report(network):
    hub, clinic = network.node("hub", "regional"), network.node("clinic", settings={"screening": RULE})
    clinic.join(hub)
    clinic.store(
        [high := samples.instance(), low := samples.instance(PatientID="2"), samples.instance(PatientID="3")]
    )
    clinic.store([picture(high), verified_report(high, 87), verified_report(low, 60)], calling="TB-BOX")
    hub.wait_until_holds(6)

    def at_hub():
        rows = json.loads(hub.cli("case", "list", "--format", "json").stdout)
        return sorted(
            (one["PatientID"], one["urgent"], one["reports"], [r["score"] for r in one["screening"]])
            for one in rows
        )

    wait.until(
        lambda: at_hub() == [("2", False, [], [60]), ("3", False, [], []), ("P1001", True, [], [87])],
        interval=0.3,
    )
    with LocalNode(hub.folder) as local:
        reader = Console(local, hub.url).client("radiologist")
        assert "Machine's score: 87" in reader.text("/reading")
        assert "TB score: 87. This is a machine's result" in reader.text(
            f"/studies/clinic:{high.StudyInstanceUID}"
        )


def test_a_result_neither_stops_a_signature_nor_reopens_a_report(console):
    path, reader = console.store(image := samples.instance()), console.client("radiologist")
    shown = cases.fingerprint(console.archive, console.archive.study(console.key(image)))
    assert send_back(console, picture(image)).case.screenings[0].score == ""
    assert "no score could be read" in reader.text(path)
    assert cases.change_since(console.archive, console.archive.study(console.key(image)), shown) is None
    reader.submit(path + "/report", impression="Normal.")
    for late in (picture(image), verified_report(image, 99)):
        study, case = send_back(console, late)
    assert (case.state, len(case.reports), study.urgent, case.screenings[0].score) == (
        "reported",
        1,
        False,
        "99",
    )
    # The clinic marks it so if the result came while the report was still on its way there.
    console.archive.write("mark", study.key, {"urgent": True, "screening": True})
    assert cases.get(console.archive, study.key).case.state == "reported"


def test_an_x_ray_that_the_software_passes_on_is_an_image_like_any_other(console):
    console.client("radiologist").submit(
        console.store(image := samples.instance()) + "/report", impression="Normal."
    )
    case = send_back(console, samples.instance(StudyInstanceUID=image.StudyInstanceUID)).case
    assert (case.state, case.screenings) == ("reopened", [])
    assert send_back(console, picture(samples.instance())).case.to_read


@pytest.mark.parametrize(
    ("text", "label", "score"),
    [
        ("CAD4TB 7 tb score = 61,5 (limit 60)", "TB score", "61.5"),
        ("CAD4TB: 0.93", "", "0.93"),
        ("Score 12 of 100", "", ""),
        ("TB score: n/a, version 7", "TB score", ""),
    ],
)
def test_the_number_is_read_from_text_and_never_guessed(console, text, label, score):
    result = picture(samples.instance(), ImageComments=text)
    assert (
        send_back(console, result, attribute="ImageComments", label=label).case.screenings[0].score == score
    )


def test_a_private_attribute_is_read_though_it_came_with_no_type(console):
    result = picture(samples.instance(), syntax=ImplicitVRLittleEndian)
    result.private_block(0x0077, "BOX", create=True).add_new(1, "DS", "72.5")
    assert send_back(console, result, attribute="00771001", label="").study.urgent
