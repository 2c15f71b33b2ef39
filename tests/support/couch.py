"""A real server: Apache CouchDB when EDGENODE_TEST_COUCHDB_URL is set, and express-pouchdb otherwise."""

import atexit
import contextlib
import functools
import json
import os
import secrets
import shutil
import subprocess
import tempfile
import urllib.error
import urllib.request
from pathlib import Path
from urllib.parse import parse_qs, quote, urlsplit

import pytest

from edgenode.demo.link import Link
from edgenode.settings.storage import StorageSettings
from edgenode.storage.backend import address_of, open_couchdb
from edgenode.storage.couch.address import parse_url
from edgenode.storage.couch.provision import provision
from tests.support import needs, wait
from tests.support.ports import free_port, is_open

POUCH = Path(__file__).resolve().parents[1] / "pouch"
APACHE_URL = os.environ.get("EDGENODE_TEST_COUCHDB_URL", "").rstrip("/")
APACHE_PROGRAM = os.environ.get("EDGENODE_TEST_COUCHDB_PROGRAM")
needs_apache = pytest.mark.skipif(
    not APACHE_URL, reason="needs Apache CouchDB: set EDGENODE_TEST_COUCHDB_URL"
)


def node_js():
    """The path of Node.js, once it is sure that it finds PouchDB from `POUCH`."""
    program = needs.program("node", "nodejs")
    if not (POUCH / "node_modules" / "express-pouchdb").is_dir():
        needs.missing("PouchDB is not installed: run `npm install --prefix tests/pouch`")
    return program


class OwnServer:
    """A server process on loopback, which can be killed and started again on the same data."""

    def __init__(self, folder, program=None):
        """`program FOLDER PORT` runs a CouchDB with the test URL's administrator; the default is PouchDB."""
        self.folder, self.port, self.process = Path(folder), free_port(), None
        self.folder.mkdir(parents=True, exist_ok=True)
        if program:
            login = urlsplit(APACHE_URL).netloc.rpartition("@")[0]
            self._command = [program, self.folder, str(self.port)]
        else:
            login = "admin:test-secret"
            self._command = [node_js(), POUCH / "server.js", str(self.port)]
            (self.folder / "config.json").write_text(json.dumps({"admins": {"admin": "test-secret"}}))
        self.url = f"http://{login}@127.0.0.1:{self.port}"

    def start(self):
        with (self.folder / "output.txt").open("ab") as log:
            self.process = subprocess.Popen(self._command, cwd=self.folder, stdout=log, stderr=log)
        wait.until(lambda: is_open(self.port) or self.process.poll() is not None, "the server listens")
        assert self.process.poll() is None, (self.folder / "output.txt").read_text()
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()


@contextlib.contextmanager
def killable(folder):
    """An `OwnServer`: Apache CouchDB if EDGENODE_TEST_COUCHDB_PROGRAM names a way to start one."""
    own = OwnServer(folder, APACHE_PROGRAM).start()
    try:
        yield own
    finally:
        own.kill()


@contextlib.contextmanager
def server(url=None):
    """An administrator's URL with a prefix of its own, whose databases, users and jobs go on exit."""
    url, prefix = url or APACHE_URL or _shared_pouch().url, f"test{secrets.token_hex(5)}"
    try:
        yield f"{url}?prefix={prefix}"
    finally:
        if APACHE_URL:  # express-pouchdb's whole folder goes when the tests end
            _remove(url, prefix)


@contextlib.contextmanager
def stores(folder, name="node", url=None):
    """A node's Stores on CouchDB."""
    with contextlib.nullcontext(url) if url else server() as url:
        settings = StorageSettings(**provision(url, name, Path(folder)))
        with contextlib.closing(open_couchdb(Path(folder), address_of(Path(folder), settings))) as opened:
            yield opened


@contextlib.contextmanager
def behind_link(url, **options):
    """The same server through a `Link` that can be cut: yields the link, and the URL by way of it."""
    parts = urlsplit(url)
    with Link(parts.port, **options) as link:
        yield link, parts._replace(netloc=f"{parts.netloc.rpartition('@')[0]}@{link.address}").geturl()


def request(url, method, path, body=None, *, login=None):
    """The status and JSON of one request, as the URL's administrator, as `login`, or (False) as nobody."""
    address = parse_url(url, "any")
    headers = {"Content-Type": "application/json", "Accept": "application/json"}
    if login is not False:
        headers["Authorization"] = (login or address.login).header
    data = None if body is None else json.dumps(body).encode()
    call = urllib.request.Request(f"{address.server}/{path}", data, headers, method=method)
    try:
        with urllib.request.urlopen(call, timeout=60) as reply:
            return reply.status, json.load(reply)
    except urllib.error.HTTPError as reply:
        with reply:
            return reply.status, json.load(reply)


def prefix_of(url):
    return parse_qs(urlsplit(url).query)["prefix"][0]


@functools.cache
def _shared_pouch():
    folder = tempfile.mkdtemp(prefix="edgenode-pouch-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    pouch = OwnServer(folder).start()
    atexit.register(pouch.kill)
    return pouch


def _remove(url, prefix):
    for database in ("_replicator", "_users"):
        for row in request(url, "GET", f"{database}/_all_docs")[1].get("rows", ()):
            if prefix in row["id"]:
                request(url, "DELETE", f"{database}/{quote(row['id'], safe='')}?rev={row['value']['rev']}")
    for database in request(url, "GET", "_all_dbs")[1]:
        if database.startswith(prefix):
            request(url, "DELETE", database)
