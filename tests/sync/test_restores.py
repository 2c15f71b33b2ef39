"""A node that is put back to an old copy of its folder, or lost altogether, fills up again."""

import shutil

import pytest

from edgenode.archive.local_node import LocalNode
from tests.support import inside, needs, samples, wait


def copy_of(node):
    node.stop()
    copy = shutil.copytree(node.folder, node.folder.with_name(f"{node.name}-copy"), dirs_exist_ok=True)
    node.start()
    return copy


def put_back(node, copy):
    node.kill()
    shutil.rmtree(node.folder)
    shutil.move(copy, node.folder)
    node.start()


def referred(count=2):
    return samples.study(count, ReferringPhysicianName="Nunez^Ana")


def addition(study):
    return samples.instance(StudyInstanceUID=study[0].StudyInstanceUID, PatientID=study[0].PatientID)


@pytest.fixture
def nodes(network):
    # A copy of the folder is a whole backup only on the embedded store.
    hub, clinic, reader = (
        network.node(name, role, couchdb=False)
        for name, role in (("hub", "regional"), ("clinic", "clinic"), ("reader", "reader"))
    )
    inside.connect(clinic, hub)
    inside.connect(reader, hub, physicians=["Nunez^Ana"])
    clinic.store(first := referred())
    inside.wait_for(reader, first)
    return hub, clinic, reader


def test_a_restored_hub_gets_back_all_that_it_lost_even_its_own_work(nodes):
    hub, clinic, reader = nodes
    copy = copy_of(hub)
    clinic.store(study := referred())
    inside.wait_for(reader, study)
    hub.store(from_hub := addition(study))
    reader.store(from_reader := addition(study))
    everything = [*study, from_hub, from_reader]
    for node in (clinic, reader):
        inside.wait_for(node, everything)

    put_back(hub, copy)
    clinic.store(later := referred())
    for node in nodes:
        inside.wait_for(node, everything + later)


def test_a_restored_clinic_gets_back_what_it_had_sent(nodes):
    hub, clinic, _ = nodes
    copy = copy_of(clinic)
    clinic.store(study := samples.study(3))
    inside.wait_for(hub, study)

    put_back(clinic, copy)
    clinic.store(later := samples.study(1))
    for node in (hub, clinic):
        inside.wait_for(node, study + later)
    assert clinic.digests() == hub.digests()


def test_a_lost_index_is_rebuilt_and_the_links_go_on(nodes):
    hub, clinic, reader = nodes
    before = inside.held(reader)
    hub.kill()
    for path in hub.folder.glob("index.sqlite*"):
        path.unlink()
    hub.start()
    clinic.store(study := referred())
    inside.wait_for(reader, study)
    wait.until(lambda: inside.held(reader) == before | samples.digests(study))


def test_a_new_pc_gets_the_clinics_studies_back_with_an_invitation_alone(nodes, network):
    hub, clinic, _ = nodes
    wait.until(lambda: not inside.link(clinic, "hub")["send"]["objects"])
    before = inside.held(clinic)
    clinic.kill()
    replacement = network.node("clinic", couchdb=False)
    replacement.join(hub)
    wait.until(lambda: inside.held(replacement) == before)
    assert inside.Caller(clinic, hub).raw("GET", "/catalog/_changes")[0] == 401


def test_a_clock_that_reads_1970_changes_nothing(nodes, network):
    hub, _, reader = nodes
    clinic = network.node("timeless", start=False, env=needs.faketime("@1970-01-02 00:00:00"))
    clinic.join(hub)
    clinic.start().store(study := referred())
    inside.wait_for(reader, study)
    reader.store(report := addition(study))
    inside.wait_for(clinic, [report])
    with LocalNode(hub.folder) as local:
        assert local.archive.study(inside.key("timeless", study)).began.startswith("1970")
