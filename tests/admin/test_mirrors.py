"""Against Apache CouchDB's own replicator, and EDGENODE_TEST_COUCHDB_MIRROR_URL if that is set."""

import json
import os
from urllib.parse import quote

import pytest

from edgenode.archive.local_node import LocalNode
from edgenode.storage.couch.address import parse_url
from tests.support import couch, samples, wait

PATIENCE = 120


@pytest.fixture
def standby():
    with couch.server(os.environ.get("EDGENODE_TEST_COUCHDB_MIRROR_URL")) as url:
        yield url


@pytest.fixture
def hub(network):
    return network.node("hub", "regional", couchdb=True)


def mirror(node):
    (state,) = node.status()["storage"]["mirrors"]
    return state


def alarms(node):
    with LocalNode(node.folder) as local:
        return {alarm.key.partition(":")[0] for alarm in local.alarms.all()}


def digests_at(url):
    _, found = couch.request(url, "GET", f"{parse_url(url, 'hub').objects}/_all_docs")
    return {row["id"].removeprefix("part:")[:64] for row in found["rows"] if row["id"][0] != "_"}


def until(condition):
    return wait.until(condition, timeout=PATIENCE, interval=0.3)


def test_a_node_on_the_embedded_store_is_told_to_migrate_first(network):
    node = network.node("hub", couchdb=False, start=False)
    refusal = node.cli("mirror", "add", "http://admin:secret@127.0.0.1:1", check=False)
    assert refusal.returncode == 2 and "edgenode migrate" in refusal.stderr


@couch.needs_apache
def test_a_new_node_on_the_mirror_serves_every_study_even_those_evicted_here(network, hub, standby):
    before, after = samples.study(3), [samples.instance(rows=1024, noise=True)]
    hub.store(before)
    assert hub.cli("mirror", "add", hub.couchdb, check=False).returncode == 2
    hub.cli("mirror", "add", standby)
    hub.store(after)
    until(lambda: digests_at(standby) >= set(samples.digests(before + after)))
    until(lambda: mirror(hub)["jobs"] == {"catalog:out": "running", "objects:out": "running"})

    with LocalNode(hub.folder) as local, local.archive.removal_lock(removing=True):
        evicted = list(samples.digests(before))
        local.archive.write_receipts(
            [(f"hub:{before[0].StudyInstanceUID}", digest) for digest in evicted], "evicted"
        )
        local.archive.blobs.delete(evicted)
    last = samples.study(1)
    hub.store(last)
    assert hub.digests() == samples.digests(after + last)

    successor = network.node("hub", "regional", couchdb=standby)
    until(lambda: successor.status()["instances"]["known"] == 5)
    until(lambda: successor.digests() == samples.digests(before + after + last))
    assert mirror(hub)["doc_write_failures"] == 0 and not alarms(hub) & {"mirror", "mirror-refusals"}
    assert parse_url(standby, "hub").login.password not in hub.log() + hub.cli("mirror", "list").stdout

    hub.cli("mirror", "remove", mirror(hub)["name"])
    assert hub.status()["storage"]["mirrors"] == []
    assert couch.prefix_of(hub.couchdb) not in str(couch.request(hub.couchdb, "GET", "_replicator/_all_docs"))


@couch.needs_apache
def test_a_filter_keeps_other_studies_bytes_away_and_both_ways_brings_back(network, hub, standby, tmp_path):
    old, other = samples.study(2, Modality="CT"), samples.study(2, Modality="MR")
    new = [samples.instance(Modality="CT", rows=1024, noise=True)]
    hub.store(old + other)
    (tmp_path / "ct.json").write_text(json.dumps({"Modality": "CT"}))
    hub.cli("mirror", "add", standby, "--filter", tmp_path / "ct.json", "--both-ways")
    successor = network.node("hub", "regional", couchdb=standby)
    hub.store(new)
    until(lambda: successor.digests() == samples.digests(old + new))
    assert successor.status()["instances"]["known"] == 3
    assert not digests_at(standby) & set(samples.digests(other))

    back = samples.study(1, Modality="US")
    successor.store(back)
    until(lambda: hub.digests() == samples.digests(old + other + new + back))
    until(lambda: set(mirror(hub)["jobs"]) == {"catalog:back", "objects:back"})


@couch.needs_apache
def test_a_refusal_is_an_alarm_until_the_mirror_is_added_again(hub, standby):
    hub.cli("mirror", "add", standby)
    rule = f"{parse_url(standby, 'hub').objects}/_design/local"
    _, saved = couch.request(
        standby, "PUT", rule, {"validate_doc_update": "function () { throw {forbidden: 1}; }"}
    )
    images = samples.study(2)
    hub.store(images)
    until(lambda: mirror(hub)["doc_write_failures"] >= 2 and "mirror-refusals" in alarms(hub))

    couch.request(standby, "DELETE", f"{rule}?rev={saved['rev']}")
    hub.cli("mirror", "add", standby)
    until(lambda: digests_at(standby) >= set(samples.digests(images)))
    assert mirror(hub)["doc_write_failures"] == 0 and "mirror-refusals" not in alarms(hub)


@couch.needs_apache
def test_a_deleted_job_is_written_again_and_a_crashed_one_does_not_wait_out_its_back_off(hub, standby):
    with couch.behind_link(standby) as (link, by_link):
        hub.cli("mirror", "add", by_link)
        link.down()
        for row in couch.request(hub.couchdb, "GET", "_replicator/_all_docs")[1]["rows"]:
            if row["id"].startswith(couch.prefix_of(hub.couchdb)):
                couch.request(
                    hub.couchdb, "DELETE", f"_replicator/{quote(row['id'])}?rev={row['value']['rev']}"
                )
        images = samples.study(2)
        hub.store(images)
        until(lambda: mirror(hub)["state"] == "crashing" and "mirror" in alarms(hub))
        link.up()
        wait.until(lambda: digests_at(standby) >= set(samples.digests(images)), timeout=25)
        until(lambda: "mirror" not in alarms(hub))
