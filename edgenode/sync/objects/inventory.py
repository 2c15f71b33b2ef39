"""Answers a child that asks which of some objects this node really has."""

from edgenode.archive.local_node import LocalNode
from edgenode.sync.messages import Lacking, Objects
from edgenode.sync.trust.peers import Peer


def lacking(local: LocalNode, child: Peer, asked: Objects) -> Lacking:
    """Looks in the store, not only in the index.

    Of a study that the child never had, everything is lacking.
    """
    archive, answer = local.archive_for(child.scope.project), Lacking({}, {})
    archive.index.catch_up()
    for key, digests in asked.studies.items():
        feeds, study = archive.index.feeds, archive.study(key)
        may_ask = feeds.has_study(child.name, key) or child.name in feeds.withdrawn_on(key)
        rows = {one.digest: one for one in archive.index.objects.of_study(key)} if may_ask else {}
        held = [digest for digest in digests if digest in rows and rows[digest].held]
        present = archive.blobs.present(held)
        for digest in set(held) - present:
            archive.blobs.report_damage(digest)
        # The child has sent its documents first, so one that left no row here was erased on arrival.
        erases = bool(may_ask and study and study.erased_below)
        for digest in digests:
            if digest not in present:
                answer.lacking.setdefault(key, []).append(digest)
                one = rows.get(digest)
                if not (one.evicted or one.is_erased if one else erases):
                    answer.wanted.setdefault(key, []).append(digest)
    return answer
