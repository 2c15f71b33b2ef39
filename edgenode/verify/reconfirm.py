"""Writes receipts again where an incarnation has ended: this node's own, or one that it had relied on."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Literal

from edgenode.archive.archive import Archive
from edgenode.archive.local_node import LocalNode
from edgenode.index.holdings import Claim

Verdict = Literal["held", "evicted", "lost"]


def reconfirm(local: LocalNode, archive: Archive, studies: Sequence[str]) -> None:
    """Says anew what is held and what is evicted.

    Missing bytes are left to `damage`, which raises an alarm.
    """
    if archive.anonymous:
        return
    ended, receipts = local.incarnations.ended(), defaultdict(list)
    with archive.removal_lock():
        archive.index.catch_up()
        for study in studies:
            for verdict, digest in _verdicts(archive, study, ended):
                receipts[verdict].append((study, digest))
        for verdict, keys in receipts.items():
            archive.write_receipts(keys, verdict)


def _verdicts(archive: Archive, study: str, ended: set[str]) -> Iterator[tuple[Verdict, str]]:
    objects = [one for one in archive.index.objects.of_study(study) if not one.is_erased]
    if stale := [one.digest for one in objects if one.held and one.own_incarnation in ended]:
        yield from (("held", digest) for digest in sorted(archive.blobs.present(stale)))
    if not (evicted := [one for one in objects if one.own_claim == Claim.EVICTED]):
        return
    keepers, rules = archive.index.feeds.keepers(), archive.index.feeds.rules().values()
    below = {site for rule in rules if not rule.upstream for site in rule.sites}
    claims = archive.index.cache.claims_of(study, keepers | below)
    for one in evicted:
        holders = {node for node, claim in claims.get(one.digest, {}).items() if claim == Claim.HELD}
        if holders & keepers:
            if one.own_incarnation in ended:
                yield "evicted", one.digest
        elif holders or one.own_incarnation in ended:
            # The copy above is gone. This says that the object is wanted again, from whoever has it.
            yield "lost", one.digest
