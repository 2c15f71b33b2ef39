import base64
import io
import json
from xml.etree import ElementTree

import numpy as np
import pydicom
import pytest
import requests
from PIL import Image
from pydicom import Dataset
from pydicom.encaps import encapsulate, generate_frames
from pydicom.uid import MPEG4HP41, ExplicitVRBigEndian, RLELossless

from edgenode.archive.local_node import LocalNode
from edgenode.dicom.syntaxes import EXPLICIT, IMPLICIT, JPEG_BASELINE, RLE
from tests.support import harm, samples, wait
from tests.web.dicomweb.caller import AS_STORED, Caller, parts, path_of, read, uids

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DICOM = 'multipart/related; type="application/dicom"'
OCTETS = 'multipart/related; type="application/octet-stream"'


@pytest.fixture
def cine(web):
    """Three RLE frames, and their pixels."""
    dataset = samples.instance(rows=16, columns=32, frames=3, WindowCenter=128, WindowWidth=256)
    pixels = dataset.pixel_array
    dataset.compress(RLELossless)
    web.store(dataset)
    return dataset, pixels


def encapsulated(syntax, data, **attributes):
    dataset = samples.instance(PixelData=encapsulate([data]), **attributes)
    dataset["PixelData"].VR, dataset["PixelData"].is_undefined_length = "OB", True
    dataset.file_meta.TransferSyntaxUID = syntax
    return dataset


def picture(reply):
    assert reply.status_code == 200, reply.text
    return Image.open(io.BytesIO(reply.content))


def test_the_dicomweb_client_retrieves_every_level(web):
    study = samples.study(2, series=2)
    web.store(*study)
    first, client = study[0], web.client
    assert samples.digests(client.retrieve_study(first.StudyInstanceUID)) == samples.digests(study)
    assert samples.digests(client.iter_series(*uids(first)[:2])) == samples.digests(study[:2])
    assert client.retrieve_instance(*uids(first)) == first
    assert len(client.retrieve_study_metadata(first.StudyInstanceUID)) == 4
    assert len(client.retrieve_series_metadata(*uids(first)[:2])) == 2
    metadata = client.retrieve_instance_metadata(*uids(first))
    rebuilt = Dataset.from_json(metadata, lambda uri: bytes(client.retrieve_bulkdata(uri)[0]))
    assert rebuilt.pop("AvailableTransferSyntaxUID").value == EXPLICIT
    assert rebuilt == first
    assert client.retrieve_instance_frames(*uids(first), [1]) == [first.PixelData]
    assert client.retrieve_instance_rendered(*uids(first), media_types=("image/png",))[1:4] == b"PNG"
    assert client.retrieve_instance_frames_rendered(*uids(first), [1], ("image/jpeg",))[:2] == b"\xff\xd8"


@pytest.mark.parametrize(
    ("accept", "syntax"),
    [
        (AS_STORED, RLE),
        (DICOM + '; transfer-syntax="*"', RLE),
        ("multipart/related;type=application/dicom;transfer-syntax=*", RLE),
        ('multipart/related; type="application/dicom; transfer-syntax=*"', RLE),
        ("*/*", RLE),
        (DICOM, EXPLICIT),
        (f"{DICOM}; transfer-syntax={IMPLICIT}", IMPLICIT),
        (f"{DICOM}; transfer-syntax={JPEG_BASELINE}, {DICOM}; transfer-syntax={EXPLICIT}", EXPLICIT),
        (f"{DICOM}; transfer-syntax={EXPLICIT}, {DICOM}; transfer-syntax={RLE}", RLE),
        (f"{DICOM}; transfer-syntax={RLE}; q=0.5, {DICOM}; transfer-syntax={EXPLICIT}", EXPLICIT),
    ],
)
def test_each_part_names_the_syntax_that_was_agreed(web, cine, accept, syntax):
    ((content_type, body),) = parts(web.get(path_of(cine[0]), accept))
    assert content_type == f"application/dicom; transfer-syntax={syntax}"
    assert read(body).file_meta.TransferSyntaxUID == syntax
    assert np.array_equal(read(body).pixel_array, cine[1])


@pytest.mark.parametrize("syntax", [MPEG4HP41, RLELossless])
def test_what_cannot_be_decoded_is_sent_as_stored_unless_the_caller_insists(web, syntax):
    dataset = encapsulated(syntax, b"not decodable!")
    web.store(dataset)
    assert samples.digest(parts(web.get(path_of(dataset), DICOM))[0][1]) == samples.digest(dataset)
    assert parts(web.get(path_of(dataset) + "/bulk/7FE00010"))[0][1] == b"not decodable!"
    for path, accept in (
        ("", f"{DICOM}; transfer-syntax={EXPLICIT}"),
        ("/frames/1", OCTETS),
        ("/rendered", "image/*"),
    ):
        reply = web.get(path_of(dataset) + path, accept)
        assert (reply.status_code, bool(reply.json()["error"])) == (406, True)


def test_a_video_is_served_as_it_is_and_its_study_keeps_its_pictures(web):
    still = samples.instance()
    study = {"StudyInstanceUID": still.StudyInstanceUID, "SeriesInstanceUID": samples.uid()}
    videos = [encapsulated(MPEG4HP41, b"an MP4 file!", **study) for _ in range(2)]
    web.store(still, *videos)
    for accept in ("*/*", "video/mp4"):
        reply = web.get(path_of(videos[0]) + "/rendered", accept)
        assert (reply.headers["Content-Type"], reply.content) == ("video/mp4", b"an MP4 file!")
    assert web.get(f"/studies/{still.StudyInstanceUID}/thumbnail").headers["Content-Type"] == "image/jpeg"
    assert picture(web.get(f"/studies/{still.StudyInstanceUID}/rendered", "image/png")) is not None


def test_a_failure_in_the_middle_never_passes_for_a_whole_reply(web):
    (large,) = samples.study(1, rows=512, frames=6)
    web.store(
        large, encapsulated(RLELossless, b"no", StudyInstanceUID=large.StudyInstanceUID, SeriesNumber=2)
    )
    with pytest.raises(requests.exceptions.ChunkedEncodingError):
        web.get(f"/studies/{large.StudyInstanceUID}", f"{DICOM}; transfer-syntax={EXPLICIT}")


def test_frames_come_decoded_or_as_stored(web, cine):
    dataset, pixels = cine
    path = path_of(dataset) + "/frames/3,1"
    plain = f"application/octet-stream; transfer-syntax={EXPLICIT}"
    assert parts(web.get(path, OCTETS)) == [(plain, pixels[index].tobytes()) for index in (2, 0)]
    frames = list(generate_frames(dataset.PixelData, number_of_frames=3))
    for accept in (OCTETS + "; transfer-syntax=*", "multipart/related; type=image/x-dicom-rle"):
        assert parts(web.get(path, accept)) == [
            (f"image/dicom-rle; transfer-syntax={RLE}", frames[i]) for i in (2, 0)
        ]
    assert parts(web.get(path_of(dataset) + "/bulk/7FE00010", OCTETS)) == [(plain, pixels.tobytes())]
    assert web.get(path_of(dataset) + "/frames/2", "application/octet-stream").content == pixels[1].tobytes()


def test_bulk_data_is_little_endian_and_reaches_into_sequences(web):
    waveform = Dataset()
    waveform.add_new("WaveformData", "OW", b"\1\2" * 2000)
    dataset = samples.instance(syntax=ExplicitVRBigEndian, WaveformSequence=[waveform])
    web.store(dataset)
    (metadata,) = web.get(path_of(dataset) + "/metadata").json()
    uri = metadata["54000100"]["Value"][0]["54001010"]["BulkDataURI"]
    assert web.get(uri, "application/octet-stream").content == b"\2\1" * 2000
    assert (
        parts(web.get(metadata["7FE00010"]["BulkDataURI"]))[0][1]
        == dataset.pixel_array.astype("<u2").tobytes()
    )


def test_metadata_holds_a_sequence_that_is_too_large_for_the_catalog(web):
    item = Dataset()
    item.TextValue = "x" * 200_000
    dataset = samples.instance(ContentSequence=[item] * 20)
    web.store(dataset)
    assert len(web.get(path_of(dataset) + "/metadata").json()[0]["0040A730"]["Value"]) == 20


def test_metadata_is_strict_json_and_xml_whatever_the_values(web):
    dataset = samples.instance(
        KVP="1234", StudyDescription='\x07<"BulkDataURI":"', DiffusionBValue=float("nan")
    )
    dataset.private_block(0x0009, "ACME", create=True).add_new(0x01, "OB", b"ab")
    web.store(samples.part10(dataset).replace(b"DS\4\0001234", b"DS\4\00012,5"))
    (metadata,) = json.loads(web.get(path_of(dataset) + "/metadata").text, parse_constant=pytest.fail)
    values = [metadata[tag]["Value"][0] for tag in ("00180060", "00189087", "00081030")]
    assert values == ["12,5", "nan", dataset.StudyDescription]
    ((_, xml),) = parts(
        web.get(path_of(dataset) + "/metadata", "multipart/related; type=application/dicom+xml")
    )
    assert base64.b64decode(ElementTree.fromstring(xml).findtext("*[@privateCreator='ACME']/*")) == b"ab"


def test_a_uid_with_path_and_pattern_characters_names_only_itself(web):
    dataset = samples.instance(
        StudyInstanceUID="../{a},*'", SeriesInstanceUID="<b>", SOPInstanceUID="a b%2F?"
    )
    url = web.store(dataset).json()["00081199"]["Value"][0]["00081190"]["Value"][0]
    assert samples.digest(parts(web.get(url))[0][1]) == samples.digest(dataset)
    assert web.get("/studies/*").status_code == 404


def test_corrections_are_laid_over_and_the_original_stays(web, local):
    dataset = samples.instance(PatientName="Wrong^Name", SpecificCharacterSet=None)
    web.store(dataset)
    changes = {"changes": {"PatientName": "Иванова^Анна"}}
    local.archive.write("correction", f"{local.name}:{dataset.StudyInstanceUID}", changes)
    path = path_of(dataset)
    corrected = read(parts(web.get(path))[0][1])
    assert (corrected.PatientName, corrected.PixelData) == ("Иванова^Анна", dataset.PixelData)
    assert web.get(path + "/metadata").json()[0]["00100010"]["Value"] == [{"Alphabetic": "Иванова^Анна"}]
    assert samples.digest(parts(web.get(path, original="true"))[0][1]) == samples.digest(dataset)


def test_part_of_a_study_never_passes_for_the_whole(web, local):
    study = samples.study(2)
    web.store(*study)
    harm.evict(local.archive, [(f"{local.name}:{study[1].StudyInstanceUID}", samples.digest(study[1]))])
    path = f"/studies/{study[0].StudyInstanceUID}"
    reply = web.get(path)
    assert (reply.status_code, "Retry-After" in reply.headers) == (503, True)
    assert len(web.get(path + "/metadata").json()) == 2
    assert web.get(path + "/thumbnail").status_code == 200


def test_an_evicted_study_is_fetched_for_the_caller(web, network):
    clinic = network.node("clinic")
    clinic.join(web.node)
    caller, study = Caller(clinic, clinic.token()), samples.study(2)
    caller.store(*study)
    key, digests = f"clinic:{study[0].StudyInstanceUID}", samples.digests(study)
    with LocalNode(clinic.folder) as own:
        wait.until(lambda: all(own.archive.holders(key, digest) for digest in digests))
        harm.evict(own.archive, [(key, digest) for digest in digests])
    back = parts(caller.get(f"/studies/{study[0].StudyInstanceUID}"))
    assert samples.digests(body for _, body in back) == digests


def test_a_damaged_copy_is_not_sent(web, local, tmp_path):
    dataset = samples.instance()
    web.store(dataset)
    (tmp_path / "damaged").write_bytes(samples.dataset_bytes(dataset)[:-1] + b"\xff")
    local.archive.stores.objects.put({samples.digest(dataset): tmp_path / "damaged"})
    reply = web.get(path_of(dataset))
    assert (reply.status_code, "damaged" in reply.json()["error"]) == (500, True)


def test_rendering_takes_a_frame_a_window_and_a_viewport(web, cine):
    dataset, pixels = cine
    path, expected = path_of(dataset) + "/frames/2/rendered", np.minimum(pixels[1], 255)
    assert np.array_equal(picture(web.get(path, "image/png")), expected)
    assert np.array_equal(
        picture(web.get(path, "image/png", window="100.5,1,linear")), (pixels[1] > 100) * 255
    )
    assert np.array_equal(
        picture(web.get(path, "image/png", viewport="8,4,2,3,-8,4")), expected[3:7, 2:10][:, ::-1]
    )
    assert picture(web.get(path, viewport="64,64")).size == (64, 32)
    assert len(web.get(path, quality=5).content) < len(web.get(path, quality=100).content)
    series = path_of(dataset).partition("/instances")[0]
    assert len(parts(web.get(series + "/rendered", 'multipart/related; type="image/jpeg"'))) == 3
    assert picture(web.get(series + "/thumbnail")).size == (128, 64)


def test_wado_uri_gives_dicom_or_jpeg(web, cine):
    dataset, pixels = cine
    query = dict(zip(("studyUID", "seriesUID", "objectUID"), uids(dataset), strict=True), requestType="WADO")

    def get(**more):
        return web.get(web.node.url + "/wado", **query, **more)

    assert (picture(get()).format, picture(get(rows=8)).size) == ("JPEG", (16, 8))
    shown = picture(get(contentType="image/png", frameNumber=3, region="0,0,0.5,0.5"))
    assert np.array_equal(shown, pixels[2, :8, :16])
    assert read(get(contentType="application/dicom").content).PixelData == pixels.tobytes()
    assert samples.digest(get(contentType="application/dicom", transferSyntax=RLE).content) == samples.digest(
        dataset
    )
    assert get(contentType="application/dicom", anonymize="yes").status_code == 400
    assert web.get(web.node.url + "/wado", requestType="WADO").status_code == 400


@pytest.mark.parametrize(
    ("path", "accept", "status"),
    [
        ("9", "*/*", 404),
        ("", "text/html", 406),
        ("", f"{DICOM}; transfer-syntax={pydicom.uid.JPEG2000}", 406),
        ("/metadata", "image/png", 406),
        ("/frames/0", "*/*", 400),
        ("/frames/1,4", "*/*", 404),
        ("/bulk/00100010/0/00100010", "*/*", 404),
        ("/bulk/nonsense", "*/*", 404),
        ("/rendered?window=1,0", "*/*", 400),
        ("/rendered?window=nan,1", "*/*", 400),
        ("/rendered?viewport=99999,99999", "*/*", 400),
        ("/rendered?viewport=9,9,500,500", "*/*", 400),
    ],
)
def test_a_request_that_cannot_be_met_is_explained(web, cine, path, accept, status):
    reply = web.get(path_of(cine[0]) + path, accept)
    assert (reply.status_code, bool(reply.json()["error"])) == (status, True)
