"""The entry point and the compose files, without a container: no Docker engine is needed."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack
from urllib.parse import urlsplit

import pytest

from edgenode.archive.local_node import LocalNode
from edgenode.settings.cache import CacheSettings
from edgenode.settings.dicom import DicomSettings
from edgenode.settings.link import LinkSettings
from edgenode.settings.storage import StorageSettings
from edgenode.sync.status import status
from edgenode.web import accounts
from tests.deploy.tools import tool
from tests.support import couch, wait
from tests.support.nodes import ROOT, Node

DOCKER = ROOT / "docker"
ENTRYPOINT = [sys.executable, str(DOCKER / "entrypoint.py")]
PASSWORD = "a long pass/word"


class Container(Node):
    """What a container would run, with ports and folders of its own."""

    def __init__(self, folder, name, environment):
        super().__init__(folder / name, name)
        self.aet = "EDGENODE"
        ports = {"DICOM": self.dicom_port, "HTTP": self.http_port, "SYNC": self.sync_port}
        self.env = {
            **environment,
            **{f"EDGENODE_{table}_PORT": str(port) for table, port in ports.items()},
            "EDGENODE_DIR": str(self.folder),
        }

    def command(self, *arguments):
        return [*ENTRYPOINT, *map(str, arguments)]

    def is_healthy(self):
        check = [sys.executable, DOCKER / "healthcheck.py"]
        return subprocess.run(check, env=self.environment(), capture_output=True).returncode == 0


def services(file):
    command = [tool("docker-compose"), "--file", DOCKER / file, "config", "--format", "json"]
    return json.loads(subprocess.check_output(command))["services"]


def outside(environment, folder):
    """A service's variables, with the container's paths moved into the folder."""
    paths = ("/run/secrets/", "/invitations/")
    return {
        name: str(folder / value.rpartition("/")[2]) if value.startswith(paths) else value
        for name, value in environment.items()
    }


def test_hadolint_passes_the_dockerfile():
    subprocess.run([tool("hadolint"), DOCKER / "Dockerfile"], check=True)


@pytest.mark.timeout(600)
def test_the_demo_network_links_itself_and_carries_the_scanners_studies(tmp_path):
    demo = services("compose.demo.yml")
    scanner = demo.pop("scanner")
    assert {port["host_ip"] for service in demo.values() for port in service["ports"]} == {"127.0.0.1"}
    (tmp_path / "invitations").mkdir()
    (tmp_path / "invitations/admin-password").write_text(PASSWORD)
    with ExitStack() as stack:
        nodes = {}
        for name, service in demo.items():
            environment = outside(service["environment"], tmp_path / "invitations")
            environment |= {"EDGENODE_INVITATIONS_DIR": str(tmp_path / "invitations")}
            environment.pop("EDGENODE_SYNC_ADDRESS", None)
            nodes[name] = Container(tmp_path, name, environment).start(ready=False)
            stack.callback(nodes[name].kill)
        for node in nodes.values():
            node.wait_until_ready()
        program = [sys.executable, *scanner["entrypoint"][1:], str(nodes["clinic"].dicom_port)]
        subprocess.run(program, env=nodes["clinic"].environment(), check=True)

        def holdings():
            counts = {}
            for name in ("national", "reader", "research"):
                with LocalNode(nodes[name].folder) as local:
                    counts[name] = status(local)["instances"]["held"]
            assert (counts["national"], counts["reader"]) == (5, 3) and counts["research"], counts
            return True

        wait.until(holdings, timeout=400, interval=1)
        assert not any("edgenode1-" in node.log() or PASSWORD in node.log() for node in nodes.values())


def test_a_site_starts_on_couchdb_without_its_parent_and_follows_its_environment(tmp_path):
    with couch.server() as url, ExitStack() as stack:
        server = urlsplit(url)
        (tmp_path / "couchdb-password").write_text(f"{server.password}\n")
        (tmp_path / "admin-password").write_bytes(f"{PASSWORD}\r\n".encode("utf-16"))
        (tmp_path / "invitation").touch()
        environment = outside(services("compose.yml")["edgenode"]["environment"], tmp_path) | {
            "EDGENODE_COUCHDB_URL": url.replace(f":{server.password}@", "@"),
            "EDGENODE_NODE_NAME": "007",
            "EDGENODE_NODE_LISTEN": "127.0.0.1",
            "EDGENODE_DICOM_AET": "104",
            "EDGENODE_CACHE_MAX_GB": "1.5",
            "EDGENODE_CACHE_FETCH": "on-demand",
            "EDGENODE_LINK_BULK_WINDOWS": '["19:00-07:00"]',
        }
        node = Container(tmp_path, "site", environment)
        stack.callback(node.kill)
        node.start()
        assert node.is_healthy()
        wait.until(lambda: "Not joined yet" in node.log())
        assert node.stop() == 0
        assert not node.is_healthy()

        del node.env["EDGENODE_CACHE_MAX_GB"]
        node.start().stop()
        assert "Set cache.max_gb.\n" in node.log()
        with LocalNode(node.folder) as local:
            assert (local.name, local.config.get(DicomSettings).aet) == ("007", "104")
            assert local.config.get(CacheSettings) == CacheSettings(fetch="on-demand")
            assert local.config.get(LinkSettings).bulk_windows == ["19:00-07:00"]
            assert local.config.get(StorageSettings).couchdb.endswith(str(server.port))
            assert accounts.check_password(local.private, "admin", PASSWORD)
        assert f":{server.password}@" not in node.log()


@pytest.mark.parametrize(
    ("variables", "words"),
    [
        ({"NODE_NAME": ""}, "Set EDGENODE_NODE_NAME"),
        ({"CACHE_MAXGB": "1"}, "Did you mean cache.max_gb?"),
        ({"CACHE_MAX_GB": "lots"}, "cache.max_gb: This value is not allowed (Expected `float`"),
        ({"SYNC_PROXY_FILE": os.devnull}, "is empty"),
        ({"SYNC_PROXY": "http://a:1", "SYNC_PROXY_FILE": os.devnull}, "Remove one"),
    ],
)
def test_a_mistake_in_the_environment_is_named_before_anything_is_made(tmp_path, variables, words):
    variables = {"NODE_NAME": "a", "NODE_ROLE": "clinic", **variables}
    node = Container(tmp_path, "a", {f"EDGENODE_{name}": value for name, value in variables.items()})
    done = node.cli("run", check=False)
    assert done.returncode == 1 and words in done.stderr and "Traceback" not in done.stderr
    assert not node.folder.exists()
