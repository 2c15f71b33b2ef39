"""Plain HTTP against a running node, for what a DICOMweb library would hide."""

import email.parser
import io

import pydicom
import requests
from dicomweb_client import DICOMwebClient

from tests.support import samples

AS_STORED = 'multipart/related; type="application/dicom"; transfer-syntax=*'
RELATED = 'multipart/related; type="application/dicom"; boundary=frontier'


class Caller:
    def __init__(self, node, token):
        self.node, self.token, self.root = node, token, f"{node.url}/dicom-web"
        self.session = requests.Session()
        self.session.trust_env = False
        self.session.headers["Authorization"] = f"Bearer {token}"
        self.client = DICOMwebClient(self.root, session=self.session)
        self.client.set_http_retry_params(retry=False)

    def get(self, path, accept="*/*", headers=None, **query):
        url = path if path.startswith("http") else self.root + path
        return self.session.get(url, params=query, headers={"Accept": accept, **(headers or {})})

    def post(self, body, path="/studies", content_type=RELATED, accept="*/*"):
        headers = {"Content-Type": content_type, "Accept": accept}
        return self.session.post(self.root + path, body, headers=headers)

    def store(self, *sources):
        reply = self.post(related(*sources))
        assert reply.status_code == 200, reply.text
        return reply


def related(*sources):
    start = b"--frontier\r\nContent-Type: application/dicom\r\n\r\n"
    return b"".join(start + samples.part10(source) + b"\r\n" for source in sources) + b"--frontier--\r\n"


def parts(reply):
    """The Content-Type and body of each part."""
    assert reply.status_code == 200, reply.text
    boundary = reply.headers["Content-Type"].rpartition("boundary=")[2].encode()
    first, *pieces, last = (b"\r\n" + reply.content).split(b"\r\n--" + boundary)
    assert (first, last.rstrip()) == (b"", b"--")
    split = [piece[2:].split(b"\r\n\r\n", 1) for piece in pieces]
    return [(email.parser.BytesParser().parsebytes(head)["Content-Type"], body) for head, body in split]


def read(data):
    return pydicom.dcmread(io.BytesIO(data))


def uids(dataset):
    return dataset.StudyInstanceUID, dataset.SeriesInstanceUID, dataset.SOPInstanceUID


def path_of(dataset):
    return "/studies/{}/series/{}/instances/{}".format(*uids(dataset))
