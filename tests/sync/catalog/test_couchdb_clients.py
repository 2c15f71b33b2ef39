"""Stock PouchDB, and Apache CouchDB's replicator, against a real node."""

import base64
import contextlib
import email
import http.client
import json
import ssl
import subprocess
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, urlsplit

import pytest

from edgenode.archive.local_node import LocalNode
from tests.support import couch, samples, wait
from tests.support.nodes import Node

INSTANCES = {"kind": "instance"}


@dataclass
class Client:
    """A credential for the studies of one physician, of which there is one, beside one of another."""

    hub: Node
    name: str
    url: str
    certificate: Path
    study: str
    foreign_study: str

    def note(self, key, **fields):
        body = {"v": 1, "kind": "note", "origin": self.name, "study": self.study, "text": "é 1.5", **fields}
        return {"_id": f"note:{body['origin']}:{key}", **body}

    def at_hub(self, kind, study=None):
        with LocalNode(self.hub.folder) as local:
            local.archive.try_catch_up_index()
            return {one.id: one.as_json() for one in local.archive.documents(study or self.study, kind)}

    def add_image(self):
        image = samples.instance(
            StudyInstanceUID=self.study.partition(":")[2], ReferringPhysicianName=f"{self.name}^Ana"
        )
        self.hub.store(image)

    @contextlib.contextmanager
    def open(self, method, path, body=None, **headers):
        parts = urlsplit(self.url)
        context = ssl.create_default_context(cafile=self.certificate)
        context.check_hostname = False
        login = base64.b64encode(f"{parts.username}:{parts.password}".encode()).decode()
        headers = headers or {"Authorization": f"Basic {login}", "Content-Type": "application/json"}
        if "multipart" in path:
            headers["Accept"] = "multipart/mixed"
        connection = http.client.HTTPSConnection(parts.hostname, parts.port, context=context, timeout=60)
        with contextlib.closing(connection):
            connection.request(method, path, None if body is None else json.dumps(body), headers)
            yield connection.getresponse()

    def call(self, method, path, body=None, **headers):
        with self.open(method, path, body, **headers) as reply:
            return reply.status, json.load(reply)


@pytest.fixture
def hub(network):
    return network.node("hub", "regional")


def new_client(hub, name, folder):
    ours = samples.study(3, ReferringPhysicianName=f"{name}^Ana")
    foreign = samples.study(2, ReferringPhysicianName=f"{name}^Anabel")
    hub.store(ours + foreign)
    url = hub.cli("peer", "credential", name, "--physician", f"{name}^Ana").stdout.strip()
    (folder / "hub.pem").write_text(hub.cli("peer", "certificate").stdout)
    studies = (f"hub:{images[0].StudyInstanceUID}" for images in (ours, foreign))
    return Client(hub, name, url, folder / "hub.pem", *studies)


@pytest.fixture
def client(hub, tmp_path_factory):
    return new_client(hub, "curl", tmp_path_factory.mktemp("client"))


@contextlib.contextmanager
def pouchdb(client, folder):
    command = [couch.node_js(), couch.POUCH / "replicate.js", client.url, client.certificate, folder]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def call(*message):
            print(json.dumps(message), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        try:
            yield call
        finally:
            process.kill()


def of_kind(documents, kind):
    return {document["_id"]: document for document in documents if document.get("kind") == kind}


def test_pouchdb_pulls_its_feed_follows_it_and_pushes_what_it_may(hub, tmp_path):
    client = new_client(hub, "tablet", tmp_path)
    with pouchdb(client, tmp_path) as pouch:
        assert pouch("pull", "all", {"batch_size": 2})["ok"]
        assert of_kind(pouch("read", "all"), "instance") == client.at_hub("instance")
        assert {document["study"] for document in pouch("read", "all")} == {client.study}
        first, second, *_ = client.at_hub("instance")
        pouch("pull", "by-id", {"doc_ids": [first, *client.at_hub("instance", client.foreign_study)]})
        pouch("pull", "by-selector", {"selector": {"_id": {"$gte": second, "$lte": second}}})
        assert [[one["_id"] for one in pouch("read", name)] for name in ("by-id", "by-selector")] == [
            [first],
            [second],
        ]

        before = client.at_hub("instance")
        bad = [
            before[first] | {"syntax": "edited"},
            before[second] | {"_deleted": True},
            client.note("elsewhere", study=client.foreign_study),
            client.note("forged", origin="hub"),
        ]
        pouch("write", "all", [client.note("1"), *bad])
        pushed = pouch("push", "all", {})
        assert (pushed["docs_written"], pushed["doc_write_failures"]) == (1, 4)
        assert {error["name"] for error in pushed["errors"]} == {"forbidden"}
        assert [note["text"] for note in client.at_hub("note").values()] == ["é 1.5"]
        assert (client.at_hub("instance"), client.at_hub("note", client.foreign_study)) == (before, {})

        pouch("follow", "live")
        wait.until(lambda: len(of_kind(pouch("read", "live"), "instance")) == 3)
        client.add_image()
        wait.until(lambda: len(of_kind(pouch("read", "live"), "instance")) == 4)
        hub.cli("peer", "revoke", client.name)
        assert pouch("pull", "revoked", {}) == {"failed": 401}


@couch.needs_apache
def test_couchdbs_replicator_pulls_its_feed_follows_it_and_pushes_what_it_may(hub, tmp_path):
    client = new_client(hub, "datacentre", tmp_path)
    with couch.server() as url:
        prefix, base = couch.prefix_of(url), url.partition("?")[0]

        def replicate(source, target, **options):
            status, result = couch.request(
                url, "POST", "_replicate", {"source": source, "target": target, **options}
            )
            assert status in (200, 202), result
            return result

        def pull(name, **options):
            return replicate(client.url, f"{base}/{prefix}-{name}", create_target=True, **options)

        def read(name):
            rows = couch.request(url, "GET", f"{prefix}-{name}/_all_docs?include_docs=true")[1].get(
                "rows", []
            )
            return [row["doc"] for row in rows]

        before = client.at_hub("instance")
        first, second, *_ = before
        pull("all", selector=INSTANCES)
        again = pull("all", selector=INSTANCES)
        assert again.get("no_changes") or again["history"][0]["start_last_seq"] not in (0, "0")
        pull("singly", use_bulk_get=False)
        assert of_kind(read("all"), "instance") == of_kind(read("singly"), "instance") == before
        assert {document["study"] for document in read("singly")} == {client.study}
        pull("by-id", doc_ids=[first, *client.at_hub("instance", client.foreign_study)])
        assert [document["_id"] for document in read("by-id")] == [first]

        attachment = {"_attachments": {"a": {"content_type": "text/plain", "data": "aGk="}}}
        bad = [
            before[first] | {"syntax": "edited"},
            before[second] | {"_deleted": True},
            client.note("elsewhere", study=client.foreign_study),
            client.note("attached", **attachment),
            {"_id": "_design/mine"},
        ]
        couch.request(url, "POST", f"{prefix}-all/_bulk_docs", {"docs": [client.note("1"), *bad]})
        pushed = replicate(f"{base}/{prefix}-all", client.url)["history"][0]
        assert (pushed["docs_written"], pushed["doc_write_failures"]) == (1, 5)
        assert (len(client.at_hub("note")), client.at_hub("instance")) == (1, before)

        job = pull("live", continuous=True)["_local_id"]
        try:
            wait.until(lambda: len(of_kind(read("live"), "instance")) == 3)
            client.add_image()
            wait.until(lambda: len(of_kind(read("live"), "instance")) == 4)
        finally:
            couch.request(url, "POST", "_replicate", {"replication_id": job, "cancel": True})


def test_a_document_outside_the_feed_is_answered_like_one_that_does_not_exist(client):
    hidden = next(iter(client.at_hub("instance", client.foreign_study).values()))

    def answers(id_):
        rev, path = hidden["_rev"], f"/catalog/{quote(id_)}"
        calls = [
            ("GET", path),
            ("GET", f"{path}?open_revs=all"),
            ("GET", f"{path}?open_revs={quote(json.dumps([rev]))}"),
            ("POST", "/catalog/_revs_diff", {id_: [rev]}),
            ("POST", "/catalog/_bulk_get", {"docs": [{"id": id_, "rev": rev}]}),
        ]
        return json.dumps([client.call(*call) for call in calls]).replace(id_, "ID")

    assert answers(hidden["_id"]) == answers("instance:hub:" + "0" * 24)
    everything = {"selector": {"study": client.foreign_study}}
    assert (
        client.call("POST", "/catalog/_changes?filter=_selector&include_docs=true", everything)[1]["results"]
        == []
    )


def test_the_feed_pages_by_any_rows_sequence(client):
    _, whole = client.call("GET", "/catalog/_changes?style=all_docs&include_docs=true")
    rows = whole["results"]
    assert of_kind([row["doc"] for row in rows], "instance") == client.at_hub("instance")
    _, page = client.call("GET", f"/catalog/_changes?since={rows[0]['seq']}&limit=1")
    assert ([row["id"] for row in page["results"]], page["pending"] > 0) == ([rows[1]["id"]], True)
    _, none = client.call("GET", "/catalog/_changes?limit=0")
    assert (none["results"], none["last_seq"], none["pending"] > 0) == ([], "0", True)
    _, quiet = client.call(
        "GET", "/catalog/_changes?feed=longpoll&since=now&timeout=50&filter=_doc_ids&doc_ids=[]"
    )
    assert quiet["results"] == []
    for bad in ("filter=mine/own", "filter=_selector", "feed=eventsource", "limit=-1", "descending=true"):
        assert client.call("GET", f"/catalog/_changes?{bad}")[0] == 400


def test_open_revs_answers_in_multipart(client):
    document = next(iter(client.at_hub("instance").values()))
    revisions = quote(json.dumps([document["_rev"], "2-abc"]))
    with client.open("GET", f"/catalog/{document['_id']}?open_revs={revisions}&multipart") as reply:
        head = f"Content-Type: {reply.headers['Content-Type']}\r\n\r\n".encode()
        parts = email.message_from_bytes(head + reply.read()).get_payload()
    assert [json.loads(part.get_payload(decode=True)) for part in parts] == [document, {"missing": "2-abc"}]


def test_a_document_can_be_written_directly_but_never_edited_or_deleted(client):
    note = client.note("direct")
    path = f"/catalog/{note['_id']}"
    status, stored = client.call("PUT", path, note)
    assert (status, client.call("GET", path)) == (201, (200, note | {"_rev": stored["rev"]}))
    attempts = [
        ("PUT", path, note | {"_rev": stored["rev"], "text": "edited"}),
        ("PUT", path, note | {"text": "replaced"}),
        ("DELETE", f"{path}?rev={stored['rev']}"),
    ]
    assert {(status, body["error"]) for status, body in (client.call(*one) for one in attempts)} == {
        (403, "forbidden")
    }
    _, rows = client.call("POST", "/catalog/_bulk_docs", {"docs": [7, client.note("second"), {"_id": "x"}]})
    assert [row.get("ok", False) for row in rows] == [False, True, False]


def test_a_session_and_an_open_feed_end_with_their_credential(hub, tmp_path):
    client = new_client(hub, "kiosk", tmp_path)
    as_json = {"Content-Type": "application/json"}
    assert client.call("POST", "/_session", {"name": "kiosk", "password": "guess"}, **as_json)[0] == 401
    login = {"name": "kiosk", "password": urlsplit(client.url).password}
    with client.open("POST", "/_session", login, **as_json) as reply:
        cookie = reply.headers["Set-Cookie"].partition(";")[0]
    assert client.call("GET", "/_session", Cookie=cookie)[1]["userCtx"]["name"] == "kiosk"

    with client.open("GET", "/catalog/_changes?feed=continuous&heartbeat=100&include_docs=true") as feed:
        assert json.loads(feed.readline())["doc"]["study"] == client.study
        hub.cli("peer", "credential", "kiosk", "--physician", "kiosk^Anabel")
        try:
            rest = feed.read()
        except http.client.IncompleteRead as hung_up:
            rest = hung_up.partial
        assert client.foreign_study.encode() not in rest
    assert client.call("GET", "/catalog/", Cookie=cookie)[0] == 401


def test_a_client_cannot_take_a_nodes_name(hub):
    hub.invite("clinic")
    for name in ("clinic", "hub", "a/b"):
        assert hub.cli("peer", "credential", name, check=False).returncode == 2
