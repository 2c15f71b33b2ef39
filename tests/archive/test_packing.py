import pytest

from edgenode.archive import packing
from edgenode.archive.blobs import Form
from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import Corrupt, NotFound
from tests.support import samples, scans


@pytest.fixture
def archive(tmp_path):
    """With no raw cache, so that every read is of the stored forms."""
    settings = {"node": {"name": "clinic", "role": "clinic"}, "packing": {"raw_cache_percent": 0}}
    with LocalNode.create(tmp_path / "node", settings) as local:
        yield local.archive


@pytest.fixture
def reported(archive):
    return archive.blobs.damage_reports


def stored(archive, **options):
    dataset = samples.instance(**{"rows": 96, **options})
    return scans.ingested(archive, [dataset])[0].digest, samples.dataset_bytes(dataset)


def forms(archive, digest):
    return set(archive.blobs.forms([digest]).get(digest, ()))


def read(archive, digest):
    with archive.blobs.open(digest) as stream:
        return stream.read()


def damage(archive, digest, form):
    with archive.blobs.open_form(digest, form) as stream, archive.scratch() as path:
        data = bytearray(stream.read())
        data[len(data) * 2 // 3] ^= 0x10
        path.write_bytes(data)
        archive.blobs.put({digest: path}, form)


def test_an_object_at_rest_is_packed_only_and_reads_as_before(archive):
    digest, data = stored(archive)
    packing.replace_raw_with_packed(archive, digest)
    assert forms(archive, digest) == {Form.PACKED}
    assert archive.blobs.stored_bytes([digest])[digest] < len(data) / 2
    assert read(archive, digest) == data
    archive.blobs.delete([digest])
    assert not archive.blobs.present([digest])


def test_what_does_not_shrink_stays_raw(archive):
    digest, _ = stored(archive, rows=256, noise=True)
    packing.replace_raw_with_packed(archive, digest)
    assert forms(archive, digest) == {Form.RAW}


def test_the_raw_copy_stays_if_the_store_spoils_the_packed_one(archive, monkeypatch):
    digest, data = stored(archive)
    put = archive.blobs.put

    def spoiling_put(files, form):
        files[digest].write_bytes(files[digest].read_bytes()[:-1] + b"?" * 2)
        put(files, form)

    monkeypatch.setattr(archive.blobs, "put", spoiling_put)
    packing.replace_raw_with_packed(archive, digest)
    assert Form.RAW in forms(archive, digest)
    assert read(archive, digest) == data


def test_a_damaged_packed_copy_is_made_again_before_the_raw_one_goes(archive):
    digest, data = stored(archive)
    packing.add_packed(archive, digest)
    damage(archive, digest, Form.PACKED)
    packing.replace_raw_with_packed(archive, digest)
    assert forms(archive, digest) == {Form.PACKED}
    assert read(archive, digest) == data


def test_a_damaged_raw_copy_is_not_given_fresh_checksums(archive, reported):
    digest, _ = stored(archive)
    damage(archive, digest, Form.RAW)
    with pytest.raises(Corrupt):
        packing.replace_raw_with_packed(archive, digest)
    assert (forms(archive, digest), list(reported)) == ({Form.RAW}, [digest])


def test_an_object_removed_while_it_is_packed_does_not_come_back(archive, monkeypatch):
    digest, _ = stored(archive)
    pack = packing.packer.pack
    monkeypatch.setattr(
        packing.packer, "pack", lambda *given: (archive.blobs.delete([digest]), pack(*given))[1]
    )
    packing.replace_raw_with_packed(archive, digest)
    with pytest.raises(NotFound):
        archive.blobs.open(digest)


@pytest.mark.parametrize(("form", "rows"), [(Form.RAW, 96), (Form.RAW, 1100), (Form.PACKED, 96)])
def test_damaged_bytes_are_reported_and_never_served(archive, reported, form, rows):
    digest, _ = stored(archive, rows=rows)
    if form is Form.PACKED:
        packing.replace_raw_with_packed(archive, digest)
    damage(archive, digest, form)
    with pytest.raises(Corrupt):
        read(archive, digest)
    assert list(reported) == [digest]
    assert not archive.blobs.is_intact(digest)


def test_a_sound_packed_copy_stands_in_for_a_damaged_raw_one(archive, reported):
    digest, data = stored(archive)
    packing.add_packed(archive, digest)
    damage(archive, digest, Form.RAW)
    assert (read(archive, digest), list(reported)) == (data, [])


@pytest.mark.parametrize("has_packed_copy", [False, True])
def test_a_large_object_that_rots_after_it_was_checked_is_not_served(archive, reported, has_packed_copy):
    digest, data = stored(archive, rows=1100)
    assert read(archive, digest) == data
    if has_packed_copy:
        packing.add_packed(archive, digest)
    damage(archive, digest, Form.RAW)
    if has_packed_copy:
        assert (read(archive, digest), list(reported)) == (data, [])
    else:
        with pytest.raises(Corrupt):
            read(archive, digest)
        assert list(reported) == [digest]
