"""Installs, upgrades and removes the Debian package in a clean Debian root, under systemd, offline.

`make rehearsal` runs it; `make test` does not. The tests are one story, in order.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from edgenode import __version__
from tests.deploy import machine
from tests.support import needs, samples, wait
from tests.support.nodes import PROGRAM, ROOT

pytestmark = pytest.mark.timeout(3600)

WHEELHOUSE = Path(os.environ.get("EDGENODE_WHEELHOUSE", ROOT / "dist/wheelhouse"))
_ENVIRONMENT = {"PATH": "/usr/sbin:/usr/bin", "LANG": "C.UTF-8"}
_FIRST_RUN = """
import re, urllib.parse, urllib.request
url = "http://localhost:8080/"
token = re.search('name="csrf" value="([0-9a-f]+)"', urllib.request.urlopen(url).read().decode())[1]
fields = dict(csrf=token, site="Lakeside", user="ana", password="a long password", again="a long password")
urllib.request.urlopen(url, urllib.parse.urlencode(fields).encode())
"""
# A release that moves the private data to a format which the last cannot read, and then fails to start.
_BROKEN = b"""
import sqlite3, sys
if "run" in sys.argv:
    with sqlite3.connect("/var/lib/edgenode/private.sqlite") as db:
        db.execute("UPDATE formats SET version = 99 WHERE feature = 'identity'")
    sys.exit("This release is broken.")
"""


class Clinic:
    def __init__(self, scratch, enter):
        self.scratch, self.enter = scratch, enter

    def run(self, *command, check=True, input=None):
        done = subprocess.run([*self.enter, *command], capture_output=True, input=input, env=_ENVIRONMENT)
        assert not (check and done.returncode), (done.stdout + done.stderr).decode() + self.journal()
        return done.stdout.decode().strip()

    def journal(self):
        return self.run("journalctl", "--no-pager", "--lines=40", check=False)

    def put(self, path):
        """Copies a file or a folder in, and returns its name there."""
        packed = subprocess.check_output(["tar", "-c", "--mode=a+rX", "-C", path.parent, path.name])
        self.run("tar", "-x", "-C", "/srv", input=packed)
        return f"/srv/{path.name}"

    def status(self):
        return json.loads(self.run("edgenode", "status", "--json"))

    def wait_until_runs(self, version):
        wait.until(lambda: self.status()["running"], interval=1)
        status = self.status()
        assert (status["edgenode"], status["instances"]["held"]) == (version, 1)
        return [alarm["key"] for alarm in status["alarms"]]

    def wheelhouse(self, version, addition=b""):
        """The wheelhouse with edgenode under another version."""
        folder = shutil.copytree(WHEELHOUSE, self.scratch / version, copy_function=os.link)
        wheel = next(folder.glob("edgenode-*.whl"))
        with (
            zipfile.ZipFile(wheel) as old,
            zipfile.ZipFile(folder / wheel.name.replace(__version__, version), "w") as new,
        ):
            for name in old.namelist():
                data = old.read(name)
                if name.endswith(("edgenode/__init__.py", "METADATA", "RECORD")):
                    data = data.replace(__version__.encode(), version.encode())
                new.writestr(
                    name.replace(__version__, version), data + addition * (name == "edgenode/__init__.py")
                )
        wheel.unlink()
        return folder

    def package(self, wheelhouse):
        command = [sys.executable, "-m", "tools.debian_package", wheelhouse, self.scratch]
        subprocess.run([*command, "--release-keys", self.scratch / "public"], cwd=ROOT, check=True)
        return max(self.scratch.glob("*.deb"), key=os.path.getmtime)

    def offer(self, version, addition=b"", key="key"):
        """Gives the node a signed release, and lets the timer's unit look at it until the site
        counts as idle.
        """
        folder = self.wheelhouse(version, addition)
        subprocess.run(
            [*PROGRAM, "release", "sign", folder, "--key", self.scratch / key, "--all-sites"], check=True
        )
        if key == "key":
            self.run("edgenode", "release", "add", self.put(folder))
        else:  # as a node that was broken into would
            self.run("sh", "-c", f"cp {self.put(folder)}/* /var/lib/edgenode/release/")
        for _ in range(2):
            self.run("systemctl", "start", "edgenode-upgrade.service", check=False)


@pytest.fixture(scope="module")
def clinic(tmp_path_factory):
    scratch = tmp_path_factory.mktemp("package")
    if not (root := os.environ.get("EDGENODE_DEBIAN_ROOT")):
        release = re.search(r"VERSION_CODENAME=(\w+)", Path("/etc/os-release").read_text())[1]
        debootstrap, root = needs.program("debootstrap"), scratch / "debian"
        subprocess.run(
            [debootstrap, "--variant=minbase", "--include=systemd,python3", release, root], check=True
        )
    for key in ("other", "key"):
        (scratch / "public").write_bytes(
            subprocess.check_output([*PROGRAM, "release", "keygen", scratch / key])
        )
    (scratch / "changes").mkdir()
    with machine.booted((root, scratch / "changes")) as enter:
        yield Clinic(scratch, enter)


def test_it_installs_with_no_internet_and_lintian_finds_no_error(clinic):
    package = clinic.package(WHEELHOUSE)
    checked = subprocess.run(
        [needs.program("lintian"), "--allow-root", package], capture_output=True, text=True
    )
    assert checked.returncode == 0 and "E: " not in checked.stdout, checked.stdout
    assert "http://localhost:8080/" in clinic.run("dpkg", "--install", clinic.put(package))
    assert (
        clinic.run("systemctl", "is-enabled", "edgenode", "edgenode-upgrade.timer").split() == ["enabled"] * 2
    )


def test_the_first_run_page_makes_a_confined_node_that_can_back_up_to_a_drive(clinic):
    clinic.run("python3", "-c", _FIRST_RUN)
    (study := clinic.scratch / "study").mkdir()
    samples.write(samples.study(1), study)
    clinic.run("edgenode", "import", clinic.put(study))
    assert clinic.wait_until_runs(__version__) == []
    process = clinic.run("systemctl", "show", "--value", "--property=MainPID", "edgenode")
    assert "NoNewPrivs:\t1" in clinic.run("cat", f"/proc/{process}/status")

    clinic.run("sh", "-c", "mkdir -p $0 && mount -t tmpfs -o mode=777 tmpfs $0", "/media/edgenode/EDGENODE")
    asking = """from pathlib import Path
from edgenode.archive.local_node import LocalNode
from edgenode.runtime import drives
from edgenode.verify.backup import plan
with LocalNode(Path("/var/lib/edgenode")) as local:
    plan.set_passphrase(local, "a long password", "a long password")
    drives.ask(local.status_store, drives.Job("backup", "/media/edgenode/EDGENODE"))
    local.wakeup.notify()"""
    clinic.run("runuser", "-u", "edgenode", "--", "/opt/edgenode/current/bin/python", "-c", asking)
    wait.until(lambda: clinic.run("sh", "-c", "ls /media/edgenode/*/*/snapshots/*", check=False), interval=1)


def test_a_signed_release_installs_itself_and_an_unsigned_one_does_not(clinic):
    clinic.offer("7.0.0")
    assert clinic.wait_until_runs("7.0.0") == []
    assert "Whole snapshots: 1." in clinic.run(
        "edgenode", "backup", "/var/backups/edgenode-upgrade", "--check"
    )
    clinic.offer("7.0.1", key="other")
    assert clinic.wait_until_runs("7.0.0") == []


def test_a_release_that_does_not_come_up_is_rolled_back_and_not_tried_again(clinic):
    clinic.offer("7.1.0", _BROKEN)
    assert clinic.wait_until_runs("7.0.0") == ["upgrade:failed"]
    before = clinic.run("systemctl", "show", "--property=InvocationID", "edgenode")
    clinic.run("systemctl", "start", "edgenode-upgrade.service")
    assert clinic.run("systemctl", "show", "--property=InvocationID", "edgenode") == before


def test_a_newer_package_upgrades_it_and_removal_keeps_the_data(clinic):
    package = clinic.put(clinic.package(clinic.wheelhouse("8.0.0")))
    clinic.run("dpkg", "--install", package)
    assert clinic.wait_until_runs("8.0.0") == []
    clinic.run("dpkg", "--purge", "edgenode")
    assert clinic.run("systemctl", "is-active", "edgenode", check=False) == "inactive"
    assert clinic.run("find", "/opt", "-mindepth", "1") == ""
    clinic.run("dpkg", "--install", package)
    assert clinic.wait_until_runs("8.0.0") == []
