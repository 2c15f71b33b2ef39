"""Research feeds between real processes.

clinic ── hub ── research   (invited to the hub's project)
   └───── national          (an anonymized-only link, from the clinic's own project)
"""

import asyncio
import csv
import json
from types import SimpleNamespace

import aiohttp
import numpy as np
import pydicom
import pytest
from pydicom.data import get_testdata_file

from edgenode.archive.local_node import LocalNode
from edgenode.sync.catalog.endpoints import DATABASE
from edgenode.sync.trust import peers
from tests.deid import markers
from tests.support import samples, wait

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SERIES = 5


def ct_series():
    series = []
    for number in range(SERIES):
        image = pydicom.dcmread(get_testdata_file("CT_small.dcm"))
        image.SOPInstanceUID = image.file_meta.MediaStorageSOPInstanceUID = samples.uid(number)
        image.InstanceNumber, image.PatientID = 9 - number, "CT-40417722"
        image.ImagePositionPatient[2] = f"{-75.699997 + 1.25 * number:.6f}"
        image.PixelData = np.roll(image.pixel_array, number).tobytes()
        series.append(image)
    return series


@pytest.fixture
def net(network, tmp_path_factory):
    names = {"clinic": "clinic", "hub": "regional", "research": "research", "national": "national"}
    net = SimpleNamespace(
        **{name: network.node(f"{name}-wayra", role, start=False) for name, role in names.items()}
    )
    nodes = list(vars(net).values())
    net.marked, net.places = markers.marked_file()
    net.series = ct_series()
    inputs = tmp_path_factory.mktemp("inputs")
    samples.write([net.marked, *net.series, get_testdata_file("US1_UNCR.dcm", download=False)], inputs)
    for node in nodes:
        node.start(ready=False)
    net.hub.cli("project", "create", "lung")
    net.clinic.cli("project", "create", "registry")
    net.clinic.cli("import", inputs)
    for node in nodes:
        node.wait_until_ready()
    net.clinic.join(net.hub)
    net.research.join(net.hub, "--project", "lung")
    net.clinic.cli("join", net.national.invite("a-site"), "--project", "registry")
    for recipient in (net.research, net.national):
        recipient.wait_until_holds(SERIES + 1)
    return net


def status(node, name):
    return json.loads(node.cli("project", "status", name, "--json").stdout)


def exported(node, folder):
    node.cli("project", "export", folder)
    with (folder / "manifest.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert sorted(folder.rglob("*.dcm")) == sorted(folder / row["file"] for row in rows)
    return [(row, pydicom.dcmread(folder / row["file"])) for row in rows]


def secrets_of(net):
    """All that the sources have and a recipient must not, apart from the markers."""
    with LocalNode(net.hub.folder) as hub, LocalNode(net.clinic.folder) as clinic:
        keys = [row[0] for local in (hub, clinic) for row in local.private.rows("SELECT key FROM projects")]
        digests = [row[0] for row in hub.archive.index._db.rows("SELECT digest FROM objects")]
    image = net.series[0]
    texts = [net.hub.name, net.clinic.name, "CompressedSamples", image.PatientID, image.StudyInstanceUID]
    texts += [markers.DATE, markers.BIRTH_DATE, *digests, *(key.hex() for key in keys)]
    return [*map(str.encode, texts), *keys]


def leaks(net, data):
    return [net.places[marker] for marker in markers.found_in(data)] + [s for s in net.secrets if s in data]


def everything_in(node):
    """Every file and log of a node, and each document and object as it reads once unpacked."""
    files = [path.read_bytes() for path in (*node.folder.rglob("*"), node.log_path) if path.is_file()]
    with LocalNode(node.folder) as local:
        documents = local.archive.catalog.changes("", 1000).documents
        for digest in {reference.digest for document in documents for reference in document.objects}:
            with local.archive.blobs.open(digest) as stream:
                files.append(stream.read())
    return b"\n".join([*files, json.dumps([document.body for document in documents]).encode()]), documents


def test_nothing_of_the_source_is_anywhere_in_a_recipient(net):
    net.secrets = secrets_of(net)
    assert len(set(leaks(net, everything_in(net.clinic)[0]))) > 400, "the search does find them at the source"
    for recipient in (net.research, net.national):
        data, documents = everything_in(recipient)
        assert leaks(net, data) == []
        theirs = [document for document in documents if document.origin != recipient.name]
        assert {document.kind for document in theirs} == {"instance"}
        assert {field for document in theirs for field in document.body} == {
            *("v", "kind", "origin", "study", "clock", "syntax", "header", "objects", "sequence")
        }


def test_no_reply_to_a_recipient_holds_anything_of_the_source(net):
    net.secrets = secrets_of(net)
    with LocalNode(net.research.folder) as research, LocalNode(net.hub.folder) as hub:
        (parent,) = peers.parents(research)
        copies = research.archive.catalog.changes("", 1000).documents
        originals = hub.archive.catalog.changes("", 1000).documents

    def requests(documents):
        wanted = [{"study": d.study, "digest": o.digest} for d in documents for o in d.objects]
        return [
            ("POST", f"{DATABASE}/_bulk_get", {"docs": [{"id": d.id} for d in documents]}),
            ("POST", "/v1/objects/fetch", {"objects": wanted}),
        ]

    plain = [
        ("POST", "/v1/hello", {"protocol": 1}),
        ("GET", "/", None),
        ("GET", f"{DATABASE}", None),
        ("GET", f"{DATABASE}/_changes", None),
        ("GET", f"{DATABASE}/_changes?since=nonsense&include_docs=true", None),
        ("GET", f"{DATABASE}/_local/unknown", None),
        ("POST", f"{DATABASE}/_bulk_docs", {"docs": [{"_id": "note:research-wayra:1"}]}),
        ("GET", "/v1/objects/wanted?timeout=0", None),
        ("POST", "/v1/objects/fetch", {"objects": 7}),
    ]
    replies = b"\n".join(asyncio.run(_replies(parent, plain + requests(copies))))
    assert replies.count(b"edgenode, after DICOM PS3.15") >= SERIES + 1
    assert leaks(net, replies) == []

    # A reply may repeat the id that it was asked for, so these are searched for the content.
    replies = b"\n".join(asyncio.run(_replies(parent, requests(originals))))
    assert b"not_found" in replies
    assert b"CompressedSamples" not in replies
    assert b"ZQX" not in replies


async def _replies(parent, requests):

    connector = aiohttp.TCPConnector(ssl=aiohttp.Fingerprint(bytes.fromhex(parent.pins[0])))
    replies = []
    async with aiohttp.ClientSession(
        connector=connector, headers={"Authorization": f"Bearer {parent.credential}"}
    ) as http:
        for method, path, body in requests:
            async with http.request(method, f"https://{parent.address}{path}", json=body) as reply:
                assert reply.status != 401
                replies += [str(reply.raw_headers).encode(), await reply.read()]
    return replies


def test_the_exported_ct_is_the_same_volume(net, tmp_path):
    def volume(images):
        normal = np.cross(*np.reshape(images[0].ImageOrientationPatient, (2, 3)))
        ordered = sorted(images, key=lambda image: np.dot(normal, image.ImagePositionPatient))
        geometry = ("ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing", "SliceThickness")
        keywords = (*geometry, "RescaleSlope", "RescaleIntercept")
        return [[str(i.get(k)) for k in keywords] for i in ordered], [i.pixel_array.tolist() for i in ordered]

    files = exported(net.research, tmp_path)
    images = [image for _, image in files if image.Rows == 128]
    assert volume(images) == volume(net.series)
    assert len({(image.SeriesInstanceUID, image.FrameOfReferenceUID) for image in images}) == 1
    assert all(
        (row["PatientID"], row["SOPInstanceUID"]) == (i.PatientID, i.SOPInstanceUID) for row, i in files
    )

    found = net.hub.cli("project", "reidentify", "lung", images[0].PatientID, "--reason", "a nodule").stdout
    assert "CT-40417722" in found
    assert "a nodule" in net.hub.cli("audit", "list", "--action", "reidentify").stdout
    assert (
        net.research.cli(
            "project", "reidentify", "lung", images[0].PatientID, "--reason", "x", check=False
        ).returncode
        == 1
    )


def test_ultrasound_waits_for_a_mask_and_is_withdrawn_with_it(net, tmp_path):
    wait.until(lambda: status(net.hub, "lung")["withheld"] == 1, "the ultrasound is withheld")
    (item,) = json.loads(net.hub.cli("project", "review", "lung", "--format", "json").stdout)
    assert "Ultrasound" in item["reason"]
    net.hub.cli("project", "mask", "add", "lung", item["item"], "--box", "0,0,640,105")
    net.research.wait_until_holds(SERIES + 2)
    (copy,) = (image for _, image in exported(net.research, tmp_path) if image.Modality == "US")
    original = pydicom.dcmread(get_testdata_file("US1_UNCR.dcm", download=False)).pixel_array
    assert not copy.pixel_array[:105].any()
    assert (copy.pixel_array[140:340, 50:590] == original[140:340, 50:590]).all()
    net.hub.cli("project", "mask", "remove", "lung", "1")
    net.research.wait_until_holds(SERIES + 1)
    assert len(exported(net.research, tmp_path)) == SERIES + 1


def test_an_opt_out_at_the_clinic_erases_the_copies_of_every_project_above_it(net, tmp_path):
    pseudonyms = [
        next(
            image.PatientID for _, image in exported(node, tmp_path / node.name) if image.Rows == 128
        ).encode()
        for node in (net.research, net.national)
    ]
    net.clinic.cli("project", "opt-out", "CT-40417722")
    for node, pseudonym in zip((net.research, net.national), pseudonyms, strict=True):
        node.wait_until_holds(1)
        wait.until(lambda node=node, gone=pseudonym: gone not in everything_in(node)[0], "no trace is left")

    net.clinic.store(samples.instance(PatientID="CT-40417722"))
    net.clinic.store(samples.instance(PatientID="ANOTHER"))
    net.hub.wait_until_holds(SERIES + 4)
    net.research.wait_until_holds(2)
    counts = status(net.hub, "lung")
    assert (counts["released"], counts["pending"]) == (2, 0)
    net.clinic.cli("project", "opt-out", "CT-40417722", "--undo")
    net.research.wait_until_holds(SERIES + 3)


def test_a_hub_relays_an_opt_out_to_the_project_of_the_patients_other_clinic(network):
    hub = network.node("hub", "regional")
    north, south = (network.node(name) for name in ("north", "south"))
    south.cli("project", "create", "own")
    for clinic in (north, south):
        clinic.join(hub)
        clinic.store(samples.instance(IssuerOfPatientID="MOH"))
    south.store(samples.instance(IssuerOfPatientID="ARMY", PatientName="Abdi^Yusuf", PatientSex="M"))

    def wait_for(released):
        wait.until(lambda: status(south, "own")["released"] == released, f"{released} copies are released")

    wait_for(2)
    north.cli("project", "opt-out", "P1001")
    wait_for(1)
    assert "still holds" in south.cli("project", "opt-out", "P1001", "--undo", check=False).stderr
    north.cli("project", "opt-out", "P1001", "--undo")
    wait_for(2)
