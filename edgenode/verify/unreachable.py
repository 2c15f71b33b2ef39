"""Finds the studies with images that no reachable node holds, and raises the alarm about them."""

from collections import Counter
from collections.abc import Iterator

from edgenode.archive.archive import Archive
from edgenode.archive.local_node import LocalNode
from edgenode.index.holdings import Claim
from edgenode.index.queries.objects import ObjectRow
from edgenode.model.message import message
from edgenode.storage.sqlite import Database
from edgenode.verify import losses

ALARM = "unreachable"
_MIGRATIONS = ("CREATE TABLE dismissed_losses (study TEXT PRIMARY KEY, images INTEGER NOT NULL);",)


def instances(archive: Archive) -> Iterator[ObjectRow]:
    """The instances that are not here, nor at a node above, nor at a linked node that shares their study."""
    rules = archive.index.feeds.rules()
    above = {node for rule in rules.values() for node in rule.upstream}
    own_sites = {site for rule in rules.values() for site in rule.sites}
    study, reachable = "", set[str]()
    for one, claims in archive.index.objects.held_by_none(above):
        if one.study != study:
            study = one.study
            sharing = [rules[name] for name in archive.index.feeds.with_study(study) if name in rules]
            reachable = {node for rule in sharing if not rule.upstream for node in (rule.node, *rule.sites)}
        holders = {node for node, claim in claims.items() if claim == Claim.HELD}
        # What a node elsewhere in the network has just added is still on its way.
        is_coming = above and claims.keys() == holders == {one.author} and one.author not in own_sites
        if not (holders & (reachable - {archive.origin}) or is_coming):
            yield one


def studies(archive: Archive) -> dict[str, int]:
    """For each such study, how many of its instances are missing."""
    return Counter(one.study for one in instances(archive))


def refresh(local: LocalNode) -> dict[str, int]:
    """Brings the alarm up to date, and returns the studies that nobody has dismissed."""
    dismissed = dict(map(tuple, _table(local).rows("SELECT study, images FROM dismissed_losses")))
    # Damage to a last copy has an alarm of its own.
    damaged = {loss.name for loss in losses.refresh(local, local.archive) if not loss.holders}
    counts = Counter(one.study for one in instances(local.archive) if one.digest not in damaged)
    lost = {key: count for key, count in counts.items() if count > dismissed.get(key, 0)}
    if lost:
        alarm = message(
            "Studies with images that no linked node holds: {count}. `edgenode node lost` lists them. Link "
            "the node that had them, restore its backup, or send them again from the device.",
            count=len(lost),
        )
        local.alarms.set(ALARM, alarm)
    else:
        local.alarms.clear(ALARM)
    return lost


def dismiss(local: LocalNode) -> None:
    """Ends the alarm for what is lost now. It returns if more is lost."""
    with _table(local).write() as db:
        db.executemany("REPLACE INTO dismissed_losses VALUES (?, ?)", studies(local.archive).items())
    local.alarms.clear(ALARM)


def _table(local: LocalNode) -> Database:
    local.private.ensure("dismissed losses", _MIGRATIONS)
    return local.private
