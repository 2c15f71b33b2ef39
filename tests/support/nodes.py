"""Real `edgenode` processes, driven through the command line as a user would."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import tomllib
import weakref
from pathlib import Path

from pydicom import Dataset

from edgenode.demo.link import Link
from tests.support import forks, releases, samples, scu, wait
from tests.support.ports import free_port

ROOT = Path(__file__).resolve().parents[2]
READY = "is ready"
PROGRAM = [sys.executable, "-m", "edgenode"]
open_networks = weakref.WeakSet()


class Node:
    """One node folder, and its process when it runs.

    `env` is added to the environment of all its commands. With `release`, they run that release's code.
    """

    may_fork = False
    """Whether plain commands start by way of `forks`. The tests turn it on, and benchmarks leave it off."""

    def __init__(self, folder, name, role="clinic", *, couchdb=None, env=None, release=None):
        self.folder, self.name, self.role, self.couchdb = Path(folder), name, role, couchdb
        self.aet = name.upper()[:16]
        self.dicom_port, self.http_port, self.sync_port = free_port(), free_port(), free_port()
        self.url = f"http://127.0.0.1:{self.http_port}"
        self.log_path = self.folder.with_name(self.folder.name + ".log")
        self.env, self.release = dict(env or {}), release
        self.program = PROGRAM
        self.process = None

    def init(self, *extra):
        self.cli(
            *("init", "--name", self.name, "--role", self.role, "--aet", self.aet),
            *("--dicom-port", self.dicom_port, "--http-port", self.http_port, "--sync-port", self.sync_port),
            *(("--couchdb", self.couchdb) if self.couchdb else ()),
            *extra,
        )
        return self

    def cli(self, *arguments, check=True, input=None, timeout=180):
        """Runs a command on this folder; returns the CompletedProcess, with text output."""
        options = {"env": self.environment(), "input": input or "", "timeout": timeout}
        if self._forks:
            result = forks.run(self._arguments(*arguments), **options)
        else:
            result = subprocess.run(self.command(*arguments), capture_output=True, text=True, **options)
        assert not check or result.returncode == 0, (
            f"{self.name}: {arguments[0]} exited with {result.returncode}\n{result.stdout}{result.stderr}"
        )
        return result

    def command(self, *arguments):
        return [*self.program, *self._arguments(*arguments)]

    def _arguments(self, *arguments):
        return ["--dir", str(self.folder), *map(str, arguments)]

    def environment(self):
        code = releases.environment(self.release) if self.release else {"PYTHONPATH": str(ROOT)}
        return {**os.environ, **code, **self.env}

    @property
    def _forks(self):
        return self.may_fork and self.program is PROGRAM and not (self.env or self.release)

    def upgrade(self):
        """Stops the node. From now on its commands run today's code."""
        self.stop()
        self.release = None
        return self

    def configure(self, table, **values):
        """Sets keys in one table of edgenode.toml."""
        path = self.folder / "edgenode.toml"
        tables = tomllib.loads(path.read_text())
        tables.setdefault(table, {}).update(values)
        lines = [f"version = {tables.pop('version', 1)}"]
        for name, keys in tables.items():
            lines += [f"[{name}]", *(f"{key} = {_toml(value)}" for key, value in keys.items())]
        path.with_suffix(".new").write_text("\n".join(lines) + "\n")
        path.with_suffix(".new").replace(path)

    def start(self, *, ready=True):
        assert not self.running, f"{self.name} already runs"
        with self.log_path.open("ab") as log, open(os.devnull) as nothing:
            self._log_start = log.tell()
            if self._forks:
                self.process = forks.Process(self._arguments("run"), self.environment(), (nothing, log, log))
            else:
                self.process = subprocess.Popen(
                    self.command("run"), env=self.environment(), stdin=nothing, stdout=log, stderr=log
                )
        if ready:
            self.wait_until_ready()
        return self

    def is_ready(self):
        return self.running and READY.encode() in self.log_path.read_bytes()[self._log_start :]

    def wait_until_ready(self):
        wait.until(lambda: self.is_ready() or not self.running, f"{self.name} is ready", timeout=120)
        assert self.running, f"{self.name} exited with {self.process.returncode}:\n{self.log()[-4000:]}"

    @property
    def running(self):
        return self.process is not None and self.process.poll() is None

    def stop(self):
        """Sends SIGTERM, and returns the exit code."""
        if self.running:
            self.process.send_signal(signal.SIGTERM)
        try:
            return self.process.wait(60) if self.process else None
        finally:
            self.kill()

    def kill(self):
        if self.running:
            self.process.kill()
            self.process.wait()

    def log(self):
        return self.log_path.read_text(errors="replace") if self.log_path.exists() else ""

    def status(self):
        return json.loads(self.cli("status", "--json").stdout)

    def held(self):
        return self.status()["instances"]["held"]

    def wait_until_holds(self, count, timeout=wait.DEFAULT_TIMEOUT):
        def holds():
            held = self.held()
            assert held == count, f"{self.name} holds {held} instances, not {count}"
            return True

        wait.until(holds, timeout=timeout, interval=0.3)

    def invite(self, name, *options):
        return self.cli("invite", name, *options).stdout.strip()

    def join(self, parent, *invite_options, via=None):
        """Links this node under `parent`, through the Link `via` if there is one."""
        invitation = parent.invite(self.name, *invite_options)
        self.cli("join", invitation, *(("--via", via.address) if via else ()))

    def token(self, role="admin", name=None):
        return self.cli(
            "token", "create", name or f"test-{os.urandom(3).hex()}", "--role", role
        ).stdout.strip()

    def store(self, sources, *, check=True, **options):
        """Sends Datasets or files by C-STORE; returns the statuses."""
        sources = [sources] if isinstance(sources, Dataset | Path) else sources
        statuses = scu.store(self.dicom_port, sources, called=self.aet, **options)
        assert not check or set(statuses) == {0}, f"{self.name} answered {statuses}"
        return statuses

    def digests(self, *options):
        """The digests of the data sets that `export` writes; compare with `samples.digests`."""
        with tempfile.TemporaryDirectory(dir=self.folder.parent) as scratch:
            self.cli("export", scratch, *options)
            return samples.digests(Path(scratch).rglob("*.dcm"))


class Network:
    """Makes nodes and links under one folder, and ends them all on exit."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.nodes = []
        self._stack = contextlib.ExitStack()
        self._couchdb_url = None
        open_networks.add(self)

    def node(self, name, role="clinic", *, start=True, couchdb=None, init=(), settings=None, **options):
        """A new node. `settings` is {table: {key: value}}; `env` and `release` are as for `Node`.

        `couchdb` is a URL, True for the test server, or False for the embedded store; by default
        EDGENODE_TEST_BACKEND decides.
        """
        if couchdb is None:
            couchdb = os.environ.get("EDGENODE_TEST_BACKEND") == "couchdb"
        taken = sum(node.name == name for node in self.nodes)
        folder = self.folder / (f"{name}-{taken}" if taken else name)
        if couchdb is True:
            # The URL ends in the databases' prefix. A namesake is a new machine, so it gets empty ones.
            couchdb = f"{self.couchdb_url()}{taken or ''}"
        node = Node(folder, name, role, couchdb=couchdb, **options)
        self.nodes.append(node)
        self._stack.callback(node.kill)
        node.init(*init)
        for table, values in (settings or {}).items():
            node.configure(table, **values)
        return node.start() if start else node

    def link(self, parent, **options):
        """A bad link to the node's sync port, with the options of `Link`; pass it to `join` as `via`."""
        return self._stack.enter_context(Link(parent.sync_port, **options))

    def couchdb_url(self):
        if self._couchdb_url is None:
            from tests.support import couch

            self._couchdb_url = self._stack.enter_context(couch.server())
        return self._couchdb_url

    def close(self):
        open_networks.discard(self)
        self._stack.close()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.close()


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False)
