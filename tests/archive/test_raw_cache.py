"""Raw copies of packed objects: what is kept, what goes first, and that nothing depends on them."""

import os
import shutil
from urllib.request import Request, urlopen

import pytest

from edgenode.archive import packing, removal, retrieve
from edgenode.archive.blobs import Form
from edgenode.archive.local_node import LocalNode
from edgenode.verify import damage
from tests.support import scans, wait


@pytest.fixture
def node(network):
    return network.node("clinic", start=False, couchdb=False, settings={"packing": {"previews": False}})


@pytest.fixture
def local(node):
    with LocalNode(node.folder) as local:
        yield local


def packed(local, count=1):
    stored = scans.ingested(local.archive, scans.ct_series(count, side=128))
    local.archive.index.catch_up()
    for one in stored:
        packing.replace_raw_with_packed(local.archive, one.digest)
    return stored


def cached(local):
    return set(local.archive.blobs.raw_cache.digests())


def configure(node, local, table, **values):
    node.configure(table, **values)
    local.config.reload()


def read(local, digest):
    with local.archive.blobs.open(digest) as stream:
        return stream.read()


def test_a_packed_object_is_read_from_its_raw_copy_unless_that_is_damaged(local):
    (one,), blobs = packed(local), local.archive.blobs
    assert set(blobs.forms([one.digest])[one.digest]) == {Form.PACKED}
    original = read(local, one.digest)
    assert cached(local) == {one.digest} and not blobs.raw_cache.misses
    blobs.raw_cache.path(one.digest).write_bytes(bytes(len(original)))  # as after a power cut
    assert read(local, one.digest) == original
    assert not cached(local) and list(blobs.raw_cache.misses) == [one.digest]


@pytest.mark.parametrize(
    ("settings", "is_kept"),
    [
        ({"keep_raw_seconds": 45}, False),
        ({"at_rest": True}, False),
        ({"raw_cache_percent": 0}, False),
        ({"keep_raw_seconds": 0, "raw_cache_percent": 10}, True),
    ],
)
def test_a_setting_that_an_operator_has_set_keeps_its_meaning(node, local, settings, is_kept):
    packed(local)
    configure(node, local, "packing", **settings)
    packed(local)
    assert len(cached(local)) == 2 * is_kept


def test_the_least_recently_used_copy_goes_first_and_an_unread_one_last(node, local, monkeypatch):
    unread, used, old, new = (packed(local)[0] for _ in range(4))
    assert unread.digest in local.archive.index.cache.unread_digests()
    monkeypatch.setattr(local.archive.index.cache, "unread_digests", lambda: {unread.digest})
    for second, one in enumerate((unread, used, old, new)):
        os.utime(local.archive.blobs.raw_cache.path(one.digest), (second, second))
    size = len(read(local, used.digest))
    for copies, kept in ((3.6, (unread, used, new)), (2.5, (unread, used)), (1.5, (unread,))):
        percent = 100 * copies * size / shutil.disk_usage(node.folder).total
        configure(node, local, "packing", raw_cache_percent=percent)
        local.archive.ensure_space()
        assert cached(local) == {one.digest for one in kept}


@pytest.mark.parametrize("limit", ["max_gb", "min_free_gb"])
def test_raw_copies_go_before_any_image_is_refused(node, local, monkeypatch, limit):
    stored = packed(local, 4)
    raw_bytes = local.archive.blobs.raw_cache.total_bytes
    if limit == "max_gb":
        at_rest = sum(local.archive.blobs.stored_bytes([one.digest for one in stored]).values())
        configure(node, local, "cache", max_gb=(at_rest + raw_bytes / 10) / 1e9)
    else:
        disk = shutil.disk_usage(node.folder)

        def usage(_):  # under the floor for as long as the copies are there
            taken = sum(path.stat().st_size for path in node.folder.glob("raw/*"))
            return disk._replace(free=250_000_000 + raw_bytes // 10 - taken)

        monkeypatch.setattr(shutil, "disk_usage", usage)
    local.archive.ensure_space()
    assert not cached(local) and not local.alarms.all()
    assert all(local.archive.is_held(one.study, one.digest) for one in stored)


def test_removing_a_study_removes_its_raw_copies(local):
    (gone,), (kept,) = packed(local), packed(local)
    removal.remove(local.archive, gone.study, lambda documents: [])
    packing.cache_raw(local.archive, gone.digest)
    assert cached(local) == {kept.digest}


def test_a_raw_copy_repairs_a_damaged_packed_object(node, local):
    (one,) = packed(local)
    (path,) = node.folder.glob("objects/*/*.pack")
    path.write_bytes(path.read_bytes()[:-9] + bytes(9))
    assert damage.examine_objects(local, local.archive, [one.digest]) == 1
    assert local.archive.is_held(one.study, one.digest) and local.archive.blobs.is_intact(one.digest)


def test_opening_images_of_a_packed_study_has_the_node_unpack_the_rest(node, local):
    stored = packed(local, 4)
    shutil.rmtree(node.folder / "raw")
    (node.folder / "raw").mkdir()
    (node.folder / "raw" / ("0" * 64)).write_bytes(b"of a study that was erased meanwhile")
    node.start()
    token = node.token("viewer")
    for instance in retrieve.of_study(local.archive, stored[0].study)[:2]:
        path = f"studies/{stored[0].study.partition(':')[2]}/series/{instance.series_uid}"
        request = Request(f"{node.url}/dicom-web/{path}/instances/{instance.sop_uid}")
        request.add_header("Authorization", f"Bearer {token}")
        with urlopen(request) as answer:
            answer.read()
    wait.until(lambda: cached(local) == {one.digest for one in stored}, "the study is in the cache")
