from xml.etree import ElementTree

import pytest

from edgenode.dicom.multipart import PIECE_BYTES
from tests.support import samples
from tests.web.dicomweb.caller import AS_STORED, RELATED, Caller, parts, path_of, related


def items(reply, tag):
    return [{key: value["Value"][0] for key, value in item.items()} for item in reply.json()[tag]["Value"]]


def stored(web, dataset):
    return samples.digest(parts(web.get(path_of(dataset), AS_STORED))[0][1])


def test_the_dicomweb_client_stores_a_study(web):
    study = samples.study(2)
    result = web.client.store_instances(study, study[0].StudyInstanceUID)
    assert [item.ReferencedSOPInstanceUID for item in result.ReferencedSOPSequence] == [
        dataset.SOPInstanceUID for dataset in study
    ]
    assert samples.digests(body for _, body in parts(web.get(result.RetrieveURL))) == samples.digests(study)


@pytest.mark.parametrize(
    ("content_type", "wrap"),
    [
        ("application/dicom", samples.part10),
        ('Multipart/Related;Boundary="frontier";Type=application/dicom', related),
        (RELATED, lambda dataset: b"A preamble\r\n" + related(dataset) + b"An epilogue"),
        (RELATED, lambda dataset: related(dataset).replace(b"Content-Type: application/dicom\r\n", b"")),
        (RELATED, lambda dataset: related(samples.dataset_bytes(dataset))),
        (RELATED, lambda dataset: (bytes([byte]) for byte in related(dataset))),
    ],
    ids=["bare", "respelt", "padded", "headerless", "no-meta", "dribbled"],
)
def test_any_ordinary_body_stores_the_same_bytes(web, content_type, wrap):
    dataset = samples.instance()
    assert web.post(wrap(dataset), content_type=content_type).status_code == 200
    assert stored(web, dataset) == samples.digest(dataset)


def test_parts_larger_than_a_piece_arrive_whole(web):
    study = samples.study(2, rows=512, frames=5, noise=True)
    assert len(study[0].PixelData) > 2 * PIECE_BYTES
    web.store(*study)
    assert [stored(web, dataset) for dataset in study] == [samples.digest(dataset) for dataset in study]


def test_each_bad_part_is_named_with_its_cause_and_the_rest_is_stored(web):
    good, cut, nameless = samples.instance(), samples.instance(), samples.instance(SeriesInstanceUID=None)
    reply = web.post(related(b"Dear colleague", samples.part10(cut)[:-9], nameless, b"", good))
    assert reply.status_code == 202
    assert [item["00081155"] for item in items(reply, "00081199")] == [good.SOPInstanceUID]
    failed = items(reply, "00081198")
    assert [item["00081155"] for item in failed] == [cut.SOPInstanceUID, nameless.SOPInstanceUID]
    assert "truncated" in failed[0]["00000902"]
    assert "Series Instance UID" in failed[1]["00000902"]
    assert [item["00081197"] for item in items(reply, "0008119A")] == [0xC000] * 2


def test_an_instance_of_another_study_is_refused(web):
    dataset = samples.instance()
    assert web.post(related(dataset), "/studies/1.2.3").status_code == 409
    assert web.get(path_of(dataset)).status_code == 404


def test_a_body_cut_short_keeps_only_its_whole_parts(web):
    whole, cut = samples.study(2)
    assert web.post(related(whole, cut).removesuffix(b"\r\n--frontier--\r\n")).status_code == 202
    assert [web.get(path_of(dataset)).status_code for dataset in (whole, cut)] == [200, 404]


@pytest.mark.parametrize(
    ("body", "content_type", "status"),
    [
        (b"{}", "application/json", 415),
        (b"--frontier--", RELATED, 400),
        (b"anything", "multipart/related; type=application/dicom", 400),
        (b"--frontier\r\n" + b"x" * 20_000, RELATED, 400),
    ],
    ids=["type", "empty", "boundary", "headers"],
)
def test_a_bad_request_is_explained(web, body, content_type, status):
    reply = web.post(body, content_type=content_type)
    assert (reply.status_code, bool(reply.json()["error"])) == (status, True)


def test_the_reply_can_be_xml(web):
    dataset = samples.instance()
    reply = web.post(related(dataset), accept="application/dicom+xml")
    assert reply.headers["Content-Type"] == "application/dicom+xml"
    found = ElementTree.fromstring(reply.content).findtext("*[@tag='00081199']/*/*[@tag='00081155']/*")
    assert found == dataset.SOPInstanceUID


def test_a_viewer_may_not_store(web):
    headers = {"Authorization": f"Bearer {web.node.token('viewer')}", "Content-Type": RELATED}
    assert (
        web.session.post(web.root + "/studies", related(samples.instance()), headers=headers).status_code
        == 403
    )


def test_a_full_disk_tells_the_sender_to_try_again(network):
    node = network.node("full", settings={"cache": {"min_free_gb": 10**9}})
    caller, dataset = Caller(node, node.token()), samples.instance()
    reply = caller.post(related(dataset))
    (failed,) = items(reply, "00081198")
    assert (reply.status_code, failed["00081155"], failed["00081197"]) == (
        503,
        dataset.SOPInstanceUID,
        0xA700,
    )
    assert caller.get(path_of(dataset)).status_code == 404
