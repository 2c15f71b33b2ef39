"""Deploys a small country for real, under a real systemd. `make rehearsal` runs it; `make test` does not.

The tests are one story, in order. The hub keeps its data on the tests' CouchDB server.
"""

import json
import os
import re
import shutil
import subprocess
import tempfile
import zipfile
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from tests.deploy import machine
from tests.deploy.tools import ANSIBLE, playbook
from tests.support import couch, samples, scu, wait
from tests.support.nodes import ROOT
from tests.support.ports import free_port

pytestmark = pytest.mark.timeout(3600)

WHEELHOUSE = Path(os.environ.get("EDGENODE_WHEELHOUSE", ROOT / "dist/wheelhouse"))
_PATH = "/usr/local/bin:/usr/sbin:/usr/bin"
UNREACHABLE = 4


class Country:
    def __init__(self, scratch, enter, couchdb):
        self.scratch, self.enter, self.couchdb = scratch, enter, couchdb
        self.logs, self.studies = [], 0
        away = {"ansible_connection": "ssh", "ansible_host": "127.0.0.1", "ansible_port": free_port()}
        offline = {"edgenode_offline": True}
        self.hosts = {
            "far-hub": _host("far-hub", "regional", **away),
            "hub": _host("hub", "regional", edgenode_couchdb=self.couchdb, edgenode_projects={"tb": None}),
            "clinic": _host("clinic", "clinic", edgenode_parents={"hub": None}, **offline),
            "lab": _host("lab", "research", edgenode_parents={"hub": {"project": "tb"}}, **offline),
        }

    def play(self, name, *options, wheelhouse=WHEELHOUSE, code=0):
        """Returns the log, and the number of changes by host."""
        shared = {"ansible_connection": "local", "ansible_python_interpreter": "/usr/bin/python3"}
        shared |= {"edgenode_listen": "127.0.0.1", "edgenode_wheelhouse": str(wheelhouse)}
        inventory = self.scratch / "hosts.json"
        inventory.write_text(json.dumps({"edgenode": {"vars": shared, "hosts": self.hosts}}))
        arguments = ("-vvv", "--diff", "-i", inventory, ANSIBLE / name, *options)
        done = playbook(self.scratch, *arguments, enter=self.enter)
        self.logs.append(done.stdout)
        (self.scratch / f"{len(self.logs)}.log").write_text(done.stdout)
        assert done.returncode == code, done.stdout[-6000:]
        recap = re.findall(r"^(\S+) +: ok=\d+ +changed=(\d+)", done.stdout, re.MULTILINE)
        return done.stdout, {host: int(changed) for host, changed in recap}

    def run(self, *command):
        done = subprocess.run([*self.enter, *command], capture_output=True, text=True, env={"PATH": _PATH})
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout.strip()

    def cli(self, host, *arguments):
        return self.run(f"edgenode-{host}", *arguments)

    def process(self, host):
        return self.run("systemctl", "show", "--value", "--property=MainPID", f"edgenode-{host}")

    def send_study(self):
        study = samples.study(2, Modality="CT")
        port = self.hosts["clinic"]["edgenode_settings"]["dicom"]["port"]
        assert scu.store(port, study, called="EDGENODE") == [0, 0]
        self.studies += 1
        return study

    def wait_until_holds(self, host):
        count = 2 * self.studies

        def held():
            return json.loads(self.cli(host, "status", "--json"))["instances"]["held"]

        wait.until(lambda: held() == count, f"{host} holds {count}", timeout=300, interval=2)


def _host(name, role, **more):
    settings = {table: {"port": free_port()} for table in ("dicom", "http", "sync")}
    return {
        "edgenode_role": role,
        "edgenode_instance": f"edgenode-{name}",
        "edgenode_settings": settings,
        "edgenode_address": f"127.0.0.1:{settings['sync']['port']}",
        **more,
    }


def _other_release(folder, file, edit):
    shutil.copytree(WHEELHOUSE, folder)
    wheel = next(folder.glob("edgenode-*.whl"))
    with zipfile.ZipFile(WHEELHOUSE / wheel.name) as old, zipfile.ZipFile(wheel, "w") as new:
        for name in old.namelist():
            new.writestr(name, edit(old.read(name)) if name == file else old.read(name))
    return folder


@pytest.fixture(scope="module")
def country(tmp_path_factory):
    with couch.server() as couchdb, machine.booted() as enter:
        yield Country(tmp_path_factory.mktemp("country"), enter, couchdb)


def test_one_run_deploys_all_but_the_unreachable_site(country):
    log, changed = country.play("site.yml", code=UNREACHABLE)
    assert changed["far-hub"] == 0
    assert len(re.findall(r"ok=\d\d+ .* unreachable=0 +failed=0", log)) == 3, log[-6000:]
    peers = json.loads(country.cli("hub", "peer", "list", "--format=json"))
    assert {peer["name"]: peer["scope"] for peer in peers} == {"clinic": "own studies", "lab": "project tb"}


def test_a_study_reaches_the_hub_whole_and_the_lab_without_its_patient(country):
    study = country.send_study()
    found = {}
    for host in ("hub", "lab"):
        country.wait_until_holds(host)
        with tempfile.TemporaryDirectory() as folder:
            os.chmod(folder, 0o777)
            country.cli(host, "export", folder)
            files = list(Path(folder).rglob("*.dcm"))
            is_named = [study[0].PatientID.encode() in file.read_bytes() for file in files]
            found[host] = (samples.digests(files) == samples.digests(study), is_named)
    assert found == {"hub": (True, [True, True]), "lab": (False, [False, False])}


def test_a_second_run_changes_and_restarts_nothing(country):
    before = country.process("clinic")
    _, changed = country.play("site.yml", "--limit=!far-hub")
    assert changed == {"hub": 0, "clinic": 0, "lab": 0}
    assert country.process("clinic") == before


def test_the_node_is_confined_and_comes_back_when_killed(country):
    process = country.process("clinic")
    status = country.run("cat", f"/proc/{process}/status")
    assert re.search(r"CapBnd:\s0+\n.*NoNewPrivs:\s1\nSeccomp:\s2", status, re.DOTALL)
    assert country.run("ps", "-o", "user:30=", process) == "edgenode-clinic"
    country.run("systemd-analyze", "security", "--threshold=20", "edgenode-clinic")
    country.run("kill", "-KILL", process)
    wait.until(lambda: country.process("clinic") not in (process, "0"), "it is restarted", interval=1)
    wait.until(lambda: country.run("systemctl", "is-active", "edgenode-clinic"), timeout=300, interval=1)


def test_edits_to_the_inventory_take_effect_though_one_parent_is_unreachable(country):
    link = {
        "physicians": ["Núñez^Ana"],
        "filter": {"Modality": "CT"},
        "send_filter": {"Modality": {"$ne": "US"}},
        "via": country.hosts["hub"]["edgenode_address"].replace("127.0.0.1", "localhost"),
    }
    edits = {
        "edgenode_parents": {"far-hub": None, "hub": link},
        "edgenode_settings_x": {"cache": {"max_gb": 7}},
    }
    country.hosts["clinic"] |= edits
    log, _ = country.play("site.yml", "--limit=clinic", code=2)
    assert "Ansible cannot reach far-hub" in log[-3000:]
    scope = country.cli("hub", "peer", "scope", "clinic")
    assert scope == 'physician Núñez^Ana; filter {"Modality": "CT"}; own studies'
    (parent,) = json.loads(country.cli("clinic", "peer", "list", "--format=json"))
    assert "US" in parent["scope"] and parent["address"] == link["via"]
    assert "\nmax_gb = 7" in country.run("cat", "/var/lib/edgenode-clinic/edgenode.toml")
    del country.hosts["clinic"]["edgenode_parents"]["far-hub"]


def test_a_revoked_site_is_enrolled_again_only_when_asked(country):
    country.cli("hub", "peer", "revoke", "clinic")
    log, changed = country.play("site.yml", "--limit=clinic", code=2)
    assert "-e edgenode_replace=clinic" in log[-3000:] and changed == {"clinic": 0}
    country.play("site.yml", "--limit=clinic", "-e", "edgenode_replace=clinic")


def test_a_release_that_cannot_start_is_taken_back(country):
    before = country.run("readlink", "/opt/edgenode-clinic/current")
    broken = _other_release(
        country.scratch / "broken", "edgenode/node/run.py", lambda _: b"raise SystemExit(3)"
    )
    log, _ = country.play("upgrade.yml", "--limit=clinic", wheelhouse=broken, code=2)
    assert "The new release did not start" in log
    assert country.run("readlink", "/opt/edgenode-clinic/current") == before
    country.send_study()
    country.wait_until_holds("hub")


def test_an_upgrade_leaves_a_backup_that_restores(country):
    newer = _other_release(
        country.scratch / "newer", "edgenode/__init__.py", lambda text: text + b"\n__version__ = '99'\n"
    )
    country.play("upgrade.yml", "--limit=!lab", wheelhouse=newer, code=UNREACHABLE)
    # The hub also has the project's copy of each study.
    for host, studies in (("hub", 2 * country.studies), ("clinic", country.studies)):
        assert country.cli(host, "--version").endswith(" 99")
        passphrase = f"--passphrase-file=/opt/edgenode-{host}/backup-passphrase"
        copy = f"--dir=/var/tmp/restored-{host}"
        said = country.cli(host, copy, "restore", f"/var/backups/edgenode-{host}", passphrase)
        assert f": {studies} studies" in said
    country.send_study()
    country.wait_until_holds("lab")
    _, changed = country.play("upgrade.yml", "--limit=hub,clinic", wheelhouse=newer)
    assert changed == {"hub": 0, "clinic": 0}


def test_no_log_holds_a_secret(country):
    secrets = [file.read_text().strip() for file in country.scratch.glob("secrets/*/*")]
    assert len(secrets) == 5, "three consoles and two backups"
    secrets += ["edgenode1-", f":{urlsplit(country.couchdb).password}@"]
    text = "".join(country.logs) + country.run("journalctl", "--no-pager")
    assert [secret for secret in secrets if secret in text] == []
