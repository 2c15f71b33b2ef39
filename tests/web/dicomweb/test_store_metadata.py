"""STOW-RS of metadata, with the bulk data in parts of its own."""

import io
import json
import subprocess

import numpy as np
import pytest
from PIL import Image
from pydicom import Dataset
from pydicom.uid import EncapsulatedPDFStorage, JPEGBaseline8Bit, VLPhotographicImageStorage

from tests.support import needs, samples
from tests.support.headers import item
from tests.web.dicomweb.caller import AS_STORED, parts, path_of, read

JSON, XML, OCTETS = "application/dicom+json", "application/dicom+xml", "application/octet-stream"


def post(web, metadata_type, *content):
    """Each part is its type, its location and its bytes."""
    body = b"".join(
        f"--frontier\r\nContent-Type: {kind}\r\nContent-Location: {location}\r\n\r\n".encode()
        + data
        + b"\r\n"
        for kind, location, data in content
    )
    content_type = f'multipart/related; type="{metadata_type}"; boundary=frontier'
    return web.post(body + b"--frontier--", content_type=content_type)


def metadata(*data_sets):
    return JSON, "", json.dumps(data_sets).encode()


def without_pixels(sop_class, tag, location):
    uids = {f"{level}InstanceUID": samples.uid() for level in ("Study", "Series", "SOP")}
    return item(SOPClassUID=sop_class, PatientID="P1", **uids) | {tag: {"vr": "OB", "BulkDataURI": location}}


def fetched(web, reply):
    assert reply.status_code == 200, reply.text
    urls = [stored["00081190"]["Value"][0] for stored in reply.json()["00081199"]["Value"]]
    return [read(parts(web.get(url, AS_STORED))[0][1]) for url in urls]


def rich_instance():
    dataset = samples.instance(
        PatientName="Núñez^José=山田^太郎", SpecificCharacterSet="ISO_IR 192", noise=True
    )
    dataset.ProcedureCodeSequence = [Dataset()]
    dataset.ProcedureCodeSequence[0].CodeMeaning = "Tórax <&>"
    dataset.private_block(0x0009, "ACME", create=True).add_new(0x01, "FD", [0.5, 2.25])
    return dataset


def test_json_and_its_bulk_data_give_the_instances_that_they_describe(web):
    sent = [rich_instance(), rich_instance()]
    described = [one.to_json_dict(16, lambda element, uid=one.SOPInstanceUID: uid) for one in sent]
    bulk = [(OCTETS, one.SOPInstanceUID, one.PixelData) for one in sent]
    assert fetched(web, post(web, JSON, bulk[1], metadata(*described), bulk[0])) == sent


def test_xml_that_dcmtk_wrote_gives_the_instance_that_it_describes(web, tmp_path):
    sent = rich_instance()
    (path,) = samples.write([sent], tmp_path)
    command = [needs.dcmtk("dcm2xml"), "--native-format", "--encode-uuid", path]
    xml = subprocess.run(command, capture_output=True, check=True).stdout
    location = xml.partition(b'<BulkData uuid="')[2].partition(b'"')[0].decode()
    assert fetched(web, post(web, XML, (XML, "", xml), (OCTETS, location, sent.PixelData))) == [sent]


def test_a_photograph_needs_no_description_of_its_pixels(web):
    jpeg = io.BytesIO()
    Image.new("RGB", (48, 32), (200, 40, 40)).save(jpeg, "JPEG")
    described = without_pixels(VLPhotographicImageStorage, "7FE00010", "photo")
    (stored,) = fetched(web, post(web, JSON, metadata(described), ("image/jpeg", "photo", jpeg.getvalue())))
    assert (stored.file_meta.TransferSyntaxUID, stored.Rows, stored.Columns) == (JPEGBaseline8Bit, 32, 48)
    assert jpeg.getvalue() in stored.PixelData
    rendered = Image.open(io.BytesIO(web.get(path_of(stored) + "/rendered", "image/png").content))
    assert np.allclose(rendered.getpixel((5, 5)), (200, 40, 40), atol=3)


def test_a_document_of_odd_length_is_padded(web):
    described = without_pixels(EncapsulatedPDFStorage, "00420011", "scan")
    (stored,) = fetched(web, post(web, JSON, metadata(described), ("application/pdf", "scan", b"%PDF-")))
    assert stored.EncapsulatedDocument == b"%PDF-\0"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"7FE00010": {"vr": "OB", "BulkDataURI": "absent"}}, "Content-Location"),
        ({"7FE00010": {"vr": "OB", "BulkDataURI": "junk"}}, "compression is unknown"),
        ({"00280010": {"vr": "US", "Value": [70000]}}, "(0028,0010)"),
        ({"00100020": {"vr": "LO", "Value": "P1"}}, "(0010,0020)"),
        ({"00100010": {"vr": "??"}}, "(0010,0010)"),
        ({"00081032": {"vr": "SQ", "Value": [7]}}, "(0008,1032)"),
        ({"PatientName": {"vr": "PN"}}, "8 hex digits"),
    ],
)
def test_a_bad_instance_is_named_with_its_cause_and_the_rest_is_stored(web, change, cause):
    good, bad = samples.study(2)
    sent = metadata(bad.to_json_dict() | change, good.to_json_dict())
    reply = post(web, JSON, sent, ("image/jpeg", "junk", b"junk"))
    (failed,) = reply.json()["00081198"]["Value"]
    assert (reply.status_code, failed["00081155"]["Value"]) == (202, [bad.SOPInstanceUID])
    assert cause in failed["00000902"]["Value"][0]
    assert [web.get(path_of(one)).status_code for one in (good, bad)] == [200, 404]


@pytest.mark.parametrize(
    ("kind", "data", "cause"),
    [
        (JSON, b"[1]", "not DICOM JSON"),
        (JSON, b" " * (17 << 20), "16 MiB"),
        (XML, b"<NativeDicomModel><DicomAttribute/></NativeDicomModel>", "Native DICOM Model"),
        (XML, b'<!DOCTYPE a [<!ENTITY b "c">]><NativeDicomModel>&b;</NativeDicomModel>', "DOCTYPE"),
    ],
    ids=["shape", "size", "tagless", "doctype"],
)
def test_metadata_that_cannot_be_read_is_explained(web, kind, data, cause):
    reply = post(web, kind, (kind, "", data))
    assert (reply.status_code, cause in reply.json()["error"]) == (400, True)
