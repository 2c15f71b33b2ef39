"""Real nodes on a real server."""

import threading

from edgenode.admin.couchdb_reconcile import reconcile
from edgenode.archive import removal
from edgenode.archive.local_node import LocalNode
from edgenode.storage.backend import spool_of
from edgenode.storage.couch.address import NODE_LOGIN_FILE, parse_url, read_login
from edgenode.verify import damage
from tests.support import couch, harm, samples, wait


def drained(node):
    return node.status()["storage"]["spool"] == {"documents": 0, "objects": 0}


def alarms(node):
    with LocalNode(node.folder) as local:
        return {alarm.key: str(alarm.message) for alarm in local.alarms.all()}


def test_a_server_killed_in_mid_ingest_loses_nothing_and_stops_nothing(network, tmp_path):
    images, later = samples.study(60), samples.study(2)
    with couch.killable(tmp_path / "server") as server:
        node = network.node("clinic", couchdb=server.url)
        node.store(images[:5])
        wait.until(lambda: drained(node))
        sender = threading.Thread(target=lambda: statuses.extend(node.store(images[5:], check=False)))
        statuses = []
        sender.start()
        wait.until(lambda: any((node.folder / "spool" / "objects").glob("*/*")) or statuses, interval=0.005)
        server.kill()
        sender.join()
        assert statuses == [0] * 55
        wait.until(lambda: "does not answer" in alarms(node).get("couchdb", ""))

        node.kill()
        node.start().store([*later, images[0]])
        wait.until(lambda: node.status()["storage"]["spool"]["objects"] >= 2)

        server.start()
        wait.until(lambda: drained(node) and "couchdb" not in alarms(node))
        assert node.stop() == 0
        fresh = network.node("clinic", couchdb=server.url, start=False)
        assert fresh.digests() == samples.digests(images + later)

        shown = node.log() + node.cli("status").stdout + node.cli("status", "--json").stdout
        shown += (node.folder / "edgenode.toml").read_text()
        for login in (parse_url(server.url, "any").login, read_login(node.folder / NODE_LOGIN_FILE)):
            assert login.password not in shown and login.header.split()[1] not in shown


def test_two_processes_serve_one_hubs_databases(network):
    first, second = (network.node("hub", "regional", couchdb=network.couchdb_url()) for _ in range(2))
    one, other = samples.study(3), samples.study(2)
    first.store(one)
    second.store([*other, one[0]])
    for node in (first, second):
        node.wait_until_holds(5)
        assert node.digests() == samples.digests(one + other)

    wait.until(lambda: drained(first) and drained(second))
    with LocalNode(first.folder) as local:
        removal.remove(local.archive, f"hub:{one[0].StudyInstanceUID}", lambda documents: [])
    wait.until(lambda: second.status()["instances"]["known"] == 2)
    assert second.digests() == samples.digests(other)


def test_a_clinic_of_a_hubs_second_process_reaches_the_parent_and_hears_back(network):
    national, clinic = network.node("national", "national", couchdb=False), network.node("clinic")
    first, second = (network.node("hub", "regional", couchdb=network.couchdb_url()) for _ in range(2))
    first.join(national)
    second.cli("join", national.invite("hub-2", "--process-of", "hub"))
    clinic.join(second)
    images = samples.study(2)
    clinic.store(images)
    for node in (national, first):
        node.wait_until_holds(2)
    addition = samples.instance(StudyInstanceUID=images[0].StudyInstanceUID, PatientID=images[0].PatientID)
    national.store(addition)
    clinic.wait_until_holds(3)
    assert clinic.digests() == first.digests() == samples.digests([*images, addition])


def test_init_on_a_folder_that_holds_a_node_leaves_its_login_alone(network):
    node = network.node("clinic", couchdb=True, start=False)
    login = read_login(node.folder / NODE_LOGIN_FILE)
    again = node.cli("init", "--name", "other", "--role", "clinic", "--couchdb", node.couchdb, check=False)
    assert again.returncode == 2 and read_login(node.folder / NODE_LOGIN_FILE) == login


def test_bytes_that_a_mirror_gets_after_they_were_given_up_bring_their_study_up_again(network, tmp_path):
    node, image = network.node("hub", "regional", couchdb=True, start=False), samples.instance()
    with LocalNode(node.folder) as local:
        archive, spool = local.archive, spool_of(local.archive.stores)
        (digest,) = harm.fill(archive, [image])
        archive.blobs.delete([digest])
        assert damage.examine_objects(local, archive, [digest]) == 1
        reconcile(archive, spool)
        (study,) = archive.changed_studies(0)

        (tmp_path / "late").write_bytes(samples.dataset_bytes(image))
        spool.remote_objects.put({digest: tmp_path / "late"})
        reconcile(archive, spool)
        assert [again.key for again in archive.changed_studies(study.changed)] == [study.key]
        assert damage.mismatched_receipts(archive, study.key) == [digest]
