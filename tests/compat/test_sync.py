"""Nodes of an earlier release and of today's exchange everything, over a link and by courier."""

import json

import pytest

from tests.compat.driver import RELEASES, run_all
from tests.support import samples, wait

either_is_old = pytest.mark.parametrize("old", ["child", "parent"], ids="old {}".format)
every_release = pytest.mark.parametrize("release", RELEASES)


def pair(network, release, old, **options):
    hub = network.node("hub", "regional", release=release if old == "parent" else None, **options)
    return hub, network.node("clinic", release=release if old == "child" else None, **options)


def addition(study):
    same = ("StudyInstanceUID", "PatientID", "PatientName")
    return samples.instance(**{keyword: study[0][keyword].value for keyword in same})


def shown(node, uid):
    """The study's patient and notes, and how many objects the node still owes its peer."""
    found, notes, status = map(
        json.loads, run_all(node, "search * --json", f"study attachments {uid} --json", "status --json")
    )
    (link,) = status["links"]
    assert not link["refused"]
    return [row["PatientName"] for row in found], [note["content"] for note in notes], link["send"]["objects"]


@every_release
@either_is_old
def test_images_corrections_notes_and_receipts_cross_a_link_both_ways(network, release, old):
    hub, clinic = pair(network, release, old)
    clinic.join(hub, via=network.link(hub, rate=400_000))  # slow enough for images to be packed
    clinic.store(study := samples.study(3, rows=128))
    hub.wait_until_holds(3)
    uid = study[0].StudyInstanceUID
    hub.store(added := addition(study))
    hub.cli("correction", "add", uid, "PatientName=Núñez^Eva", "--reason", "Misheard")
    clinic.cli("study", "note", uid, "Coughing")
    for node in (clinic, hub):
        wait.until(lambda node=node: shown(node, uid) == (["Núñez^Eva"], ["Coughing"], 0), interval=0.5)
        node.wait_until_holds(4)
        assert node.digests("--original") == samples.digests([*study, added])
        assert "Traceback" not in node.log()


@every_release
def test_a_link_made_by_the_release_goes_on_as_each_end_is_upgraded(network, release):
    hub, clinic = (
        network.node(n, r, release=release) for n, r in (("hub", "regional"), ("clinic", "clinic"))
    )
    clinic.join(hub)
    sent = []
    for upgraded in (None, hub, clinic):
        if upgraded:
            upgraded.upgrade().start()
        sent += samples.study(1)
        clinic.store(sent[-1])
        hub.wait_until_holds(len(sent))
    assert hub.digests() == samples.digests(sent)
    wait.until(lambda: not clinic.status()["links"][0]["send"]["objects"], "the receipts are back")


@every_release
@either_is_old
def test_courier_bundles_are_read_both_ways(network, release, old, tmp_path):
    hub, clinic = pair(network, release, old, start=False)
    study, drive = samples.study(3, rows=64), tmp_path / "drive"
    drive.mkdir()
    uid, added = study[0].StudyInstanceUID, addition(study)
    run_all(
        clinic,
        ["join", hub.invite("clinic"), "--by-courier"],
        ["import", *samples.write(study, tmp_path / "clinic")],
        ["study", "note", uid, "Coughing"],
        ["courier", "pack", drive],
    )
    run_all(
        hub,
        ["courier", "unpack", drive],
        ["import", *samples.write([added], tmp_path / "hub")],
        f"correction add {uid} PatientName=Núñez^Eva --reason Misheard",
        ["courier", "pack", drive],
    )
    clinic.cli("courier", "unpack", drive)
    assert shown(clinic, uid) == (["Núñez^Eva"], ["Coughing"], 0)
    assert shown(hub, uid)[:2] == (["Núñez^Eva"], ["Coughing"])
    assert clinic.digests("--original") == hub.digests("--original") == samples.digests([*study, added])
