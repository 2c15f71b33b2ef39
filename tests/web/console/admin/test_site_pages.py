"""What a clinic does with no terminal: its limits, its backups and its courier."""

import threading
import time
from unittest import mock

import pytest

from edgenode.node.services import drives as service
from edgenode.runtime import drives
from edgenode.runtime.status_store import HEALTH
from edgenode.settings.cache import CacheSettings
from edgenode.settings.link import LinkSettings
from edgenode.sync.trust import invitations, peers
from edgenode.verify.backup import snapshots
from edgenode.verify.backup.store import BackupStore
from tests.support import samples
from tests.web.console.harness import PASSWORD, serving, words


@pytest.fixture
def drive(tmp_path):
    """A folder that passes for a mounted drive."""
    (path := tmp_path / "EDGENODE").mkdir()
    with mock.patch.object(drives, "mounted", lambda *_: [drives.Drive(path, 10**10, True)] * path.exists()):
        yield path


def work(console):
    service.step(console.local, threading.Event())
    return console.client("admin").text("/drives")


def test_limits_are_saved_beside_the_files_comments_and_errors_use_the_pages_words(console):
    admin, config = console.client("admin"), console.local.config
    config.path.write_text(config.path.read_text() + "# Ask Ana before changing this.\n")
    admin.submit("/settings", max_gb="1,5", monthly_budget_mb="2 000", until="07:00", **{"from": "19:00"})
    link = config.get(LinkSettings)
    assert (config.get(CacheSettings).max_gb, link.monthly_budget_mb, link.bulk_windows) == (
        1.5,
        2000,
        ["19:00-07:00"],
    )
    saved = config.path.read_text()
    assert "Ask Ana" in saved and 'value="1.5"' in admin.get("/settings").text
    for fields, label in (
        ({"max_gb": "1,000"}, "Most space"),
        ({"budget_day": "31"}, "Day on"),
        ({"from": "9:00", "until": ""}, "Hours for"),
    ):
        assert label in words(admin.submit("/settings", 400, **fields))
    assert config.path.read_text() == saved


def test_a_backup_is_made_on_request_then_daily_and_its_absence_is_an_alarm(console, drive):
    admin, local = console.client("admin"), console.local
    console.store(*samples.study(2))
    admin.submit("/drives/backup", 404, drive="/etc", password=PASSWORD, again=PASSWORD)
    admin.submit("/drives/backup", 400, drive=drive, password=PASSWORD, again="other")
    admin.submit("/drives/backup", drive=drive, password=PASSWORD, again=PASSWORD)
    assert "being written to" in words(admin.submit("/drives/backup", 400, drive=drive))
    assert "The drive can be taken out" in work(console)

    away = drive.rename(drive.with_name("away"))
    local.status_store.publish(HEALTH, {"backup": time.time() - 9 * 86400})
    assert "No drive is plugged in" in work(console) and [one.key for one in local.alarms.all()] == ["backup"]
    away.rename(drive)
    work(console)
    backup = BackupStore.open(drive / "edgenode-backup-clinic", PASSWORD)
    assert [snapshots.load(backup, number).objects for number in backup.snapshots()] == [2, 2]
    assert not local.alarms.all()


def test_a_clinic_with_no_connection_joins_and_sends_by_courier_from_its_pages(console, drive, tmp_path):
    with serving(tmp_path / "hub", "hub", "regional") as hub:
        clinic, at_hub = console.client("admin"), hub.client("admin")
        console.store(*(study := samples.study(2)))
        clinic.submit("/setup", invitation=invitations.invite(hub.local, "clinic", peers.Scope()))
        clinic.submit("/drives/courier", drive=drive, peer="hub")
        assert "Files put on the drive for hub: 2." in work(console)
        at_hub.submit("/drives/courier", drive=drive, peer="")
        assert "Files received from clinic: 2." in work(hub)
        clinic.submit("/drives/courier", drive=drive, peer="hub")
        assert "Files put on the drive for hub: 0." in work(console)
        assert hub.archive.study(console.key(study[0])).held == 2
        assert "The image has arrived at the hub Done" in clinic.text("/setup")
