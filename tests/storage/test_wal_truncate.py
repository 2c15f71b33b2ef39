from contextlib import closing

from edgenode.storage.sqlite import Database
from edgenode.storage.wal_truncate import WalTruncator


def test_a_log_is_emptied_once_it_is_quiet_and_unread_and_no_row_is_lost(tmp_path):
    trimmer, log = WalTruncator(), tmp_path / "some.sqlite-wal"
    with closing(Database(tmp_path / "some.sqlite")) as db:
        db.execute("CREATE TABLE rows AS SELECT zeroblob(500000) AS value")
        trimmer.trim([tmp_path])
        assert log.stat().st_size > 500_000
        with db.read() as reader:
            reader.execute("SELECT 1 FROM rows").fetchall()
            trimmer.trim([tmp_path])
            assert log.stat().st_size > 500_000
        trimmer.trim([tmp_path])
        assert log.stat().st_size == 0
        assert db.one("SELECT length(value) FROM rows")[0] == 500_000
