"""Every readable real file comes back with the same data set bytes, and renders or says why not."""

import io
import json

import pydicom
import pytest
from PIL import Image

from tests.dicom import corpus
from tests.support import samples, shared
from tests.web.dicomweb.caller import AS_STORED, parts, related

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
IDENTITY = ("StudyInstanceUID", "SeriesInstanceUID", "SOPInstanceUID")
DAMAGED_PIXELS = {"JPEG2000-embedded-sequence-delimiter.dcm": "other dimensions"}


def check(web, local, path):
    """Whether the file was rendered."""
    data = path.read_bytes()
    dataset = pydicom.dcmread(io.BytesIO(data), force=True)
    reply = web.post(related(data))
    if not all(dataset.get(keyword) for keyword in IDENTITY):
        assert (reply.status_code, "UID is missing" in reply.text) == (409, True)
        return False
    assert reply.status_code == 200, reply.text
    url = reply.json()["00081199"]["Value"][0]["00081190"]["Value"][0]
    ((_, body),) = parts(web.get(url, AS_STORED))
    back = samples.dataset_bytes(body)
    has_length = data[128:136] == b"DICM\2\0\0\0"
    assert back == samples.dataset_bytes(data) if has_length else data.endswith(back)
    (metadata,) = json.loads(web.get(url + "/metadata").text, parse_constant=pytest.fail)
    assert metadata["00080018"]["Value"] == [dataset.SOPInstanceUID]
    picture = web.get(url + "/rendered", "image/jpeg")
    if cause := DAMAGED_PIXELS.get(path.name) or ("" if dataset.get("PixelData") else "no pixel data"):
        assert (picture.status_code, cause in picture.text) == (406, True)
    else:
        width, height = Image.open(io.BytesIO(picture.content)).size
        # Where pixels are not square, one side is stretched.
        assert min(width - dataset.Columns, height - dataset.Rows) == 0
    # Many files share their UIDs, and an address shows only one content at a time.
    local.archive.write("retraction", f"{local.name}:{dataset.StudyInstanceUID}", {"action": "retract"})
    return not cause


def rendered(web, local, paths):
    count = 0
    for path in paths:
        try:
            count += check(web, local, path)
        except Exception as error:
            error.add_note(f"in {path.name}")
            raise
    return count


def test_the_files_of_pydicom_and_pydicom_data(web, local):
    assert rendered(web, local, corpus.READABLE.values()) >= 130


def test_the_files_of_many_vendors(web, local):
    assert rendered(web, local, shared.files("vendor-files")) >= 50
