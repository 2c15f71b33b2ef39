"""Writes receipts again for the objects that an ended incarnation of this node had confirmed."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Literal

from edgenode.archive.archive import Archive
from edgenode.archive.local_node import LocalNode
from edgenode.index.holdings import Claim


def reconfirm(local: LocalNode, archive: Archive, studies: Sequence[str]) -> None:
    """Says anew what is held and what is evicted.

    Missing bytes are left to `damage`, which raises an alarm.
    """
    if archive.anonymous or not (ended := local.incarnations.ended()):
        return
    with archive.removal_lock():
        archive.index.catch_up()
        keepers = archive.index.feeds.keepers()
        receipts: dict[Literal["held", "evicted", "lost"], list[tuple[str, str]]] = defaultdict(list)
        for study in studies:
            objects = archive.index.objects.of_study(study)
            stale = [one for one in objects if one.own_incarnation in ended and not one.is_erased]
            present = archive.blobs.present([one.digest for one in stale if one.held])
            claims = archive.index.cache.claims_of(study, keepers) if stale else {}
            for one in stale:
                if one.digest in present:
                    receipts["held"].append(one.key)
                elif one.own_claim == Claim.EVICTED:
                    # With no copy above, this node wants the object back from whoever has it.
                    is_kept = Claim.HELD in claims.get(one.digest, {}).values()
                    receipts["evicted" if is_kept else "lost"].append(one.key)
        for claim, keys in receipts.items():
            archive.write_receipts(keys, claim)
