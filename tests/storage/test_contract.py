"""What every back end must do."""

import contextlib
import hashlib
import io
import itertools
import os
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edgenode.model import canonical
from edgenode.model.documents import Document, new_document
from edgenode.model.errors import NotFound
from edgenode.storage.backend import open_embedded
from edgenode.storage.interface import Stores
from tests.support import couch, wait

MIB = 1 << 20
_numbers = itertools.count()


@pytest.fixture(scope="module", params=["embedded", "couchdb", "spooled"])
def stores(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("node")
    if request.param == "embedded":
        with contextlib.closing(open_embedded(folder)) as opened:
            yield opened
        return
    with couch.stores(folder) as opened:
        spool = opened.catalog.spool
        yield opened if request.param == "spooled" else Stores(spool.remote_catalog, spool.remote_objects)


@pytest.fixture
def catalog(stores):
    return stores.catalog


@pytest.fixture
def objects(stores):
    return stores.objects


@pytest.fixture
def put(objects, tmp_path):
    """Stores bytes, under their digest unless a name is given."""

    def put(data, name=None):
        name = name or hashlib.sha256(data).hexdigest()
        path = tmp_path / f"draft-{next(_numbers)}"
        path.write_bytes(data)
        objects.put({name: path})
        path.unlink()
        return name

    return put


def note(**fields):
    return new_document("note", "clinic", b"secret", "clinic:1.2", {"n": next(_numbers), **fields})


def noise(size):
    return random.Random(next(_numbers)).randbytes(size)


def read(objects, name):
    with objects.open(name) as reader:
        return reader.read()


def follow(catalog, since="", limit=1000):
    seen = {}
    while True:
        changes = catalog.changes(since, limit)
        assert len(changes.documents) <= limit
        seen |= {document.id: document for document in changes.documents}
        since = changes.last_seq
        if not changes.pending:
            return seen, since


def settled(catalog):
    """The sequence once a spool has nothing more to pass on."""
    if hasattr(catalog, "spool"):
        catalog.spool.drain()
    return follow(catalog)[1]


def test_documents_come_back_in_the_order_asked_without_the_unknown(catalog):
    first, second, unknown = note(), note(), note()
    assert catalog.put([first, second]) == {}
    assert catalog.get([second.id, unknown.id, first.id]) == [second, first]


def test_empty_calls_do_nothing(catalog, objects):
    catalog.erase([])
    objects.put({})
    objects.delete([])
    assert (catalog.put([]), catalog.get([]), objects.sizes([])) == ({}, [], {})


def test_a_repeat_is_no_error(catalog):
    document = note()
    assert catalog.put([document, document]) == {}
    settled(catalog)
    assert catalog.put([document]) == {}
    assert catalog.get([document.id]) == [document]


def test_another_body_for_an_id_is_refused_and_the_rest_is_stored(catalog):
    first = Document(f"note:clinic:{next(_numbers)}", "1-" + "0" * 32, note().body)
    rival, other = Document(first.id, "1-" + "f" * 32, note().body), note()
    assert list(catalog.put([first, rival, other])) == [first.id]
    settled(catalog)
    assert catalog.get([first.id, other.id]) == [first, other]


_json = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters(), max_size=8),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text('aé"\\/ $', max_size=3), inner),
    max_leaves=12,
)


@settings(max_examples=25)
@given(_json)
def test_any_canonical_body_keeps_its_bytes(stores, value):
    document = note(value=canonical.clean(value))
    assert stores.catalog.put([document]) == {}
    (stored,) = stores.catalog.get([document.id])
    assert canonical.encode(stored.body) == canonical.encode(document.body)


def test_a_document_of_the_largest_size_is_stored(catalog):
    document = note(text="x" * 3_990_000)
    assert catalog.put([document]) == {}
    settled(catalog)
    assert catalog.get([document.id]) == [document]
    catalog.erase([document.id])


def test_the_feed_gives_every_document_in_pages(catalog):
    since = settled(catalog)
    documents = [note() for _ in range(25)]
    catalog.put(documents)
    # A cluster's feed may lag, and repeat what came before.
    wait.until(lambda: follow(catalog, since, limit=7)[0].keys() >= {document.id for document in documents})
    wait.until(lambda: follow(catalog, settled(catalog))[0] == {})


def test_waiting_times_out_when_nothing_is_new_and_ends_on_a_write(catalog):
    since = settled(catalog)
    wait.until(lambda: not catalog.wait(since, 0.1))
    document = note()
    writer = threading.Timer(0.05, catalog.put, [[document]])
    writer.start()
    assert catalog.wait(since, 30)
    writer.join()
    wait.until(lambda: document.id in follow(catalog, since)[0])
    assert catalog.wait(since, 30)


def test_an_erased_document_is_gone_and_can_be_stored_again(catalog):
    document, kept = note(), note()
    for _ in range(2):
        since = settled(catalog)
        assert catalog.put([document, kept]) == {}
        settled(catalog)
        assert follow(catalog, since)[0][document.id] == document
        assert catalog.put([document]) == {}
        catalog.erase([document.id, note().id])
        assert catalog.get([document.id, kept.id]) == [kept]
        assert document.id not in follow(catalog)[0]


def test_the_identity_stays_as_the_catalog_grows(catalog):
    identity = catalog.identity()
    catalog.put([note()])
    settled(catalog)
    assert catalog.identity() == identity != ""


@pytest.mark.parametrize("size", [0, 1, MIB, MIB + 1, 2 * MIB])
def test_a_blob_comes_back_whole(objects, put, size):
    data = noise(size)
    name = put(data)
    assert read(objects, name) == data
    assert objects.sizes([name, "0" * 64]) == {name: size}


def test_a_reader_seeks_across_chunks(objects, put):
    data = noise(2 * MIB + 100)
    with objects.open(put(data)) as reader:
        assert reader.seek(0, io.SEEK_END) == len(data)
        for start, length in [(MIB - 5, 10), (3, 4), (2 * MIB + 90, 50), (0, 2 * MIB + 1), (5 * MIB, 1)]:
            reader.seek(start)
            assert reader.read(length) == data[start : start + length]
        reader.seek(-7, io.SEEK_END)
        assert (reader.read(3), reader.tell()) == (data[-7:-4], len(data) - 4)


def test_a_blob_is_replaced_by_one_of_any_size(objects, put):
    name = os.urandom(32).hex() + ".packed-1"
    for size in (10, 20, MIB + 9, MIB + 9, 30):
        data = noise(size)
        put(data, name)
        assert (read(objects, name), objects.sizes([name])) == (data, {name: size})


@pytest.mark.parametrize("size", [50, MIB + 50])
def test_a_deleted_blob_is_gone_and_can_be_stored_again(objects, put, size):
    data = noise(size)
    for _ in range(2):
        name = put(data)
        assert read(objects, name) == data
        objects.delete([name, "1" * 64])
        assert objects.sizes([name]) == {} and name not in objects.names()
        with pytest.raises(NotFound):
            objects.open(name)


def test_an_open_reader_outlives_the_deletion_of_its_blob(objects, put):
    data = noise(MIB + 50)
    name = put(data)
    with objects.open(name) as reader:
        objects.delete([name])
        assert reader.read() == data


def test_names_come_in_order_after_any_name(objects, put):
    stored = [put(b"x", digit * 64 + suffix) for digit in "09af" for suffix in ("", ".a", "-b")]
    stored.append(put(noise(MIB + 1)))
    names = list(objects.names())
    assert names == sorted(set(names)) and set(stored) <= set(names)
    assert set(objects.sizes(names)) == set(names)
    assert list(objects.names("9" * 64)) == [name for name in names if name > "9" * 64]
    objects.delete(stored)


def test_threads_that_store_the_same_things_leave_one_intact_copy(catalog, objects, put):
    data, document = noise(5000), note()
    with ThreadPoolExecutor(4) as pool:
        results = set(pool.map(lambda _: (put(data), len(catalog.put([document]))), range(4)))
    ((name, refused),) = results
    assert (read(objects, name), refused, catalog.get([document.id])) == (data, 0, [document])
