"""A case is a function of its documents, whatever the order, the batches and the clocks."""

import random
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgenode.archive.local_node import LocalNode
from edgenode.model import case as model
from edgenode.model import case_statements as statements
from edgenode.model.case import Facts, Image, State, fold_case
from tests.index.test_index import document
from tests.support import samples

SR = "1.2.840.10008.5.1.4.1.1.88.11"
ATTRIBUTES = {"PatientID": "P"}


def text(value, vr="LO"):
    return {"vr": vr, "Value": [value]}


class Story:
    """Three sites act at random. Each action knows some of what came before, and has a wrong clock."""

    def __init__(self, seed):
        self.random, self.documents = random.Random(seed), []
        self.images, self.reports, self.key = [], [], f"clinic:{samples.uid()}"
        self.image()
        actions = [self.image, self.receipt, self.routing, self.claim, self.note, self.sign, self.mark]
        actions += [self.acknowledge, self.correct, self.retract, self.need, self.receipt, self.routing]
        for _ in range(self.random.randrange(14)):
            self.random.choice(actions)()

    def coin(self):
        return self.random.random() < 0.5

    def some(self, things):
        return [one for one in things if self.random.random() < 0.8]

    def seen(self, kind):
        return self.some(one.id for one in self.documents if one.kind == kind)

    def add(self, kind, origin, **fields):
        at = datetime.fromtimestamp(self.random.randrange(2**31), UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        self.documents.append(document(kind, origin, self.key, at=at, **fields))

    def with_object(self, kind, origin, **fields):
        digest = self.random.randbytes(32).hex()
        self.add(kind, origin, objects=[{"digest": digest, "size": 10}], **fields)
        return digest

    def instance(self, origin, header):
        uid = f"1.{len(self.documents)}"
        header |= {"00080018": text(uid, "UI"), "00100020": text("P")}
        return uid, self.with_object("instance", origin, syntax="1.2", header=header)

    def image(self):
        self.images.append(self.instance("clinic", {})[1])

    def receipt(self):
        self.add("receipt", "hub", held=self.some(self.images), clock=len(self.documents))

    def routing(self):
        self.add("case", "hub", topic="routing", covered=self.coin(), replaces=self.seen("case"))

    def need(self):
        self.add("case", "clinic", topic="need", needed=self.coin(), images=1, replaces=self.seen("case"))

    def claim(self):
        reader = self.random.choice(["", "ana@reader", "li@hub"])
        self.add("reading", "reader", topic="claim", reader=reader, replaces=self.seen("reading"))

    def note(self):
        origin = self.random.choice(["clinic", "reader"])
        fields = {"note": True, "retake": self.coin(), "images": 1, "notes": self.seen("attachment")}
        self.with_object("attachment", origin, **fields, reports=self.some(self.reports))

    def mark(self):
        self.add(
            "mark", "clinic", urgent=self.coin(), clock=len(self.documents), reports=self.some(self.reports)
        )

    def sign(self):
        header = {
            "00080016": text(SR, "UI"),
            "00080060": text("SR", "CS"),
            "0040A493": text("VERIFIED", "CS"),
        }
        if self.coin():
            header["00080070"] = text("edgenode")
            header["0040A730"] = text(
                {"0040A043": text({"00080100": text("73568-8"), "00080102": text("LN")}, "SQ")}, "SQ"
            )
        uid, _ = self.instance("reader", header)
        self.add(
            *("reading", "reader"),
            topic="review",
            report=uid,
            images=[digest[: statements.PREFIX_CHARS] for digest in self.some(self.images)],
            notes=self.seen("attachment") + self.seen("mark"),
            reports=self.some(self.reports),
            patient=model.identity_of(ATTRIBUTES),
            claims=self.seen("reading"),
        )
        self.reports.append(uid)

    def acknowledge(self):
        self.add(
            "reading", "clinic", topic="acknowledgement", author="Marta", reports=self.some(self.reports)
        )

    def correct(self):
        changes = {"PatientID": self.random.choice("PQ")}
        self.add("correction", "clinic", changes=changes, clock=len(self.documents))

    def retract(self):
        if wrong := self.images[1:2]:
            self.add("retraction", "clinic", action="retract", digests=wrong, clock=len(self.documents))


@pytest.fixture
def hubs(tmp_path):
    first, second = (
        LocalNode.create(tmp_path / name, {"node": {"name": name, "role": "regional"}})
        for name in ("hub", "national")
    )
    with first, second:
        yield first.archive, second.archive


def case_after(archive, batches):
    for batch in batches:
        archive.put(batch)
        archive.try_catch_up_index()
    return archive.index.cases.get(archive.study(batches[0][0].study))


@given(st.integers(0, 2**32), st.randoms(use_true_random=True))
def test_any_order_of_delivery_gives_one_case_on_any_node(hubs, seed, chance):
    documents = Story(seed).documents
    shuffled = chance.sample(documents, len(documents))
    one_by_one = [[one, chance.choice(shuffled[: n + 1])] for n, one in enumerate(shuffled)]
    assert case_after(hubs[0], [documents]) == case_after(hubs[1], one_by_one)


def test_the_random_stories_reach_every_state(hubs):
    missing, seeds = set(State), iter(range(200))
    while missing:
        missing.discard(case_after(hubs[0], [Story(next(seeds)).documents]).state)


def test_a_reader_can_neither_acknowledge_for_the_clinic_nor_waive_a_report(hubs):
    facts = Facts("clinic", ATTRIBUTES, images=[Image("a" * 64, "1.1", "clinic")], live={"r"})
    report = statements.Report(id="1", origin="reader", digest="r", uid="1.2", critical=True, patient_id="P")
    for origin, state in (("reader", State.CRITICAL), ("clinic", State.REPORTED)):
        seen = statements.Acknowledgement(id="2", origin=origin, reports=["1.2"])
        assert fold_case(facts, [report, seen]).state == state

    story = Story(0)
    story.add("reading", "reader", topic="need", needed=False, images=9)
    assert case_after(hubs[0], [[story.documents[0], story.documents[-1]]]).needed
