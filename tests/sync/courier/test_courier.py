"""Sites with no connection exchange their backlog on a drive."""

import asyncio
import io
import shutil
from collections import namedtuple

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgenode.archive import ingest
from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import NewerFormat
from edgenode.sync.courier import bundle, pack, unpack
from edgenode.sync.courier.bundle import Channel, Record
from edgenode.sync.trust import couchdb_clients, invitations, peers
from tests.support import inside, samples, wait

CHANNEL = Channel("secret", "up")
RECORDS = [(Record.DATA, bytes([number]) * 40) for number in range(12)]


def store(node, datasets):
    with LocalNode(node.folder) as local:
        for one in datasets:
            stream = io.BytesIO(samples.dataset_bytes(one))
            ingest.store(local.archive, stream, one.file_meta.TransferSyntaxUID, ingest.Source("import"))
    return datasets


def packed(node, peer, drive):
    drive.mkdir(exist_ok=True)
    with LocalNode(node.folder) as local:
        return asyncio.run(pack.pack(local, peers.named(local, peer.name), drive, lambda *_: None))


def unpacked(node, drive):
    with LocalNode(node.folder) as local:
        return asyncio.run(unpack.unpack(local, drive))


def scope(hub, name, physician):
    with LocalNode(hub.folder) as local:
        invitations.set_scope(local, name, peers.Scope([physician], own_studies=False))


@pytest.fixture
def hub(network):
    return network.node("hub", "regional", start=False)


@pytest.fixture
def clinic(network, hub):
    clinic = network.node("clinic", start=False)
    clinic.cli("join", hub.invite("clinic"), "--by-courier")
    return clinic


def test_a_clinic_that_never_had_a_link_joins_sends_and_gets_receipts_and_reports(hub, clinic, tmp_path):
    study = store(clinic, samples.study(3, PatientName="Carried^Secret"))
    clinic.cli("courier", "pack", tmp_path)
    written = b"".join(path.name.encode() + path.read_bytes() for path in tmp_path.rglob("*.part"))
    assert written and not any(
        word.encode() in written for word in ("Carried", "clinic", *samples.digests(study))
    )

    assert "3 new objects" in hub.cli("courier", "unpack", tmp_path).stdout
    assert hub.digests() == samples.digests(study)
    assert inside.link(clinic, "hub")["send"]["objects"] == 3

    report = store(
        hub, [samples.instance(StudyInstanceUID=study[0].StudyInstanceUID, PatientID=study[0].PatientID)]
    )
    assert packed(hub, clinic, tmp_path).objects == 1
    for new in (1, 0):  # a second time changes nothing
        assert [result.objects for result in unpacked(clinic, tmp_path)] == [new]
    assert inside.held(clinic) == samples.digests(study + report)
    assert inside.link(clinic, "hub")["send"]["objects"] == 0
    again = packed(clinic, hub, tmp_path)
    assert (again.objects, again.documents) == (0, 3)  # the report and two receipts, and no image again


def test_a_joiner_that_is_refused_does_not_keep_out_the_rest_of_the_drive(network, tmp_path):
    region, early, twin = (
        network.node(name, role, start=False)
        for name, role in (("region", "regional"), ("early", "clinic"), ("twin", "clinic"))
    )
    early.cli("join", region.invite("early"), "--by-courier")
    twin.cli("join", region.invite("other"), "--by-courier")
    with LocalNode(region.folder) as local:
        couchdb_clients.enrol(local, "twin", peers.Scope())
    study = store(early, samples.study(1))
    for node in (early, twin):
        packed(node, region, tmp_path)

    refused, taken = unpacked(region, tmp_path)
    assert refused.peer == "other" and "The name twin cannot be used" in str(refused.refused)
    assert taken.peer == "early" and inside.held(region) == samples.digests(study)


def test_what_a_lost_or_damaged_drive_held_is_packed_again(hub, clinic, tmp_path):
    study = store(clinic, samples.study(6, rows=64, noise=True))
    packed(clinic, hub, tmp_path / "lost")
    drive = tmp_path / "drive"
    assert packed(clinic, hub, drive).objects == 6
    part = max(drive.rglob("*.part"), key=lambda path: path.stat().st_size)
    data = bytearray(part.read_bytes())
    data[-12_000] ^= 1
    part.write_bytes(data)

    result = hub.cli("courier", "unpack", drive, check=False)
    assert result.returncode == 1 and "damaged" in result.stdout
    assert len(inside.held(hub) & samples.digests(study)) == 5
    packed(hub, clinic, drive)
    unpacked(clinic, drive)
    assert packed(clinic, hub, drive).objects == 1
    unpacked(hub, drive)
    assert inside.held(hub) >= samples.digests(study)


def test_a_small_drive_takes_the_urgent_study_and_says_what_waits(hub, clinic, tmp_path, monkeypatch):
    _, urgent = (store(clinic, samples.study(1, rows=512, noise=True)) for _ in range(2))
    with LocalNode(clinic.folder) as local:
        local.archive.write("mark", inside.key("clinic", urgent), {"urgent": True})

    def usage(_):
        return namedtuple("usage", "free")(
            1_900_000 - sum(p.stat().st_size for p in tmp_path.rglob("*.part"))
        )

    with monkeypatch.context() as patch:
        patch.setattr(pack, "shutil", namedtuple("shutil", "disk_usage rmtree")(usage, shutil.rmtree))
        assert packed(clinic, hub, tmp_path).left == 1
    assert [result.is_damaged for result in unpacked(hub, tmp_path)] == [False]
    assert samples.digests(urgent) <= inside.held(hub)


def test_a_bundle_keeps_to_the_scope_and_an_old_one_undoes_nothing(hub, clinic, network, tmp_path):
    packed(clinic, hub, tmp_path / "joining")
    unpacked(hub, tmp_path / "joining")
    reader = network.node("reader", "reader", start=False)
    inside.connect(reader, hub.start(), physicians=["A"])
    first, second = (store(hub, samples.study(1, ReferringPhysicianName=name)) for name in "AB")
    packed(hub, reader, old := tmp_path / "old")
    assert unpacked(clinic, old) == []
    unpacked(reader, old)
    assert inside.instances(reader) == samples.digests(first)

    scope(hub, "reader", "B")
    packed(hub, reader, new := tmp_path / "new")
    for drive in (new, old):
        unpacked(reader, drive)
        assert inside.instances(reader) == samples.digests(second)

    packed(hub, reader, overtaken := tmp_path / "overtaken")
    scope(hub, "reader", "A")
    inside.wait_for(reader.start(), first, exactly=True)
    unpacked(reader, overtaken)
    assert inside.instances(reader) == samples.digests(first)

    clinic.start()  # and the credential that came by courier works on a link too
    wait.until(lambda: inside.link(clinic, "hub")["up"])


@pytest.fixture(scope="module")
def parts(tmp_path_factory):
    writer = bundle.Writer(tmp_path_factory.mktemp("drive"), CHANNEL, part_bytes=200)
    for record in RECORDS:
        writer.write(*record)
    writer.close()
    return sorted(writer.folder.iterdir())


def test_a_bundle_is_split_into_parts_that_only_its_channel_opens(parts):
    assert len(parts) > 2 and list(bundle.read(parts[0].parent, CHANNEL)) == RECORDS
    for other in (Channel("secret", "down"), Channel("other", "up")):
        assert {kind for kind, _ in bundle.read(parts[0].parent, other)} == {Record.LOST}


@given(st.data())
def test_a_damaged_bundle_yields_only_what_was_written_and_admits_the_loss(parts, data):
    part = data.draw(st.sampled_from(parts))
    original = part.read_bytes()
    start = data.draw(st.integers(0, len(original)))
    end = data.draw(st.integers(start, len(original)))
    part.write_bytes(original[:start] + data.draw(st.binary(max_size=8)) + original[end:])
    try:
        found = list(bundle.read(part.parent, CHANNEL))
    except NewerFormat:
        assert start < 18
        return
    finally:
        part.write_bytes(original)
    good = [record for record in found if record[0] is not Record.LOST]
    assert good == [record for record in RECORDS if record in good]
    assert good == RECORDS or len(good) < len(found)
