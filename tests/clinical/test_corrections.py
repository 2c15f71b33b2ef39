"""Corrections, retractions and attachments, across a network."""

import json
from types import SimpleNamespace

import pydicom
import pytest

from edgenode.archive.local_node import LocalNode
from edgenode.clinical import common, corrections, retractions
from edgenode.model.errors import BadCall, Refused
from tests.support import inside, samples, wait

BY = common.Actor("tester", "cli")


@pytest.fixture
def net(network):
    roles = {"hub": "regional", "clinic": "clinic", "ana": "reader", "ben": "reader"}
    net = SimpleNamespace(**{name: network.node(name, role) for name, role in roles.items()})
    net.link = network.link(net.hub)
    inside.connect(net.clinic, net.hub, via=net.link)
    inside.connect(net.ana, net.hub, physicians=["Nunez^Ana"])
    inside.connect(net.ben, net.hub, physicians=["Okafor^Ben"])
    return net


def sent(net, **attributes):
    study = samples.study(
        2, **{"ReferringPhysicianName": "Nunez^Ana", "PatientID": samples.uid()[-9:], **attributes}
    )
    net.clinic.store(study)
    inside.wait_for(net.ana, study)
    return study, study[0].StudyInstanceUID, inside.key("clinic", study)


def attribute(node, key, keyword):
    with LocalNode(node.folder) as local:
        local.archive.try_catch_up_index()
        return local.archive.study(key).attributes.get(keyword)


def rows(node, *arguments):
    return json.loads(node.cli(*arguments, "--format", "json").stdout)


def test_correcting_the_physician_moves_the_whole_study_from_one_reader_to_the_other(net):
    study, uid, _ = sent(net)
    net.ana.store(report := samples.instance(StudyInstanceUID=uid, PatientID=study[0].PatientID))
    inside.wait_for(net.clinic, [report])
    wait.until(lambda: not inside.link(net.ana, "hub")["send"]["objects"])

    arguments = (uid, "ReferringPhysicianName=Okafor^Ben", "--reason", "Wrong doctor")
    correction = net.clinic.cli("correction", "add", *arguments).stdout.strip()
    inside.wait_for(net.ben, [*study, report], exactly=True)
    wait.until(lambda: not inside.instances(net.ana) & samples.digests([*study, report]))

    net.hub.cli("correction", "undo", correction)
    inside.wait_for(net.ana, [*study, report])
    wait.until(lambda: not inside.instances(net.ben))


def test_search_and_export_show_the_correction_and_the_original_is_kept(net, tmp_path):
    study, uid, key = sent(net, PatientName="Mispelt^Name")
    net.clinic.cli("correction", "add", uid, "PatientName=Núñez^Zoë", "--patient", "--reason", "Typo")
    wait.until(lambda: attribute(net.ana, key, "PatientName") == "Núñez^Zoë")
    assert [hit["StudyInstanceUID"] for hit in rows(net.ana, "search", "zoe")] == [uid]
    net.ana.cli("export", tmp_path, "--study", uid)
    assert {str(pydicom.dcmread(path).PatientName) for path in tmp_path.rglob("*.dcm")} == {"Núñez^Zoë"}
    assert net.ana.digests("--study", uid, "--original") == samples.digests(study)
    (change,) = rows(net.ana, "correction", "list", uid)
    assert (change["old"], change["node"], change["reason"]) == ("Mispelt^Name", "clinic", "Typo")


def test_two_sites_that_correct_offline_converge_and_show_the_clash(net):
    _, _, key = sent(net)
    net.link.down()
    for node, name in ((net.clinic, "From^Clinic"), (net.hub, "From^Hub")):
        with LocalNode(node.folder) as local:
            corrections.correct(local, [key], {"PatientName": name}, BY, "Offline")
    net.link.up()

    def states():
        found = set()
        for node in (net.clinic, net.hub, net.ana):
            with LocalNode(node.folder) as local:
                found.add(
                    tuple((c.new, c.in_effect, c.clash) for c in corrections.history(local.archive, key))
                )
        return found

    (state,) = wait.until(lambda: len(found := states()) == 1 and len(next(iter(found))) == 2 and found)
    assert [(in_effect, clash) for _, in_effect, clash in state] == [(True, True), (False, True)]

    with LocalNode(net.hub.folder) as local:  # confirming the value in effect settles it
        corrections.correct(local, [key], {"PatientName": state[0][0]}, BY, "Checked")
        assert not any(change.clash for change in corrections.history(local.archive, key))


def test_a_merge_covers_every_study_of_the_patient_and_one_undo_parts_them(net):
    first, second = (sent(net, PatientID="TEMP-7", PatientName="Unknown^Male") for _ in range(2))
    _, right_uid, right = sent(net, PatientID="REAL-7", PatientName="Silva^Rui")
    merge = net.clinic.cli("correction", "merge", first[1], "--into", right_uid, "--reason", "Identified")
    with LocalNode(net.clinic.folder) as local:
        assert common.studies_of_patient(local.archive, right) == sorted([first[2], second[2], right])
        corrections.undo(local, merge.stdout.strip(), BY)
        assert common.studies_of_patient(local.archive, right) == [right]
        assert local.archive.study(second[2]).attributes["PatientName"] == "Unknown^Male"


def test_a_bad_correction_is_refused_with_its_cause(net):
    _, _, key = sent(net)
    bad = [
        {"StudyInstanceUID": "1"},
        {"PatientID": ""},
        {"PatientName": "A\\B"},
        {"PatientBirthDate": "01/02/03"},
    ]
    with LocalNode(net.clinic.folder) as local:
        for changes in bad:
            with pytest.raises(BadCall, match=next(iter(changes))):
                corrections.correct(local, [key], changes, BY, "Why")
        with pytest.raises(BadCall, match="reason"):
            corrections.correct(local, [key], {"PatientSex": "o"}, BY, " ")
    with LocalNode(net.ana.folder) as local, pytest.raises(Refused, match="only at clinic"):
        corrections.correct(local, [key], {"PatientName": "X"}, BY, "Why")


def test_a_retracted_study_is_hidden_everywhere_and_can_be_restored(net):
    study, uid, _ = sent(net)
    net.hub.cli("study", "retract", uid, "--reason", "Wrong patient")
    for node in (net.clinic, net.ana):
        wait.until(lambda node=node: not inside.instances(node) & samples.digests(study))
    assert rows(net.clinic, "search", f"StudyInstanceUID={uid}") == []
    assert [(row["study"], row["days_left"]) for row in rows(net.hub, "study", "retracted")] == [(uid, 30)]
    net.clinic.cli("study", "restore", uid)
    inside.wait_for(net.ana, study)


def test_after_its_grace_a_retracted_study_is_erased_everywhere_but_later_images_stay(net):
    study, uid, key = sent(net, PatientName="Erasable^Person")
    other, other_uid, other_key = sent(net)
    with LocalNode(net.clinic.folder) as local:
        for one in (key, other_key):
            retractions.retract(local, one, BY, "Wrong")
        net.clinic.store(later := samples.instance(StudyInstanceUID=other_uid, PatientID=other[0].PatientID))
        retractions.pass_time(local, 29 * 86400)
        retractions.pass_time(local, 0)
        assert local.archive.blobs.present(list(samples.digests(study)))
    net.clinic.configure("retraction", grace_days=28)
    with LocalNode(net.clinic.folder) as local:
        retractions.pass_time(local, 0)

    for node in (net.clinic, net.hub, net.ana):
        with LocalNode(node.folder) as local:
            wait.until(
                lambda local=local: not local.archive.blobs.present(list(samples.digests(study + other)))
            )
            wait.until(lambda local=local: not local.archive.documents(key, "instance"))
        wait.until(lambda node=node: not inside.traces(node, "Erasable"))
    inside.wait_for(net.hub, [later])
    assert net.clinic.cli("study", "restore", uid, check=False).returncode == 2
    net.clinic.store(study)
    inside.wait_for(net.ana, study)


def test_notes_and_files_travel_with_the_study_or_the_patient(net, tmp_path):
    (_, uid, _), (_, sibling, _) = (sent(net, PatientID="NOTED-1") for _ in range(2))
    (tmp_path / "referral.pdf").write_bytes(b"%PDF-1.4 referral")
    net.clinic.cli("study", "attach", uid, tmp_path / "referral.pdf")
    net.ana.cli("study", "note", uid, "Allergic to <iodine>", "--patient")

    def contents(node, study):
        return {row["content"]: row["id"] for row in rows(node, "study", "attachments", study)}

    wait.until(lambda: contents(net.clinic, sibling).keys() == {"Allergic to <iodine>"})
    found = wait.until(lambda: len(found := contents(net.ana, uid)) == 2 and found)
    get = ("study", "attachments", uid, "--get", found["referral.pdf"])
    wait.until(lambda: net.ana.cli(*get, check=False).stdout == "%PDF-1.4 referral")
