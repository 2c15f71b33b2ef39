"""A real Orthanc, with its DICOMweb plugin.

Orthanc 1.10 cannot be told which interface to listen on. So it refuses HTTP callers that are not local,
and DICOM callers other than the AE titles that were allowed, from 127.0.0.1. With `dicom=False` it opens
no DICOM port at all.
"""

import json
import os
import subprocess
import urllib.request
from pathlib import Path

from tests.support import needs, samples, scu, wait
from tests.support.ports import free_port

_PLUGIN_FOLDERS = ("/usr/share/orthanc/plugins", "/usr/local/share/orthanc/plugins")
_USUAL_CALLERS = (scu.CALLING_AET, "STORESCU", "ECHOSCU", "FINDSCU", "GETSCU", "MOVESCU")
_http = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Orthanc:
    """A context manager. `settings` are added to Orthanc's configuration."""

    def __init__(self, folder, aet="ORTHANC", *, dicom=True, **settings):
        self.folder, self.aet = Path(folder), aet
        self.dicom_port, self.http_port = free_port(), free_port()
        self.address = f"127.0.0.1:{self.dicom_port}"
        self.url = f"http://127.0.0.1:{self.http_port}"
        self.dicomweb_url = f"{self.url}/dicom-web"
        self.process = None
        nowhere = free_port()
        self._settings = {
            "StorageDirectory": str(self.folder / "storage"),
            "IndexDirectory": str(self.folder / "storage"),
            "SyncStorageArea": True,
            "Plugins": [_plugin()],
            "DicomWeb": {"Enable": True, "Root": "/dicom-web/"},
            "HttpPort": self.http_port,
            "RemoteAccessAllowed": False,
            "AuthenticationEnabled": False,
            "WebDavEnabled": False,
            "OrthancExplorerEnabled": False,
            "KeepAlive": True,
            "TcpNoDelay": True,
            "DicomServerEnabled": dicom,
            "DicomAet": aet,
            "DicomPort": self.dicom_port,
            "DicomAlwaysAllowEcho": False,
            "DicomAlwaysAllowStore": False,
            "DicomCheckModalityHost": True,
            "DicomModalities": {caller: [caller, "127.0.0.1", nowhere] for caller in _USUAL_CALLERS},
            "UnknownSopClassAccepted": True,
            **settings,
        }

    def start(self):
        program = needs.program("Orthanc", "orthanc")
        self.folder.mkdir(parents=True, exist_ok=True)
        config, log_path = self.folder / "orthanc.json", self.folder / "orthanc.log"
        config.write_text(json.dumps(self._settings))
        with log_path.open("wb") as log:
            environment = {**os.environ, "TCP_NODELAY": "1"}
            self.process = subprocess.Popen([program, config], env=environment, stdout=log, stderr=log)
        wait.until(lambda: self.process.poll() is not None or b"Orthanc has started" in log_path.read_bytes())
        assert self.process.poll() is None, log_path.read_text()
        return self

    def stop(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def __enter__(self):
        return self.start()

    def __exit__(self, *exception):
        self.stop()

    def request(self, method, path, body=None, timeout=120):
        """Calls the REST API. A body that is not bytes is sent as JSON, and a JSON reply is parsed."""
        data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        with _http.open(
            urllib.request.Request(self.url + path, data, method=method), timeout=timeout
        ) as reply:
            content = reply.read()
            return json.loads(content) if reply.headers.get_content_type() == "application/json" else content

    def allow(self, aet, port):
        """Lets this local AE title call, and be the destination of a C-MOVE."""
        self.request("PUT", f"/modalities/{aet}", {"AET": aet, "Host": "127.0.0.1", "Port": port})

    def store(self, sources):
        """Uploads Datasets or files; returns Orthanc's ids."""
        return [self.request("POST", "/instances", samples.part10(source))["ID"] for source in sources]

    def delete(self, sop_uid):
        for match in self.request("POST", "/tools/lookup", sop_uid.encode()):
            self.request("DELETE", match["Path"])

    def clear(self):
        for patient in self.request("GET", "/patients"):
            self.request("DELETE", f"/patients/{patient}")

    def count(self):
        return self.request("GET", "/statistics")["CountInstances"]

    def files(self):
        """The bytes of every stored file."""
        return [self.request("GET", f"/instances/{id_}/file") for id_ in self.request("GET", "/instances")]


def _plugin():
    for folder in _PLUGIN_FOLDERS:
        if (path := Path(folder, "libOrthancDicomWeb.so")).exists():
            return str(path)
    return needs.missing("Orthanc's DICOMweb plugin is not installed: install orthanc-dicomweb")
