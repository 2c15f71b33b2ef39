import zipfile

import pytest

from edgenode.archive import ingest
from edgenode.archive.local_node import LocalNode
from edgenode.files import watch_folder
from edgenode.files.importer import store_file
from edgenode.files.watch_folder import Watcher
from edgenode.model.errors import Unavailable
from edgenode.settings.watch import WatchSettings
from tests.support import samples, wait


@pytest.fixture
def local(tmp_path):
    with LocalNode.create(tmp_path / "node", {"node": {"name": "clinic", "role": "clinic"}}) as local:
        yield local


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "drop").mkdir()
    return tmp_path / "drop"


def watcher(local, folder, **options):
    return Watcher(local, WatchSettings(**{"folder": str(folder), "quiet_seconds": 0, **options}))


def live(local):
    local.archive.try_catch_up_index()
    sql = "SELECT digest FROM objects JOIN instances USING (id) WHERE state = 0"
    return {row[0] for row in local.archive.index._db.rows(sql)}


def test_a_half_written_file_is_waited_for_wherever_it_pauses(local, folder):
    data, watch = samples.part10(samples.instance()), watcher(local, folder)
    before_pixels = data.index(b"\xe0\x7f\x10\0")
    for length in (0, 100, 140, 400, before_pixels, before_pixels + 50):
        (folder / "image").write_bytes(data[:length])
        watch.scan()
        assert (live(local), (local.folder / ingest.REJECTED_FOLDER).exists()) == (set(), False)
    (folder / "image").write_bytes(data)
    assert watcher(local, folder, quiet_seconds=3600).scan()
    assert not live(local)
    assert not watch.scan()
    assert (live(local), local.alarms.all()) == ({samples.digest(data)}, [])


def test_a_copy_that_has_its_whole_length_from_the_start_is_waited_for(local, folder):
    data = samples.part10(samples.instance(rows=256, noise=True))
    with (folder / "image").open("wb", buffering=0) as file:
        file.truncate(len(data))
        file.write(data[:5000])
        assert watcher(local, folder).scan()
        assert not live(local)
        file.write(data[5000:])
    watcher(local, folder).scan()
    assert live(local) == {samples.digest(data)}


def test_a_file_that_stays_broken_raises_an_alarm_until_it_goes(local, folder, monkeypatch):
    monkeypatch.setattr(watch_folder, "UNFINISHED_TIMEOUT_SECONDS", 0)
    (folder / "cut").write_bytes(samples.part10(samples.instance())[:-9])
    assert not watcher(local, folder).scan()
    assert "cannot be stored: 1" in str(local.alarms.all()[0].message)
    (folder / "cut").unlink()
    watcher(local, folder).scan()
    assert local.alarms.all() == []


@pytest.mark.parametrize("retract", [False, True])
def test_removing_a_file_retracts_only_by_option_and_only_what_nothing_else_brought(local, folder, retract):
    datasets = samples.study(5)
    removed, moved, copied, also_sent = samples.write(datasets[:4], folder)
    (folder / "copy").write_bytes(copied.read_bytes())
    with zipfile.ZipFile(folder / "more.zip", "w") as archive:
        archive.writestr("zipped", samples.part10(datasets[4]))
    with also_sent.open("rb") as file:
        store_file(local.archive, file, "c-store")
    watch = watcher(local, folder, retract_removed=retract)
    watch.scan()
    moved.rename(folder / "elsewhere")
    for path in (removed, copied, also_sent, folder / "more.zip"):
        path.unlink()
    watch.scan()
    assert live(local) == samples.digests(datasets[1:4] if retract else datasets)
    samples.write(datasets[:1], folder)
    watch.scan()
    assert samples.digest(datasets[0]) in live(local)


def test_a_share_that_is_not_mounted_retracts_nothing(local, folder):
    samples.write(samples.study(2), folder)
    watch = watcher(local, folder, retract_removed=True)
    watch.scan()
    folder.rename(folder.with_name("away"))
    with pytest.raises(Unavailable, match="not there"):
        watch.scan()
    folder.mkdir()
    watch.scan()
    assert len(live(local)) == 2


def test_a_running_node_takes_new_subfolders_and_catches_up_after_downtime(network, folder):
    earlier, later = samples.study(2), samples.study(2)
    samples.write(earlier, folder)
    settings = {"folder": str(folder), "quiet_seconds": 0.1, "rescan_seconds": 3600}
    node = network.node("clinic", settings={"watch": settings})
    with LocalNode(node.folder) as local:
        wait.until(lambda: live(local) == samples.digests(earlier))
        samples.write(later, folder / "new" / "deeper")
        wait.until(lambda: live(local) == samples.digests(earlier + later))
    assert node.stop() == 0
