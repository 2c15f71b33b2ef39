"""A running node, with Medplum's client and server at the other end."""

import json
import ssl

import pydicom
import pytest

from edgenode.archive.local_node import LocalNode
from edgenode.records import outbox
from edgenode.records.mllp import framed
from edgenode.sync.trust.certificate import new_certificate
from tests.records import peers
from tests.records.peers import bahmni
from tests.support import needs, samples, wait
from tests.support.ports import free_port
from tests.web.console.harness import Console

HERS = {"PatientID": "GAN7", "PatientName": "Peña^Inés"}
IMPRESSION = "Mass | 3^2 cm ~ R\\L & more\nOBX|9|TX|forged"


@pytest.fixture
def clinic(network):
    def clinic(**settings):
        node = network.node("clinic", init=("--hl7-port", port := free_port()), settings={"hl7": settings})
        node.hl7_port = port
        return node

    return clinic


def ordered(node):
    return json.loads(node.cli("order", "list", "--format", "json").stdout)


def alarms(node):
    return " ".join(json.dumps(one) for one in node.status()["alarms"])


def test_an_acknowledged_order_outlives_a_kill_and_is_on_any_machines_list(clinic, tmp_path):
    node = clinic()
    texts = [bahmni(), bahmni(), bahmni(patient="PID")]
    replies = peers.send(node.hl7_port, *texts, encoding="latin1")
    node.kill()
    assert [(one["MSA-1"], one["MSA-2"]) for one in replies] == [
        (code, text.split("|")[9]) for code, text in zip(("AA", "AA", "AE"), texts, strict=True)
    ]
    assert replies[2]["ERR-2"] == "PID^1^3"
    assert "PID-3" in node.cli("hl7", "refused").stdout
    node.cli("device", "add", "FINDSCU", "127.0.0.1:1")
    node.start()
    keys = (
        "-k",
        "PatientName",
        "-k",
        "AccessionNumber",
        "-k",
        "ScheduledProcedureStepSequence[0].Modality=DX",
    )
    needs.run_dcmtk("findscu", "-W", "-X", "-od", tmp_path, *keys, "127.0.0.1", node.dicom_port)
    (entry,) = map(pydicom.dcmread, tmp_path.glob("*.dcm"))
    assert (entry.PatientName, entry.AccessionNumber) == ("Peña^Inés", "ORD-1")
    assert entry.ScheduledProcedureStepSequence[0].Modality == "DX"
    assert "Peña" not in node.log()


def test_frames_may_be_cut_joined_abandoned_or_too_large(clinic):
    node = clinic()
    first, second = (framed(bahmni(number).encode()) for number in ("A", "B"))
    huge = framed(bahmni("C", "OBX|1|ED|||" + "A" * (5 << 20)).encode())
    reply = peers.exchange(
        node.hl7_port, second[:50], first[:9], first[9:] + b"\n" + huge + second, replies=3
    )
    assert [part[:2] for part in reply.split("MSA|")[1:]] == ["AA", "AR", "AA"] and "OBX-5" in reply
    peers.exchange(node.hl7_port, framed(bahmni("D").encode())[:-2], replies=0)
    assert sorted(one["AccessionNumber"] for one in ordered(node)) == ["A", "B"]


def test_only_allowed_senders_are_heard_and_another_is_shown(clinic):
    node = clinic(senders=["192.0.2.0/24"])
    assert peers.exchange(node.hl7_port, framed(bahmni().encode())) == ""
    assert not ordered(node) and "hl7.senders" in alarms(node)
    node.configure("hl7", senders=["127.0.0.1"])
    wait.until(lambda: "MSA|AA" in peers.exchange(node.hl7_port, framed(bahmni().encode())))
    wait.until(lambda: not alarms(node), interval=0.3)


def test_tls_takes_only_the_trusted_certificate(clinic, tmp_path):
    for name in ("node", "emr", "other"):
        (tmp_path / name).write_bytes(new_certificate())
    own = str(tmp_path / "node")
    node = clinic(tls_certificate=own, tls_key=own, tls_trusted=str(tmp_path / "emr"))

    def call(name):
        context = ssl.create_default_context(cafile=own)
        context.verify_flags = ssl.VERIFY_X509_PARTIAL_CHAIN
        context.check_hostname = False
        context.load_cert_chain(tmp_path / name)
        try:
            return peers.exchange(node.hl7_port, framed(bahmni(name).encode()), wrap=context.wrap_socket)
        except OSError:
            return ""

    assert "MSA|AA" in call("emr") and not call("other")
    assert [one["AccessionNumber"] for one in ordered(node)] == ["emr"]


def sign(node, image, **sections):
    with LocalNode(node.folder) as local:
        local.archive.try_catch_up_index()
        console = Console(local, node.url)
        console.session("radiologist", "Dr Mensah")
        client, path = console.client("radiologist"), f"/studies/clinic:{image.StudyInstanceUID}/report"
        if "amendment" in sections:
            study = local.archive.study(console.key(image))
            sections["replaces"] = local.archive.index.cases.get(study).reports[0].digest
        client.submit(path, **sections)


def unfinished(node):
    with LocalNode(node.folder) as local:
        return [one.state for one in outbox.unfinished(local)]


def test_messages_wait_through_an_outage_and_a_kill_and_keep_their_order(clinic, tmp_path):
    node = clinic(send_to=f"127.0.0.1:{(port := free_port())}")
    peers.send(node.hl7_port, bahmni())
    node.store([samples.instance(), image := samples.instance(**HERS, AccessionNumber="ORD-1")])
    sign(node, image, impression=IMPRESSION, critical="on")
    sign(node, image, impression="An artefact.", amendment="Seen again.")
    wait.until(
        lambda: unfinished(node) == ["waiting"] * 3 and "cannot be reached" in alarms(node), interval=0.3
    )
    node.kill()
    with peers.listening(port, tmp_path) as taken:
        node.start()
        wait.until(lambda: not unfinished(node) and not alarms(node), interval=0.3)
        images, report, amendment = taken()
    assert [one["MSH-9"][:7] + one["OBR-25"] for one in taken()] == ["ORM^O01I", "ORU^R01F", "ORU^R01C"]
    assert {(one["PID-3"], one["PID-5"], one["OBR-2"]) for one in taken()} == {("GAN7", "Peña^Inés", "ORD-1")}
    assert images.all("OBX-5")[0] == image.StudyInstanceUID
    assert report.all("OBX-5")[3:5] == [
        "Mass \\F\\ 3\\S\\2 cm \\R\\ R\\E\\L \\T\\ more",
        "OBX\\F\\9\\F\\TX\\F\\forged",
    ]
    assert (report["OBX-8"], report["OBR-32"]) == ("AA", "&Dr Mensah") and "Seen again." in amendment.all(
        "OBX-5"
    )
    with LocalNode(node.folder) as local:
        link = images.all("OBX-5")[1].replace("\\T\\", "&").removeprefix(node.url)
        opened = Console(local, node.url).client("viewer").get(link).headers["Location"]
    assert opened == f"/studies/clinic:{image.StudyInstanceUID}"


def test_a_refusal_holds_up_its_own_study_alone_and_a_retraction_is_shown(clinic, tmp_path):
    node = clinic()
    node.store(samples.instance(PatientID="HISTORY"))
    (tmp_path / "refuse").write_text("UNKNOWN")
    with peers.listening(port := free_port(), tmp_path) as taken:
        node.stop()
        node.configure("hl7", send_to=f"127.0.0.1:{port}", all_studies=True)
        node.start()
        with LocalNode(node.folder) as local:
            wait.until(lambda: outbox.has_started(local))
        node.store([held := samples.instance(PatientID="UNKNOWN"), other := samples.instance(**HERS)])
        sign(node, held, impression="Normal.")
        wait.until(lambda: unfinished(node) == ["refused", "waiting"] and taken(), interval=0.3)
        assert "need a person" in alarms(node) and "refused it" in node.cli("hl7", "outbox").stdout
        (tmp_path / "refuse").unlink()
        node.cli("hl7", "retry")
        wait.until(lambda: not unfinished(node) and not alarms(node), interval=0.3)
        assert [one["PID-3"] + one["OBR-25"] for one in taken()] == ["GAN7I", "UNKNOWNI", "UNKNOWNF"]
    peers.send(node.hl7_port, peers.message("ADT^A40", peers.PATIENT, "MRG|UNKNOWN"))
    node.cli("study", "retract", other.StudyInstanceUID, "--reason", "Wrong patient")
    wait.until(lambda: unfinished(node) == ["outdated"], interval=0.3)
    (item,) = json.loads(node.cli("hl7", "outbox", "--format", "json").stdout)
    assert item["study"].endswith(other.StudyInstanceUID)
    node.cli("hl7", "dismiss", "outbox", item["id"])
    assert not alarms(node)


@pytest.mark.parametrize("receiver", ["pih", "bahmni", "dcm4chee"])
def test_each_receiver_gets_what_it_reads(clinic, tmp_path, receiver):
    number = "7f3c2a10-5b1e-4c57-9d0a-3e8f6b2c1d44"
    with peers.listening(port := free_port(), tmp_path) as taken:
        node = clinic(send_to=f"127.0.0.1:{port}", receiver=receiver)
        peers.exchange(node.hl7_port, framed(peers.pih(number).encode()))
        (order,) = ordered(node)
        node.store(image := samples.instance(**HERS, StudyInstanceUID=order["StudyInstanceUID"]))
        sign(node, image, impression="One.\nTwo.")
        wait.until(lambda: len(taken()) == 1 + (receiver == "pih") and not unfinished(node), interval=0.3)
    first, last = taken()[0], taken()[-1]
    if receiver == "pih":
        assert [last[place] for place in ("MSH-12", "MSH-9", "OBR-3", "OBR-4", "OBR-25")] == [
            "2.3",
            "ORU^R01",
            number,
            "127689^Hip",
            "F",
        ]
        assert len(last["OBR-7"]) == 14 and last.all("OBX-5")[1:3] == ["One.", "Two."]
        assert first.all("OBX-5") == ["REVIEWED", "20240131101500", "1"]
    elif receiver == "bahmni":
        assert (first["MSH-9"], first["OBX-5"]) == ("OMG^O19^OMG_O19", image.StudyInstanceUID)
        with LocalNode(node.folder) as local:
            path = f"/dcm4chee-arc/aets/DCM4CHEE/rs/studies/{image.StudyInstanceUID}/metadata"
            assert Console(local, node.url).client().get(path).status_code == 401
            assert len(Console(local, node.url).client("viewer").get(path).json()) == 2
    else:
        values = dict(zip(last.all("OBX-3"), last.all("OBX-5"), strict=True))
        assert (last["OBX-2"], last["OBR-18"]) == ("HD", order["AccessionNumber"])
        assert (
            values["^Study Instance UID"] == image.StudyInstanceUID
            and "One.\\.br\\Two." in values["^SR Text"]
        )
