"""rsync and Orthanc, sending files over a modelled link, and retried at once when it is cut."""

import contextlib
import filecmp
import os
import socket
import subprocess
import time
import urllib.error
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from edgenode.demo.link import Link
from tests.support import needs, wait
from tests.support.orthanc import Orthanc
from tests.support.ports import free_port

JPEG_LS = "1.2.840.10008.1.2.4.80"


@dataclass
class Transfer:
    seconds: float = 0.0
    wire_bytes: int = 0
    progress: list = field(default_factory=list)
    """Seconds, and the number of whole files at the far end."""


def rsync(folder, files, options, **line):
    source, target, port = folder / "source", folder / "target", free_port()
    for each in (source, target):
        each.mkdir(parents=True)
    for file in files:
        (source / file.name).symlink_to(file)
    (folder / "rsyncd.conf").write_text(
        f"use chroot = no\nuid = {os.getuid()}\ngid = {os.getgid()}\nlog file = {folder}/log\n"
        f"reverse lookup = no\n[in]\npath = {target}\nread only = no\n"
    )
    program = needs.program("rsync")
    serve = [program, "--daemon", "--no-detach", "--address=127.0.0.1", f"--port={port}"]
    daemon = subprocess.Popen([*serve, f"--config={folder}/rsyncd.conf"], stdin=subprocess.DEVNULL)

    def whole():
        with contextlib.suppress(FileNotFoundError):
            return sum(
                f.stat().st_size == (target / f.name).stat().st_size
                for f in files
                if (target / f.name).exists()
            )
        return 0

    try:
        wait.until(lambda: _listens(port), "rsync listens")
        with Link(port, **line) as link:
            send = [program, "-rLt", *options, f"{source}/", f"rsync://{link.address}/in/"]
            result, start = Transfer(), time.monotonic()
            while True:
                with subprocess.Popen(send, stderr=subprocess.DEVNULL) as client:
                    while client.poll() is None:
                        time.sleep(0.05)
                        result.progress.append((time.monotonic() - start, whole()))
                if client.returncode == 0:
                    break
            result.seconds, result.wire_bytes = time.monotonic() - start, link.bytes_total
    finally:
        daemon.terminate()
        daemon.wait()
    assert all(filecmp.cmp(file, target / file.name, shallow=False) for file in files)
    return result


def orthanc(folder, files, options, **line):
    """Orthanc's peer transfer. Its clock starts when the sender has stored every file."""
    with Orthanc(folder / "far", dicom=False) as far, Link(far.http_port, **line) as link:
        peers = {"far": {"Url": f"http://{link.address}/"}}
        with Orthanc(folder / "near", dicom=False, OrthancPeers=peers) as near:
            ids = near.store(files)
            result, start = Transfer(), time.monotonic()
            with ThreadPoolExecutor(1) as pool:
                sending = pool.submit(_send_study, near, far, ids, options)
                while not sending.done():
                    time.sleep(0.05 if line.get("rtt") else 0.005)
                    if line.get("rtt"):  # on loopback, asking would slow Orthanc down
                        result.progress.append((time.monotonic() - start, far.count()))
                sending.result()
            result.seconds, result.wire_bytes = time.monotonic() - start, link.bytes_total
        assert far.count() == len(files)
    return result


def _send_study(near, far, ids, options):
    """Sends the study as one job. After a cut, the next job has only what is missing at the far end."""
    while ids and not _sent(near, {"Resources": ids, "Synchronous": True, **options}):
        arrived = set(far.request("GET", "/instances"))
        ids = [each for each in ids if each not in arrived]


def _sent(near, job):
    try:
        near.request("POST", "/peers/far/store", job, timeout=600)
    except urllib.error.HTTPError as error:
        if error.code < 500:
            raise
        return False
    return True


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
