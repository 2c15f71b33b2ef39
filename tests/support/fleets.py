"""Made-up sites below a hub, for where real nodes would be too many."""

import time

from edgenode.sync.fleet.reports import Health, Site
from edgenode.sync.trust import peers


def link(local, clinics_by_hub):
    """Records hubs as children of this node, and clinics below them."""
    with peers.private(local).write() as db:
        for hub, clinics in clinics_by_hub.items():
            peers.save(
                local, peers.Peer(hub, "child", hub, peers.Scope(own_studies=True), "regional"), hub * 32
            )
            rows = [(hub, hub, local.name), *((clinic, hub, hub) for clinic in clinics)]
            db.executemany("INSERT INTO below VALUES (?, ?, ?, NULL, NULL)", rows)


def site(name, chance):
    now, backlog = int(time.time()), chance.choice([0, 0, chance.randrange(40)])
    health = Health(
        version="0.2.0",
        role="clinic",
        disk_free=chance.randrange(10**11),
        disk_total=256 * 10**9,
        days_until_full=chance.choice([None, chance.randrange(900)]),
        backlog_studies=backlog,
        backlog_bytes=backlog * chance.randrange(10**7),
        backlog_age=backlog and chance.randrange(10**5),
        alarm_ages={"disk": chance.randrange(10**5)} if chance.random() < 0.02 else {},
        device_ages={"XRAY": chance.randrange(10**5), "SONO": chance.randrange(10**6)},
        backup_age=chance.randrange(10**6),
        restarts=chance.randrange(9),
    )
    at = now - chance.randrange(3600)
    return Site(name, health, at, chance.randrange(-5, 5), chance.random() < 0.9, at, chance.random() < 0.01)
