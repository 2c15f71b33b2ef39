"""rsync and Orthanc, sending files over a modelled link, and retried at once when it is cut."""

import contextlib
import filecmp
import os
import socket
import subprocess
import time
import urllib.error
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
            # A job that is cut starts again from its first instance, so a bad link gets one job for each.
            jobs = [[each] for each in ids] if line.get("cut_every") else [ids]
            result, start = Transfer(), time.monotonic()
            for done, job in enumerate(jobs, 1):
                while not _sent(near, {"Resources": job, "Synchronous": True, **options}):
                    pass
                result.progress.append((time.monotonic() - start, done * len(job)))
            result.seconds, result.wire_bytes = time.monotonic() - start, link.bytes_total
        assert far.count() == len(files)
    return result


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
