"""Real nodes mend each other with nobody's help."""

import urllib.error
import urllib.request
from contextlib import suppress

import pytest

from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import BadCall
from edgenode.sync.catalog import summaries
from edgenode.sync.client import Client
from edgenode.sync.trust import peers
from tests.support import harm, samples, wait

STUDY = samples.study(3)
KEY = f"clinic:{STUDY[0].StudyInstanceUID}"
DIGESTS = [samples.digest(dataset) for dataset in STUDY]


@pytest.fixture
def pair(network):
    settings = {"packing": {"at_rest": False}}
    hub = network.node("hub", "regional", settings=settings)
    clinic = network.node("clinic", settings=settings)
    clinic.link = network.link(hub)
    clinic.join(hub, via=clinic.link)
    clinic.store(STUDY)
    with LocalNode(clinic.folder) as local:
        wait.until(lambda: all(local.archive.holders(KEY, d) == ["hub"] for d in DIGESTS), "the hub confirms")
    return hub, clinic


def alarms(local):
    return [alarm.key.partition(":")[0] for alarm in local.alarms.all()]


def test_damaged_bytes_are_not_served_and_come_back_once_the_link_does(pair):
    hub, clinic = pair
    dataset, token = STUDY[0], clinic.token()
    query = f"studyUID={dataset.StudyInstanceUID}&seriesUID={dataset.SeriesInstanceUID}"
    query += f"&objectUID={dataset.SOPInstanceUID}"
    url = f"{clinic.url}/wado?requestType=WADO&contentType=application/dicom&{query}"

    def retrieve():
        request = urllib.request.Request(url, headers={"Authorization": f"Bearer {token}"})
        with suppress(urllib.error.HTTPError), urllib.request.urlopen(request, timeout=60) as reply:
            return samples.digest(reply.read())

    with LocalNode(clinic.folder) as local:
        clinic.link.down()
        harm.flip_object(local.archive, DIGESTS[0])
        assert retrieve() is None
        wait.until(lambda: "damaged" in alarms(local), "the alarm is up")
        clinic.link.up()
        wait.until(lambda: "damaged" not in alarms(local), "the alarm has ended")
    assert retrieve() == DIGESTS[0]
    with LocalNode(hub.folder) as local:
        wait.until(
            lambda: any(d.body.get("lost") == DIGESTS[:1] for d in local.archive.documents(KEY, "receipt"))
        )


def test_the_scrubber_finds_damage_that_nobody_has_read(pair):
    hub, _ = pair
    with LocalNode(hub.folder) as local:
        harm.flip_object(local.archive, DIGESTS[1])
        hub.configure("scrub", every_days=1 / 86400)
        wait.until(lambda: local.archive.blobs.is_intact(DIGESTS[1]), "the hub has mended itself")
        hub.configure("scrub", every_days=30)


def test_summaries_mend_gaps_on_both_sides_that_the_checkpoints_have_passed(pair):
    hub, clinic = pair
    with LocalNode(hub.folder) as above, LocalNode(clinic.folder) as below:
        notes = [local.archive.write("memo", KEY, {"text": local.name}).id for local in (above, below)]
        archives = above.archive, below.archive

        def both_have_both():
            return all(set(notes) <= {d.id for d in archive.documents(KEY)} for archive in archives)

        wait.until(both_have_both)
        for archive, lost in zip(archives, reversed(notes), strict=True):
            with archive.index._db.write() as db:
                archive.catalog.erase([lost])
                db.execute(
                    "DELETE FROM entries WHERE document = (SELECT row FROM documents WHERE id = ?)", (lost,)
                )
                db.execute("DELETE FROM documents WHERE id = ?", (lost,))
        assert not both_have_both()
        summaries.compare_soon(below)
        wait.until(both_have_both, "the summaries have mended both")
    wait.until(lambda: "Studies that differed: 1." in clinic.log())


async def test_a_summary_tells_a_peer_nothing_outside_its_scope(pair):
    hub, clinic = pair
    with LocalNode(hub.folder) as above, LocalNode(clinic.folder) as below:
        above.archive.write("memo", "elsewhere:1.2.3", {})
        async with Client(below, peers.named(below, "hub")) as client:
            answer = await client.call("POST", "/v1/summary", summaries.Differences, summaries.Summary([""]))
            assert list(answer.buckets[0]) == [KEY]
            for study in ("elsewhere:1.2.3", "nowhere:1.2.3"):
                assert await client.call("POST", "/v1/summary/documents", dict, summaries.Asked(study)) == {}
            with pytest.raises(BadCall):
                await client.call("POST", "/v1/summary", dict, summaries.Summary([""] * 257))


def test_a_clinic_whose_pc_is_lost_gets_its_studies_back_with_a_new_invitation(network, pair):
    hub, lost = pair
    lost.kill()
    clinic = network.node("clinic", couchdb=False)
    clinic.join(hub)
    clinic.wait_until_holds(len(STUDY))
    assert clinic.digests() == set(DIGESTS)
    clinic.store(samples.study(1))
    hub.wait_until_holds(len(STUDY) + 1)
