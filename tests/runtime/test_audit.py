import io
from concurrent.futures import ThreadPoolExecutor

import pytest

from edgenode.model.errors import BadCall, Corrupt, NewerFormat, OutOfSpace
from edgenode.runtime import audit
from edgenode.storage.sqlite import Database


@pytest.fixture
def db(tmp_path):
    db = Database(tmp_path / "private.sqlite", durable=False)
    for number in range(1, 6):
        audit.record(db, f"user:u{number}", "export", "cli", studies=[f"a:{number}"], detail="ñ%\ud800")
    yield db
    db.close()


@pytest.mark.parametrize("column", [column for column in audit.COLUMNS if column not in ("seq", "v")])
def test_a_changed_field_is_found(db, column):
    db.execute(f"UPDATE audit SET {column} = 'x' WHERE seq = 3")
    with pytest.raises(Corrupt, match="entry 3 was changed"):
        audit.verify(db)


@pytest.mark.parametrize("seq", [1, 3, 5])
def test_a_removed_entry_is_found_even_after_more_are_written(db, seq):
    db.execute("DELETE FROM audit WHERE seq = ?", (seq,))
    for _ in range(2):
        with pytest.raises(Corrupt, match=f" {seq} "):
            audit.verify(db)
        audit.record(db, "user:next", "export", "cli")


def test_a_rewritten_trail_is_found_by_a_hash_kept_elsewhere(db):
    _, anchor = audit.verify(db)
    audit.record(db, "user:later", "export", "cli")
    assert audit.verify(db, anchor)[0] == 6
    db.execute("DELETE FROM audit WHERE seq > 3")
    db.execute("UPDATE sqlite_sequence SET seq = 3")
    assert audit.verify(db)[0] == 3
    with pytest.raises(Corrupt, match="rewritten"):
        audit.verify(db, anchor)


def test_a_newer_format_is_refused(db):
    db.execute("UPDATE audit SET v = 2")
    with pytest.raises(NewerFormat):
        audit.verify(db)


def test_writers_with_connections_of_their_own_make_one_chain(db):
    def write(number):
        own = Database(db.path, durable=False)
        for _ in range(20):
            audit.record(own, f"user:w{number}", "export", "cli")
        own.close()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, range(4)))
    assert audit.verify(db)[0] == 85


def test_repeated_looks_are_merged_for_a_while_and_exports_never(db, monkeypatch):
    def count(action):
        for study in ("a:1", "a:1", "a:2"):
            audit.record(db, "user:again", action, "dicomweb", studies=[study])
        return len(audit.search(db, audit.Filter("again", action), limit=99))

    assert (count("view"), count("export")) == (2, 3)
    monkeypatch.setattr(audit, "MERGE_SECONDS", 0)
    assert count("view") == 5


def test_filters_take_text_as_text(db):
    def found(**wanted):
        return [entry.seq for entry in audit.search(db, audit.Filter(**wanted), limit=9)]

    assert found(text="U2") == [2] and found(studies=["a:1", "a:4"]) == [4, 1]
    assert found(text="u_") == found(text="' OR 1 --") == found(studies=[]) == found(until="2001-01-01") == []
    today = audit.search(db, audit.Filter(), limit=1)[0].at[:10]
    assert 5 in found(since=today, until=today)
    with pytest.raises(BadCall, match="not a date"):
        found(since="yesterday")


def test_an_export_verifies_by_itself_however_it_was_saved(db):
    lines = b"".join(audit.export(db, audit.Filter(), "jsonl"))
    for data in (lines, b"\xef\xbb\xbf" + lines.replace(b"\n", b"\r\n") + b"\r\n"):
        assert audit.verify_entries(audit.read_export(io.BytesIO(data))) == audit.verify(db)
    for data in (lines.replace(b"u4", b"u9"), lines[:-20], b"[" * 100_000):
        with pytest.raises(Corrupt):
            audit.verify_entries(audit.read_export(io.BytesIO(data)))


def test_on_a_full_disk_looking_goes_on_and_is_recorded_later(db):
    def limit_pages(pages):
        with db.write() as connection:
            connection.execute(f"PRAGMA max_page_count = {pages}")

    many = [f"a:{number}" for number in range(300)]
    limit_pages(1)
    audit.record(db, "user:doctor", "view", "console", studies=many)
    with pytest.raises(OutOfSpace):
        audit.record(db, "user:admin", "reidentify", "console")
    assert audit.verify(db)[0] == 5
    limit_pages(10_000)
    audit.record(db, "user:next", "export", "cli")
    assert audit.verify(db)[0] == 306
