"""The ordinary events of years of operation, between real nodes, driven by their commands."""

import json
import shutil

import pytest

from edgenode.archive.cache import eviction
from edgenode.archive.local_node import LocalNode
from edgenode.sync.catalog import provenance
from edgenode.sync.trust import peers
from tests.support import couch, inside, samples, wait
from tests.support.nodes import Node

LEMA = "Lema^Ruth"
BASIC_TEXT_SR = "1.2.840.10008.5.1.4.1.1.88.11"


def report_on(study, **attributes):
    uid = study[0].StudyInstanceUID
    return samples.instance(StudyInstanceUID=uid, SOPClassUID=BASIC_TEXT_SR, Modality="SR", **attributes)


def alarms(node):
    return {alarm["key"]: alarm["message"] for alarm in inside.report(node)["alarms"]}


def evict(node):
    """Evicts all that the node believes to be safe, and returns how many bytes that freed."""
    with LocalNode(node.folder) as local:
        local.archive.index.catch_up()
        eviction.stored_bytes(local.archive)
        return eviction.evict(local.archive, local.private, 1, 10**12, local.ask_parents).bytes


def delivered(clinic, hub, study):
    clinic.store(study)
    inside.wait_for(hub, study)
    wait.until(
        lambda: not inside.link(clinic, hub.name)["send"]["objects"] and inside.link(clinic, hub.name)["up"]
    )
    return study


def rename(study, **attributes):
    for image in study:
        for keyword, value in attributes.items():
            setattr(image, keyword, value)
    return study


def served(node, study):
    query = f"StudyInstanceUID={study[0].StudyInstanceUID}"
    rows = json.loads(node.cli("search", query, "--level", "instance", "--format", "json").stdout)
    return [row["PatientName"] for row in rows]


@pytest.fixture
def pair(network):
    hub, clinic = network.node("hub", "regional"), network.node("clinic")
    inside.connect(clinic, hub)
    return hub, clinic


def test_a_replaced_hub_is_owed_everything_and_gets_its_predecessors_work_as_relayed(network, pair):
    hub, clinic = pair
    kept, gone = delivered(clinic, hub, samples.study(2)), delivered(clinic, hub, samples.study(1))
    clinic.cli("study", "pin", kept[0].StudyInstanceUID)
    hub.store(report := report_on(kept))
    inside.wait_for(clinic, [report])
    assert evict(clinic)
    clinic.cli("study", "pin", kept[0].StudyInstanceUID, "--off")
    hub.kill()

    clinic.stop()
    new = network.node("hub", "regional")
    said = clinic.cli("peer", "replace", "hub", new.invite("clinic"), "--yes").stderr
    assert "only it could give back: 1." in said and gone[0].StudyInstanceUID in said
    assert inside.link(clinic, "hub")["send"]["objects"] >= 3 and not evict(clinic)
    lost = clinic.cli("node", "lost", "--format", "json", check=False)
    assert (lost.returncode, [row["study"] for row in json.loads(lost.stdout)]) == (
        1,
        [gone[0].StudyInstanceUID],
    )
    assert "Still missing: 1." in clinic.cli("check", check=False).stdout and "unreachable" in alarms(clinic)

    clinic.start()
    inside.wait_for(new, [*kept, report])
    with LocalNode(new.folder) as local:
        assert provenance.relayed(local, inside.key("clinic", kept)) == [("hub", "clinic")]
    clinic.cli("check", "--dismiss", check=False)
    assert "unreachable" not in alarms(clinic) and clinic.cli("check").returncode == 0


def test_the_parent_is_asked_before_an_eviction_and_gets_back_what_it_had_lost_unawares(pair):
    hub, clinic = pair
    study = delivered(clinic, hub, samples.study(1))
    (digest,) = samples.digests(study)
    with LocalNode(hub.folder) as local:
        local.archive.blobs.delete([digest])
    assert not evict(clinic) and digest in inside.held(clinic)
    with LocalNode(hub.folder) as local:
        wait.until(lambda: local.archive.blobs.present([digest]))
    wait.until(lambda: evict(clinic), interval=0.3)


def test_a_resend_of_some_images_renames_the_whole_study_and_can_be_undone(pair):
    hub, clinic = pair
    study = delivered(clinic, hub, samples.study(3, PatientName="Bnada^Grace"))
    clinic.store(rename(study[:1], PatientName="Banda^Grace"))
    wait.until(lambda: served(hub, study) == ["Banda^Grace"] * 3, interval=0.3)
    assert inside.report(hub)["studies"]["flagged"] == 1

    (change,) = json.loads(hub.cli("correction", "list", "--format", "json").stdout)
    hub.cli("correction", "undo", change["id"])
    wait.until(lambda: served(clinic, study) == ["Bnada^Grace"] * 3, interval=0.3)
    assert inside.report(clinic)["studies"]["flagged"] == 0


def test_an_erasure_spares_later_images_and_takes_a_readers_unsent_report(network, pair):
    hub, clinic = pair
    reader = network.node("reader", "reader")
    inside.connect(reader, hub, physicians=[LEMA])
    wrong = samples.study(1, PatientName="Zzyzx^Quentin", ReferringPhysicianName=LEMA)
    inside.wait_for(reader, delivered(clinic, hub, wrong))
    for node in (clinic, reader):
        node.stop()
    uid = wrong[0].StudyInstanceUID
    hub.cli("study", "retract", uid, "--reason", "Wrong patient")
    hub.cli("study", "erase", uid, "--yes")
    repeat = samples.instance(StudyInstanceUID=uid, PatientName="Right^Rita")
    for node, made in ((clinic, repeat), (reader, report_on(wrong, PatientName="Zzyzx^Quentin"))):
        (path := node.folder.with_suffix(".dcm")).write_bytes(samples.part10(made))
        node.cli("import", path)
        node.start()

    inside.wait_for(hub, [repeat], exactly=True)
    inside.wait_for(clinic, [repeat], exactly=True)
    wait.until(lambda: not inside.instances(reader))
    wait.until(lambda: not any(inside.traces(node, "Zzyzx") for node in (hub, clinic, reader)), interval=0.5)


def test_a_reader_that_is_told_to_erase_hands_in_its_report_first(network, pair):
    hub, clinic = pair
    reader = network.node("reader", "reader")
    inside.connect(reader, hub, physicians=[LEMA])
    study = samples.study(2, PatientName="Zzyzx^Quentin", ReferringPhysicianName=LEMA)
    inside.wait_for(reader, delivered(clinic, hub, study))
    reader.stop()
    (path := reader.folder.with_suffix(".dcm")).write_bytes(samples.part10(report := report_on(study)))
    reader.cli("import", path)
    assert hub.cli("peer", "revoke", "clinic", "--erase", "--yes", check=False).returncode == 2
    assert hub.cli("peer", "revoke", "reader", "--erase", input="n\n", check=False).returncode == 1
    assert "(1)" in hub.cli("peer", "revoke", "reader", "--erase", "--yes").stderr
    assert "not confirmed yet" in inside.link(hub, "reader")["problems"][0]

    reader.start()
    wait.until(lambda: "has erased its copies" in inside.link(hub, "reader")["why"])
    inside.wait_for(clinic, [report])
    assert not inside.instances(reader) and not list(reader.folder.glob("objects/*/*"))
    wait.until(lambda: not inside.traces(reader, "Zzyzx"), interval=0.5)


def test_a_moved_clinic_first_fetches_back_what_only_its_old_hub_has(network, pair):
    old, clinic = pair
    evicted = delivered(clinic, old, samples.study(2))
    assert evict(clinic)
    new = network.node("south", "regional")
    invitation = new.invite("clinic")
    assert "reach them: 1." in clinic.cli("peer", "move", "hub", invitation, "--dry-run").stderr
    assert [link["name"] for link in inside.report(clinic)["links"]] == ["hub"]
    clinic.cli("peer", "move", "hub", invitation, "--yes")
    clinic.store(later := samples.study(1))

    inside.wait_for(new, evicted + later)
    wait.until(lambda: inside.link(clinic, "hub")["revoked"] and inside.link(old, "clinic")["revoked"])
    inside.wait_for(old, evicted, exactly=True)


def test_a_clinic_with_a_new_computer_and_a_new_hub_is_believed_once_its_old_hub_vouches(network):
    top, north, south = (
        network.node(*one) for one in (("top", "national"), ("north", "regional"), ("south", "regional"))
    )
    link, old = network.link(top), network.node("clinic", start=False)
    inside.connect(north, top, via=link)
    inside.connect(south, top)
    inside.connect(old, north)
    with LocalNode(top.folder) as local:
        wait.until(lambda: "clinic" in peers.nodes_below(local))
    link.down()
    clinic = network.node("clinic")
    for hub in (north, south):
        inside.connect(clinic, hub)
    wait.until(lambda: "belongs to another node" in str(inside.link(south, "top")["problems"]))
    north.stop()
    study = delivered(clinic, south, samples.study(1))
    clinic.cli("peer", "revoke", "north", "--yes")
    link.up()
    north.start()
    inside.wait_for(top, study)
    wait.until(lambda: not inside.link(south, "top")["problems"])


def test_a_hub_retires_only_once_its_successor_has_what_was_only_there(network, pair):
    hub, clinic = pair
    study = delivered(clinic, hub, samples.study(2))
    assert evict(clinic)

    def names_the_study():
        """It refuses from the start, and names the study once the clinic's eviction is known."""
        stuck = hub.cli("node", "retire", "--yes", "--wait", "0", check=False)
        if stuck.returncode != 1:
            pytest.fail("The hub retired with the last copy.")
        return study[0].StudyInstanceUID in stuck.stderr

    wait.until(names_the_study)
    assert hub.store(samples.study(1), check=False) == [0xA700]
    wait.until(lambda: "being retired" in str(inside.link(clinic, "hub")["problems"]))
    hub.cli("node", "retire", "--cancel")
    hub.store(samples.study(1))

    successor = network.node("south", "regional")
    inside.connect(hub, successor)
    hub.cli("node", "retire", "--yes")
    assert samples.digests(study) <= inside.held(successor)
    assert all(link["revoked"] for link in inside.report(hub)["links"])
    wait.until(lambda: inside.link(successor, "hub")["revoked"])


def test_replacing_a_child_shuts_the_old_machine_out_and_refills_the_new_one(network, pair):
    hub, clinic = pair
    study = delivered(clinic, hub, samples.study(2))
    invitation = hub.cli("peer", "replace", "clinic", "--yes").stdout.strip()
    wait.until(lambda: "revoked" in inside.link(clinic, "hub")["why"])
    wait.until(lambda: inside.link(clinic, "hub")["send"]["objects"])
    assert not evict(clinic)
    new = network.node("clinic")
    new.cli("join", invitation)
    inside.wait_for(new, study)
    wait.until(lambda: not inside.link(hub, "clinic")["send"]["objects"] and not alarms(new), interval=0.3)


def clone_of(network, node, server=None):
    """A copy of a node's disk, with the CouchDB `server` if that is on it."""
    node.stop()
    clone = Node(network.folder / "clone", node.name)
    shutil.copytree(node.folder, clone.folder, ignore=shutil.ignore_patterns("*.sock"))
    for table, port in (("dicom", clone.dicom_port), ("http", clone.http_port), ("sync", clone.sync_port)):
        clone.configure(table, port=port)
    if server:
        server.kill()
        shutil.copytree(
            server.folder, copy := network.folder / "cloned-couchdb", ignore=shutil.ignore_patterns("*.ini")
        )
        copied = network._stack.enter_context(couch.killable(copy))
        clone.configure("storage", couchdb=f"http://127.0.0.1:{copied.port}")
        server.start()
    network.nodes.append(clone)
    network._stack.callback(clone.kill)
    node.start()
    wait.until(lambda: inside.link(node, "hub")["up"])
    return clone.start()


@pytest.mark.parametrize("on_couchdb", [False, True])
def test_a_clone_is_stopped_and_becomes_a_new_site_with_only_its_own_patients(network, on_couchdb):
    server = on_couchdb and network._stack.enter_context(couch.killable(network.folder / "couchdb"))
    hub, clinic = network.node("hub", "regional"), network.node("clinic", couchdb=server and server.url)
    inside.connect(clinic, hub)
    before = delivered(clinic, hub, samples.study(1, PatientName="Zzyzx^Quentin"))
    clinic.cli("user", "add", "ana", "--role", "admin", "--password-stdin", input="a long password")
    clone = clone_of(network, clinic, server)
    ours = delivered(clinic, hub, samples.study(1))
    clone.store(theirs := samples.study(2))
    clone.cli("study", "urgent", theirs[0].StudyInstanceUID)
    wait.until(lambda: "new-site" in alarms(clone).get("clone:hub", "") and "clone:clinic" in alarms(hub))
    assert inside.instances(clone) == samples.digests(before + theirs)

    assert clone.cli("node", "new-site", "hub", "--yes", check=False).returncode == 2
    clone.cli("node", "new-site", "lakeside", "--yes")
    clone.name = "lakeside"
    assert inside.instances(clone) == samples.digests(theirs) and not inside.traces(clone, "Zzyzx")
    assert "ana" in clone.cli("user", "list").stdout
    clone.join(hub)
    inside.wait_for(hub, before + ours + theirs, exactly=True)
    with LocalNode(hub.folder) as local:
        wait.until(lambda: local.archive.study(inside.key("lakeside", theirs)).urgent)
    assert inside.instances(clinic) == samples.digests(before + ours)


def test_a_copy_that_takes_over_stops_the_other(network):
    hub, clinic = network.node("hub", "regional"), network.node("clinic", couchdb=False)
    inside.connect(clinic, hub)
    delivered(clinic, hub, samples.study(1))
    clone = clone_of(network, clinic)
    wait.until(lambda: "clone:hub" in alarms(clone))
    clone.cli("node", "take-over", "--yes")
    clone.store(study := samples.study(1))
    inside.wait_for(hub, study)
    wait.until(lambda: "clone:hub" in alarms(clinic) and "clone:hub" not in alarms(clone))
    assert samples.digests(study).isdisjoint(inside.instances(clinic))


def test_a_report_reaches_both_clinics_that_have_a_study_and_none_that_only_names_it(network, pair):
    hub, clinic = pair
    second, stranger = network.node("second"), network.node("stranger")
    study = delivered(clinic, hub, samples.study(2))
    for node, images in (
        (second, study),
        (stranger, [samples.instance(StudyInstanceUID=study[0].StudyInstanceUID)]),
    ):
        inside.connect(node, hub)
        delivered(node, hub, images)
    hub.store(report := report_on(study))
    for node in (clinic, second):
        inside.wait_for(node, [report])
    assert samples.digests([report]).isdisjoint(inside.instances(stranger))


def test_what_a_full_clinic_refuses_shows_at_its_hub_too(pair):
    hub, clinic = pair
    study = delivered(clinic, hub, samples.study(1))
    clinic.configure("cache", min_free_gb=10**6)
    wait.until(lambda: "disk" in alarms(clinic), interval=0.3)
    hub.store(samples.instance(StudyInstanceUID=study[0].StudyInstanceUID))
    wait.until(lambda: "is full" in str(inside.link(hub, "clinic")["problems"]), interval=0.3)
