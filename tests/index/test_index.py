"""The index is a function of the catalog, whatever the order and however often documents come."""

import dataclasses
import tempfile
from pathlib import Path

from hypothesis import given, settings
from hypothesis import strategies as st

from edgenode.archive.find import find
from edgenode.archive.local_node import LocalNode
from edgenode.index import index as index_module
from edgenode.index.feeds import Rule
from edgenode.index.search import tables
from edgenode.index.search.query import Query
from edgenode.model.documents import new_document
from edgenode.verify import unindexed

STUDY = "clinic:1.2"
NODE = {"node": {"name": "hub", "role": "regional"}}
RULES = {name: Rule(name, selector={"physician": name}) for name in ("A", "B")}


def document(kind, origin="clinic", study=STUDY, **fields):
    return new_document(kind, origin, bytes(32), study, fields)


def instance(number, physician, patient="P", origin="clinic", study=STUDY):
    header = {
        "00080018": {"vr": "UI", "Value": [f"1.{number}"]},
        "00080090": {"vr": "PN", "Value": [{"Alphabetic": physician}]},
        "00100020": {"vr": "LO", "Value": [patient]},
    }
    objects = [{"digest": f"{number:064x}", "size": 10}]
    return document("instance", origin, study, syntax="1.2", header=header, objects=objects, at=f"{number}")


def feed(archive, name):
    return {id_ for _, id_, _ in archive.index.feeds.read(name, 0, 1000).documents}


def opened(folder):
    local = LocalNode.create(Path(folder), NODE)
    local.archive.index.feeds.set_rules(RULES)
    return local


HISTORY = [
    instance(1, "A"),
    instance(2, "A", patient="Q"),
    instance(3, "C", origin="reader"),
    document("receipt", "national", held=[f"{1:064x}", f"{2:064x}"], clock=1),
    document("receipt", "national", evicted=[f"{2:064x}"], clock=2),
    document("correction", changes={"ReferringPhysicianName": "C"}, clock=3),
    document("correction", "hub", changes={"ReferringPhysicianName": "B"}, clock=3),
    document("retraction", action="retract", digests=[f"{3:064x}"], clock=4),
    document("mark", urgent=True, clock=5),
]


@settings(max_examples=25)
@given(st.permutations(HISTORY))
def test_any_order_of_arrival_gives_the_same_study_and_feeds(documents):
    with tempfile.TemporaryDirectory() as folder, opened(folder) as local:
        archive = local.archive
        for one in documents:
            archive.put([one, documents[0]])
            archive.try_catch_up_index()
        study = archive.study(STUDY)
        assert (study.attributes["ReferringPhysicianName"], study.attributes["PatientID"]) == ("B", "P")
        assert (study.known, study.urgent, study.flags) == (2, True, ["mixed-patients", "correction-clash"])
        assert [archive.holders(STUDY, f"{n:064x}") for n in (1, 2)] == [["clinic", "national"], ["clinic"]]
        assert feed(archive, "B") == {one.id for one in HISTORY} and not feed(archive, "A")


def test_what_another_node_adds_does_not_move_a_study_into_a_scope(tmp_path):
    with opened(tmp_path) as local:
        local.archive.put([instance(1, "B", origin="reader"), instance(2, "")])
        local.archive.try_catch_up_index()
        assert not feed(local.archive, "B")


def test_a_malformed_document_does_not_halt_the_rest(tmp_path):
    with opened(tmp_path) as local:
        good = [instance(1, "A"), instance(2, "A")]
        local.archive.put([good[0], document("correction", changes=7), good[1]])
        local.archive.try_catch_up_index()
        assert feed(local.archive, "A") > {one.id for one in good}
        assert len(local.archive.index._db.rows("SELECT * FROM unindexed")) == 1


def test_a_feed_costs_the_same_behind_100_000_documents_of_others(tmp_path):
    def steps_to_read(archive):
        steps = []
        with archive.index._db.write() as db:  # so that the query uses this connection
            db.set_progress_handler(lambda: steps.append(1), 1)
            page = archive.index.feeds.read("A", 0, 100)
            db.set_progress_handler(None, 1)
        return len(page.documents), len(steps)

    with opened(tmp_path) as local:
        archive = local.archive
        archive.put([instance(1, "A"), instance(2, "B", study="clinic:9")])
        archive.try_catch_up_index()
        steps_to_read(archive)  # the first call also reads the schema
        _, alone = steps_to_read(archive)
        archive.put([document("note", study="clinic:9", n=n) for n in range(100_000)])
        archive.put([instance(3, "A")])
        archive.try_catch_up_index()
        count, steps = steps_to_read(archive)
        assert count == 2 and steps < 2 * alone


def test_a_document_that_a_bug_keeps_out_of_the_index_is_replicated_shown_and_tried_again(
    tmp_path, monkeypatch
):
    def fail(db, entries):
        raise AttributeError("a bug")

    with opened(tmp_path) as local:
        archive, one = local.archive, instance(1, "A")
        with monkeypatch.context() as patch:
            patch.setattr(index_module, "PROJECTIONS", (dataclasses.replace(tables.PROJECTION, add=fail),))
            archive.put([one])
            archive.index.catch_up()
            assert unindexed.retry(local, archive) == 1
        assert feed(archive, "A") == {one.id} and not find(archive, Query("instance"))
        assert [alarm.key for alarm in local.alarms.all()] == ["unindexed:hub"]

        assert unindexed.retry(local, archive) == 0
        assert len(find(archive, Query("instance"))) == 1 and not local.alarms.all()
