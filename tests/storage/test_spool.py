"""What the CouchDB back end does beyond the contract: outages, restores, rights, and its design documents."""

import contextlib
import hashlib
import json
import os
import time
from urllib.parse import quote

import pytest

from edgenode.model.documents import new_document
from edgenode.model.errors import BadCall, NewerFormat, NotFound, Refused, Unavailable
from edgenode.storage.couch import client
from edgenode.storage.couch.address import NODE_LOGIN_FILE, parse_url, read_login
from edgenode.storage.couch.provision import provision
from tests.support import couch, wait
from tests.support.ports import free_port

MIB = 1 << 20


@pytest.fixture
def url():
    with couch.server() as url:
        yield url


def note(**fields):
    return new_document("note", "clinic", b"secret", "clinic:1.2", {"n": os.urandom(4).hex(), **fields})


def put(stores, folder, data, suffix=""):
    name = hashlib.sha256(data).hexdigest() + suffix
    (folder / "draft").write_bytes(data)
    stores.objects.put({name: folder / "draft"})
    (folder / "draft").unlink()
    return name


def read(objects, name):
    with objects.open(name) as reader:
        return reader.read()


def test_with_the_server_down_writes_are_kept_and_readable_and_then_drain(url, tmp_path):
    with couch.behind_link(url) as (link, by_link), couch.stores(tmp_path, url=by_link) as stores:
        spool, old = stores.catalog.spool, note()
        old_name = put(stores, tmp_path, b"old")
        stores.catalog.put([old])
        spool.drain()
        identity, since = stores.catalog.identity(), stores.catalog.changes("", 10).last_seq
        link.down()

        new, name = note(), put(stores, tmp_path, b"new")
        assert stores.catalog.put([new]) == {}
        assert stores.catalog.changes(since, 10).documents == stores.catalog.get([new.id]) == [new]
        assert (read(stores.objects, name), stores.catalog.identity()) == (b"new", identity)
        assert stores.objects.sizes([name, name + ".pack"]) == {name: 3}
        with pytest.raises(NotFound):
            stores.objects.open(name + ".pack")
        for unknowable in (lambda: stores.catalog.get([old.id]), lambda: stores.objects.sizes([old_name])):
            with pytest.raises(Unavailable, match="does not answer"):
                unknowable()
        wait.until(lambda: "does not answer" in str(spool.problem))
        assert spool.backlog() == (1, 1)

        link.up()
        wait.until(lambda: spool.backlog() == (0, 0) and not spool.problem)
        assert spool.remote_catalog.get([new.id]) == [new]
        assert (read(spool.remote_objects, name), stores.catalog.identity()) == (b"new", identity)


def test_a_silent_server_costs_one_timeout_not_one_for_each_call(url, tmp_path, monkeypatch):
    with couch.behind_link(url) as (link, by_link), couch.stores(tmp_path, url=by_link) as stores:
        link.stall()
        with monkeypatch.context() as patch, pytest.raises(Unavailable):
            patch.setattr(client, "SILENCE_SECONDS", 0.2)
            stores.catalog.get(["note:a:1"])
        started = time.monotonic()
        with pytest.raises(Unavailable):
            stores.catalog.get(["note:a:1"])
        assert time.monotonic() - started < client.SILENCE_SECONDS
        link.up()

        def answers():
            with contextlib.suppress(Unavailable):
                return stores.catalog.get(["note:a:1"]) == []

        wait.until(answers)


def test_a_command_moves_what_it_wrote_before_it_ends_and_a_sibling_sees_it(url, tmp_path):
    document = note()
    with couch.stores(tmp_path / "a", url=url) as first:
        name = put(first, tmp_path, b"bytes")
        first.catalog.put([document])
    with couch.stores(tmp_path / "b", url=url) as second:
        assert second.catalog.changes("", 10).documents == [document]
        assert read(second.objects, name) == b"bytes"


def test_a_form_is_in_couchdb_before_the_one_that_it_replaces_leaves(url, tmp_path):
    with couch.stores(tmp_path, url=url) as stores:
        spool = stores.catalog.spool
        raw = put(stores, tmp_path, b"image")
        spool.drain()
        packed = put(stores, tmp_path, b"image", ".pack")
        stores.objects.delete([raw])
        assert spool.remote_objects.sizes([raw, packed]) == {packed: 5}


def test_a_document_that_couchdb_refuses_stays_in_the_spool_and_the_rest_flows(url, tmp_path):
    with couch.stores(tmp_path, url=url) as stores:
        spool, bad, good = stores.catalog.spool, note(bad=True), note()
        rule = {"validate_doc_update": "function (doc) { if (doc.bad) throw {forbidden: 'Not here.'}; }"}
        couch.request(url, "PUT", f"{spool.address.catalog}/_design/local", rule)
        stores.catalog.put([bad, good])
        with pytest.raises(Unavailable, match="Not here"):
            spool.drain()
        assert spool.remote_catalog.get([bad.id, good.id]) == [good]
        assert stores.catalog.get([bad.id]) == [bad]


def test_a_catalog_put_back_from_a_backup_is_another_catalog(url, tmp_path):
    with couch.stores(tmp_path, url=url) as stores:
        database = stores.catalog.spool.address.catalog
        stores.catalog.put([note()])
        stores.catalog.spool.drain()
        identity, since = stores.catalog.identity(), stores.catalog.changes("", 10).last_seq
    _, rules = couch.request(url, "GET", f"{database}/_design/edgenode")
    couch.request(url, "DELETE", database)
    couch.request(url, "PUT", database)
    couch.request(url, "PUT", f"{database}/_design/edgenode", {"identity": rules["identity"], "format": 1})
    with couch.stores(tmp_path, url=url) as stores:
        document = note()
        stores.catalog.spool.remote_catalog.put([document])
        assert stores.catalog.identity() != identity
        assert stores.catalog.changes(since, 10).documents == [document]


def test_large_documents_are_read_a_few_at_a_time(url, tmp_path, monkeypatch):
    monkeypatch.setattr(client, "MAX_REPLY_BYTES", 50_000)
    with couch.stores(tmp_path, url=url) as stores:
        catalog, documents = stores.catalog.spool.remote_catalog, [note(text="x" * 20_000) for _ in range(5)]
        catalog.put(documents)
        assert catalog.get([document.id for document in documents]) == documents
        page = catalog.changes("", 100)
        assert len(page.documents) <= 2 and page.pending


def test_databases_of_a_later_release_are_refused(url, tmp_path):
    with couch.stores(tmp_path, url=url) as stores:
        path = f"{stores.catalog.spool.address.catalog}/_design/edgenode"
        couch.request(url, "PUT", path, couch.request(url, "GET", path)[1] | {"format": 2})
        with pytest.raises(NewerFormat):
            stores.catalog.identity()
    with pytest.raises(NewerFormat):
        provision(url, "node", tmp_path)


@couch.needs_apache
def test_deleting_objects_gives_the_space_back(url, tmp_path):
    with couch.stores(tmp_path, url=url) as stores:
        spool = stores.catalog.spool
        names = [put(stores, tmp_path, os.urandom(5 * MIB)) for _ in range(3)]
        spool.drain()

        def size():
            return couch.request(url, "GET", spool.address.objects)[1]["sizes"]["file"]

        assert size() > 15 * MIB
        spool.keep_draining()  # as a node does, which looks again if CouchDB was compacting already
        stores.objects.delete(names[:1])
        wait.until(lambda: size() < 11 * MIB)
        assert len(read(stores.objects, names[1])) == 5 * MIB


@pytest.mark.skipif(
    not couch.APACHE_PROGRAM, reason="needs its own CouchDB: set EDGENODE_TEST_COUCHDB_PROGRAM"
)
def test_an_attachment_that_rots_on_couchdbs_disk_is_read_as_it_is_and_can_be_mended(tmp_path):
    data = os.urandom(2000)
    with couch.killable(tmp_path / "server") as server, couch.stores(tmp_path, url=server.url) as stores:
        name = put(stores, tmp_path, data)
        stores.catalog.spool.drain()
        server.kill()
        for shard in server.folder.rglob("*-objects.*.couch"):
            shard.write_bytes(shard.read_bytes().replace(data[:8], bytes(8)).replace(data[-8:], bytes(8)))
        server.start()
        wait.until(lambda: couch.request(server.url, "GET", stores.catalog.spool.address.objects)[0] == 200)
        for _ in range(3):
            assert read(stores.objects, name) != data
            assert stores.objects.sizes([name]) == {name: 2000}
        put(stores, tmp_path, data)
        stores.catalog.spool.drain()
        assert read(stores.objects, name) == data


def test_no_document_carries_more_than_a_mebibyte(url, tmp_path):
    with couch.stores(tmp_path, url=url) as stores:
        put(stores, tmp_path, os.urandom(2 * MIB + 1))
        stores.catalog.spool.drain()
        _, found = couch.request(
            url, "GET", f"{stores.catalog.spool.address.objects}/_all_docs?include_docs=true"
        )
    lengths = [
        part["length"] for row in found["rows"] for part in row["doc"].get("_attachments", {}).values()
    ]
    assert sorted(lengths) == [1, MIB, MIB]


def test_nobody_edits_a_document_and_only_the_node_reads_or_deletes(url, tmp_path):
    with couch.stores(tmp_path / "a", url=url) as stores, couch.stores(tmp_path / "b", "other", url):
        document, database = note(), stores.catalog.spool.address.catalog
        stores.catalog.spool.remote_catalog.put([document])
    own, other = (read_login(tmp_path / folder / NODE_LOGIN_FILE) for folder in "ab")
    path = f"{database}/{quote(document.id)}"
    assert couch.request(url, "GET", path, login=own) == (200, document.as_json())
    for login in (other, False):
        assert couch.request(url, "GET", path, login=login)[0] in (401, 403)
    for login in (own, None):
        assert couch.request(url, "PUT", path, document.as_json() | {"n": 1}, login=login)[0] == 403
    assert couch.request(url, "DELETE", f"{path}?rev={document.rev}")[0] == 403
    assert couch.request(url, "PUT", f"{database}/stray", {"kind": "note"}, login=own)[0] == 403
    assert couch.request(url, "PUT", f"{database}/_design/mine", {}, login=own)[0] in (401, 403)
    if couch.APACHE_URL:  # express-pouchdb crashes on this
        assert couch.request(url, "PUT", f"{database}-more", login=own)[0] == 401
    assert (tmp_path / "a" / NODE_LOGIN_FILE).stat().st_mode & 0o077 == 0


def test_the_views_answer_over_plain_http(url, tmp_path):
    def instance(study, series, number, name, physician):
        values = {"0020000D": study, "0020000E": series, "00080018": f"{series}.{number}", "00200013": number}
        values |= {"00100020": name[:3], "00100010": {"Alphabetic": name}, "00080020": "20240102"}
        values |= {"00080060": "CT", "00080090": physician and {"Alphabetic": physician}}
        header = {tag: {"vr": "LO", "Value": [value]} for tag, value in values.items()}
        return new_document("instance", "node", b"secret", f"node:{study}", {"header": header})

    with couch.stores(tmp_path, url=url) as stores:
        address = stores.catalog.spool.address
        documents = [instance("1", "1.1", number, "Roe^Ann", "Nunez^Ana") for number in (10, 2)]
        documents += [instance("2", "2.1", 1, "Poe^Bo", "Nunez^Ana"), instance("3", "3.1", 1, "Poe^Bo", None)]
        assert stores.catalog.spool.remote_catalog.put([*documents, note()]) == {}

    def view(name, query="group=true"):
        status, found = couch.request(url, "GET", f"{address.catalog}/_design/dicom/_view/{name}?{query}")
        assert status == 200, found
        return [(*row["key"], row["value"]) for row in found["rows"]]

    day = "20240102"
    assert view("patients_by_study_date") == [(day, "Poe", "Poe^Bo", 2), (day, "Roe", "Roe^Ann", 2)]
    assert view("studies_by_patient_id") == [("Poe", "2", 1), ("Poe", "3", 1), ("Roe", "1", 2)]
    assert view("studies_by_patient_name")[-1] == ("Roe^Ann", "1", 2)
    assert view("studies_by_date")[0] == (day, "1", 2)
    assert view("studies_by_modality")[0] == ("CT", "1", 2)
    assert view("series_by_study")[0] == ("1", "1.1", "CT", 2)
    series = quote(json.dumps(["1.1", {}]))
    assert [row[1] for row in view("instances_by_series", f"reduce=false&endkey={series}")] == [2, 10]
    if couch.APACHE_URL:  # PouchDB lacks this reducer
        assert view("study_counts_by_referring_physician", "group_level=1") == [("", 1), ("Nunez^Ana", 2)]


@pytest.mark.parametrize(
    "bad",
    [
        "admin:hunter2@db:5984",
        "ftp://admin:hunter2@db",
        "http://admin:hunter2/x@db:5984",
        "http://admin:hunter2#x@db:5984",
        "http://admin:hunter2@db:port",
        "http://admin:hunter2@db?prefix=../hunter2",
        "http://hunter2@db",
    ],
)
def test_a_bad_url_is_refused_without_being_repeated(bad):
    with pytest.raises(BadCall) as refusal:
        parse_url(bad, "node")
    assert "hunter2" not in str(refusal.value)


def test_a_url_gives_up_its_login_and_similar_names_get_databases_of_their_own():
    address = parse_url("https://ad%40min:p%2F%C3%A9@[::1]:6984/couch/", "clinic-1")
    assert (address.server, address.catalog) == ("https://[::1]:6984/couch", "edgenode-clinic-1-catalog")
    assert (address.login.user, address.login.password) == ("ad@min", "p/é") and "é" not in repr(address)
    assert len({parse_url("http://a:b@db", name).databases for name in ("a-b", "a.b", "A-b")}) == 3


def test_provisioning_says_what_is_wrong_and_leaves_no_folder(url, tmp_path):
    server = parse_url(url, "node").server
    attempts = [
        (Refused, server.replace("://", "://nobody:hunter2@")),
        (Unavailable, f"http://admin:hunter2@127.0.0.1:{free_port()}"),
        (BadCall, url.replace("?", "/_users?")),
    ]
    for error, attempt in attempts:
        with pytest.raises(error) as failure:
            provision(attempt, "node", tmp_path / "node")
        assert "hunter2" not in str(failure.value)
    assert not (tmp_path / "node").exists()
