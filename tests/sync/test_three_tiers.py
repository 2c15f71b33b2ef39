"""The main job: clinic to regional to national, and on to the right reader."""

import json
from types import SimpleNamespace

import pytest

from edgenode.model.shipped import FILTERS
from tests.support import inside, needs, samples, shared, wait

SR = "1.2.840.10008.5.1.4.1.1.88.11"


@pytest.fixture
def net(network):
    roles = {"national": "national", "regional": "regional", "clinic": "clinic", "other": "clinic"}
    nodes = {name: network.node(name, role) for name, role in (roles | {"reader": "reader"}).items()}
    net = SimpleNamespace(**nodes)
    net.regional.join(net.national)
    net.clinic.join(net.regional)
    inside.connect(net.other, net.regional)
    net.reader.join(net.regional, "--physician", "Nunez^Ana")
    return net


def test_the_shared_ct_sent_by_storescu_is_exported_unchanged_by_the_national_hub(net):
    files = shared.files("ct-head")
    needs.run_dcmtk("storescu", "-aec", net.clinic.aet, "127.0.0.1", net.clinic.dicom_port, *files)
    wait.until(lambda: len(inside.held(net.national) & inside.held(net.clinic)) >= len(files), interval=0.2)
    assert len(files) == 28
    assert net.national.digests() >= samples.digests(files)


def test_a_reader_gets_its_physicians_studies_however_spelt_and_no_others(net):
    spellings = ["Nunez^Ana", "NÚÑEZ^ANA", "nunez^ana^^^", "Núñez^Ana^^Dra."]
    referred = [
        samples.instance(ReferringPhysicianName=n, SpecificCharacterSet="ISO_IR 192") for n in spellings
    ]
    others = [samples.instance(ReferringPhysicianName=n) for n in ("Nunez^Anabel", "Nunez", "", "Ana^Nunez")]
    net.clinic.store(others + referred)
    inside.wait_for(net.national, others + referred)
    inside.wait_for(net.reader, referred)
    assert not inside.instances(net.reader) & samples.digests(others)
    unclaimed = net.regional.status()["unclaimed_physicians"]
    assert unclaimed["Nunez^Anabel"] == 1
    assert not unclaimed.keys() & set(spellings)


def test_what_a_reader_adds_goes_up_and_down_to_that_clinic_alone(net):
    study = samples.study(2, ReferringPhysicianName="Nunez^Ana", PatientName="Private^Person")
    net.clinic.store(study)
    inside.wait_for(net.reader, study)
    same = {word: study[0][word].value for word in ("StudyInstanceUID", "PatientID", "PatientName")}
    report = samples.instance(SOPClassUID=SR, Modality="SR", **same)
    net.reader.store(report)
    inside.wait_for(net.clinic, [report])
    inside.wait_for(net.national, [report])

    own = samples.instance()
    net.other.store(own)
    inside.wait_for(net.national, [own])
    inside.wait_for(net.other, [own], exactly=True)
    assert not inside.traces(net.other, study[0].StudyInstanceUID)
    assert samples.digest(own) not in inside.instances(net.clinic)


def test_what_the_national_hub_adds_comes_down_to_the_clinic(net):
    study = samples.study(1)
    net.clinic.store(study)
    inside.wait_for(net.national, study)
    added = samples.instance(StudyInstanceUID=study[0].StudyInstanceUID, PatientID=study[0].PatientID)
    net.national.store(added)
    inside.wait_for(net.clinic, [added])


def test_receipts_flow_back_until_status_shows_nothing_left(net):
    net.clinic.store(samples.study(3))

    def is_clear():
        (link,) = net.clinic.status()["links"]
        assert link["up"] and link["last_contact"] and not link["refused"]
        return link["send"]["objects"] == link["send"]["bytes"] == link["send"]["seconds_left"] == 0

    wait.until(is_clear)
    assert "regional (parent): up" in net.clinic.cli("status").stdout


def test_widening_a_scope_back_fills_and_narrowing_it_withdraws(net):
    study = samples.study(2, ReferringPhysicianName="Okafor^Ngozi", PatientName="Withdrawn^Later")
    kept = samples.study(1, ReferringPhysicianName="Nunez^Ana")
    net.clinic.store(study + kept)
    inside.wait_for(net.regional, study)

    net.regional.cli("peer", "scope", "reader", "--alias", "Okafor^Ngozi")
    inside.wait_for(net.reader, study + kept)

    net.regional.cli("peer", "scope", "reader", "--physician", "Nunez^Ana")
    wait.until(lambda: not inside.instances(net.reader) & samples.digests(study))
    if not net.reader.couchdb:
        wait.until(lambda: not inside.traces(net.reader, "Withdrawn"))
    assert samples.digests(kept) <= inside.held(net.reader)
    assert samples.digests(study) <= inside.held(net.regional)

    net.regional.cli("peer", "scope", "reader", "--alias", "Okafor^Ngozi")
    inside.wait_for(net.reader, study)


def test_a_shipped_filter_chooses_the_studies_of_a_feed(net, network):
    ct, mr, us = (samples.instance(Modality=modality) for modality in ("CT", "MR", "US"))
    net.other.store([us, ct, mr])
    viewer = network.node("viewer", "reader")
    viewer.join(net.national, "--filter", FILTERS / "selectors" / "modality.json")
    inside.wait_for(viewer, [ct, mr])
    assert samples.digest(us) not in inside.instances(viewer)
    listed = json.loads(net.national.cli("peer", "list", "--format", "json").stdout)
    assert "ModalitiesInStudy" in next(row["scope"] for row in listed if row["name"] == "viewer")
    viewer.kill()


def test_a_clinic_with_two_parents_serves_both_and_may_filter_one(net, network, tmp_path):
    second = network.node("second", "regional")
    (tmp_path / "mr.json").write_text('{"Modality": "MR"}')
    net.clinic.cli("join", second.invite("clinic"), "--filter", tmp_path / "mr.json")
    ct, mr = samples.instance(Modality="CT"), samples.instance(Modality="MR")
    net.clinic.store([ct, mr])
    inside.wait_for(net.regional, [ct, mr])
    inside.wait_for(second, [mr], exactly=True)

    # The clinic is now below the national hub by two routes, and its signature proves both.
    inside.connect(second, net.national)
    wait.until(lambda: (link := inside.link(second, "national"))["up"] and not link["send"]["objects"])
    assert inside.link(second, "national")["problems"] == []


def test_no_log_holds_a_patients_name_or_a_credential(net):
    study = samples.study(1, PatientName="Unloggable^Name", ReferringPhysicianName="Nunez^Ana")
    net.clinic.store(study)
    inside.wait_for(net.reader, study)
    credential = inside.Caller(net.clinic, net.regional).credential
    for node in vars(net).values():
        assert "is ready" in node.log()
        assert (
            "Unloggable" not in node.log() and credential not in node.log() and "Traceback" not in node.log()
        )
    assert not inside.traces(net.regional, credential)
