"""The spool's copies of what has just moved to CouchDB."""

import hashlib
from pathlib import Path

import pytest

from edgenode.archive.blobs import Blobs
from edgenode.archive.raw_cache import RawCache
from edgenode.model.errors import NotFound
from edgenode.storage.couch import recent
from tests.support import couch, wait

DATA = b"an image"
DIGEST = hashlib.sha256(DATA).hexdigest()
NO_CACHE = RawCache(Path("/nonexistent"))


@pytest.fixture
def stores(tmp_path):
    """A running node's, with one object that has moved on."""
    with couch.stores(tmp_path) as stores:
        stores.catalog.spool.keep_draining()
        (tmp_path / "draft").write_bytes(DATA)
        stores.objects.put({DIGEST: tmp_path / "draft"})
        wait.until(lambda: stores.catalog.spool.backlog() == (0, 0))
        yield stores


def read(stores):
    with Blobs(stores.objects, NO_CACHE, on_damage=lambda: None).open(DIGEST) as stream:
        return stream.read()


def test_a_copy_serves_readers_but_never_vouches_for_couchdb(stores):
    stores.catalog.spool.remote_objects.delete([DIGEST])
    assert read(stores) == DATA
    blobs = Blobs(stores.objects, NO_CACHE, on_damage=lambda: None)
    assert not blobs.is_intact(DIGEST) and not blobs.present([DIGEST])


def test_a_damaged_copy_is_passed_over(stores, tmp_path):
    (tmp_path / "spool" / "recent" / DIGEST).write_bytes(b"an imagf")
    assert read(stores) == DATA


def test_deleting_an_object_deletes_its_copy(stores):
    stores.objects.delete([DIGEST])
    with pytest.raises(NotFound):
        read(stores)


@pytest.mark.parametrize("limit", ["KEPT_SECONDS", "KEPT_BYTES"])
def test_copies_go_past_either_limit(stores, monkeypatch, limit):
    stores.catalog.spool.recent.trim()
    stores.objects.open_local(DIGEST).close()
    monkeypatch.setattr(recent, limit, 0)
    stores.catalog.spool.recent.trim()
    with pytest.raises(NotFound):
        stores.objects.open_local(DIGEST)
    assert read(stores) == DATA
