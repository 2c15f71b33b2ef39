"""rsync and Orthanc, sending files over a modelled link, and retried at once when it is cut.

The link is either `packets`, a `PacketLink` that the caller has entered, or a relay with the options `line`.
"""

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
from tests.support.packets import DIALLED, LISTEN
from tests.support.ports import free_port

JPEG_LS = "1.2.840.10008.1.2.4.80"


@dataclass
class Transfer:
    seconds: float = 0.0
    wire_bytes: int = 0
    progress: list = field(default_factory=list)
    """Seconds, and the number of whole files at the far end."""


@contextlib.contextmanager
def _reaching(port, packets, line):
    """The link, and the address at which it leads to this port."""
    if packets:
        packets.reset_counts()
        yield packets, f"{DIALLED}:{port}"
    else:
        with Link(port, **line) as link:
            yield link, link.address


def rsync(folder, files, options, packets=None, **line):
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
    host = LISTEN if packets else "127.0.0.1"
    serve = [program, "--daemon", "--no-detach", f"--address={host}", f"--port={port}"]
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
        wait.until(lambda: _listens(host, port), "rsync listens")
        with _reaching(port, packets, line) as (link, address):
            send = [program, "-rLt", *options, f"{source}/", f"rsync://{address}/in/"]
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


def orthanc(folder, files, options, packets=None, jobs=1, **line):
    """Orthanc's peer transfer, as `jobs` at once. Its clock starts when the sender has stored every file."""
    # A link of packets has a network of its own, with nobody else in it.
    with (
        Orthanc(folder / "far", dicom=False, RemoteAccessAllowed=bool(packets)) as far,
        _reaching(far.http_port, packets, line) as (link, address),
    ):
        settings = {"OrthancPeers": {"far": {"Url": f"http://{address}/"}}, "HttpTimeout": 600}
        with Orthanc(folder / "near", dicom=False, ConcurrentJobs=max(2, jobs), **settings) as near:
            ids = near.store(files)
            result, start = Transfer(), time.monotonic()
            with ThreadPoolExecutor(jobs) as pool:
                sending = [pool.submit(_send_study, near, far, ids[n::jobs], options) for n in range(jobs)]
                while not all(job.done() for job in sending):
                    time.sleep(0.05 if link.rtt else 0.005)
                    if line.get("rtt"):  # on loopback, asking would slow Orthanc down
                        result.progress.append((time.monotonic() - start, far.count()))
                for job in sending:
                    job.result()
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


def _listens(host, port):
    with socket.socket() as probe:
        return probe.connect_ex((host, port)) == 0
