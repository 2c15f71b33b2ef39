import contextlib
import io
import re

import pytest

from edgenode.admin.backend_migration import migrate
from edgenode.archive import ingest, removal
from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import Corrupt, Unavailable
from edgenode.settings.storage import StorageSettings
from edgenode.storage import copying
from edgenode.storage.couch.address import NODE_LOGIN_FILE
from edgenode.storage.couch.objects import CouchObjects
from tests.support import couch, samples


@pytest.fixture
def url():
    with couch.server() as url:
        yield url


@pytest.fixture
def folder(tmp_path):
    LocalNode.create(tmp_path / "node", {"node": {"name": "clinic", "role": "clinic"}}).close()
    return tmp_path / "node"


def store(folder, images):
    with LocalNode(folder) as local:
        for image in images:
            data = io.BytesIO(samples.dataset_bytes(image))
            ingest.store(local.archive, data, image.file_meta.TransferSyntaxUID, ingest.Source("import"))


def move(folder, url, track=lambda items, total, label: iter(items)):
    with LocalNode(folder) as local:
        return migrate(local, url, track)


def contents(folder):
    with LocalNode(folder) as local:
        local.archive.try_catch_up_index()
        digests = [row[0] for row in local.archive.index._db.rows("SELECT digest FROM objects WHERE held")]
        assert all(map(local.archive.blobs.is_intact, digests))
        assert {name[:64] for name in local.archive.stores.objects.names()} == set(digests)
        return local.config.get(StorageSettings).couchdb != "", sorted(digests)


def expected(images):
    return sorted(samples.digests(images))


def test_a_node_moves_to_couchdb_and_back_from_the_command_line(network, url):
    images = [*samples.study(3), samples.instance(rows=1024, noise=True)]
    node = network.node("clinic", couchdb=False)
    node.store(images[:2])
    early = node.cli("migrate", "--couchdb", url, check=False)
    assert early.returncode == 1 and "Stop it" in early.stderr
    node.store(images[2:])
    node.stop()
    comments = re.findall(r"(?m)^# [A-Z].*", (node.folder / "edgenode.toml").read_text())

    assert "Objects: 0 of" in node.cli("migrate", "--couchdb", url).stderr
    assert not (node.folder / "objects").exists() and not (node.folder / "catalog.sqlite").exists()
    assert re.findall(r"(?m)^# [A-Z].*", (node.folder / "edgenode.toml").read_text()) == comments
    assert network.node("clinic", couchdb=url, start=False).digests() == samples.digests(images)

    node.cli("migrate", "--embedded")
    assert node.status()["storage"] == {"backend": "embedded"}
    assert node.digests() == samples.digests(images)
    assert not (node.folder / NODE_LOGIN_FILE).exists()


def test_an_interrupted_migration_changes_nothing_and_resumes(folder, url, monkeypatch):
    images, gone = samples.study(6), samples.study(4)
    store(folder, images + gone)
    monkeypatch.setattr(copying, "BATCH", 2)
    sent, put = [], CouchObjects.put
    monkeypatch.setattr(CouchObjects, "put", lambda self, files: (put(self, files), sent.extend(files)))

    with couch.behind_link(url) as (link, by_link):

        def cut_in_the_documents(items, total, label):
            for item in items:
                if label == "Documents":
                    link.down()
                yield item

        with pytest.raises(Unavailable):
            move(folder, by_link, cut_in_the_documents)
        assert contents(folder) == (False, expected(images + gone))
        with LocalNode(folder) as local:
            removal.remove(local.archive, f"clinic:{gone[0].StudyInstanceUID}", lambda documents: [])

        link.up()
        move(folder, by_link)
        assert contents(folder) == (True, expected(images))
    assert len(sent) == len(set(sent)) == 10


def test_bytes_that_change_on_the_way_stop_the_migration(folder, url, monkeypatch):
    images = samples.study(2)
    store(folder, images)
    monkeypatch.setattr(CouchObjects, "open", lambda self, name: io.BytesIO(b"rot"))
    with pytest.raises(Corrupt):
        move(folder, url)
    assert contents(folder) == (False, expected(images))


def test_what_waits_in_the_spool_moves_too_and_so_does_a_node_between_servers(folder, url):
    images = samples.study(3)
    with couch.behind_link(url) as (link, by_link), couch.server() as other:
        move(folder, by_link)
        link.down()
        store(folder, images)
        with pytest.raises(Unavailable):
            move(folder, None)
        link.up()
        move(folder, other)
        link.down()
        assert contents(folder) == (True, expected(images))


def test_migrating_to_the_same_databases_renews_the_login_and_copies_nothing(folder, url):
    images = samples.study(2)
    store(folder, images)
    move(folder, url)
    (folder / NODE_LOGIN_FILE).unlink()
    assert "renewed" in move(folder, url)
    with contextlib.ExitStack() as stack:
        _, by_link = stack.enter_context(couch.behind_link(url))
        assert "0 documents and 0 objects" in move(folder, by_link)
        assert contents(folder) == (True, expected(images))
