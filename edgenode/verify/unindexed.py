"""Raises the alarm about documents that could not be indexed, and tries them again."""

from edgenode.archive.archive import Archive
from edgenode.archive.local_node import LocalNode
from edgenode.model.message import message


def retry(local: LocalNode, archive: Archive) -> int:
    """Indexes them again, as after an upgrade that has repaired the cause. Returns how many still fail."""
    if archive.index.documents.unindexed():
        with archive.removal_lock(removing=True):
            archive.index.retry_unindexed()
    return refresh(local, archive)


def refresh(local: LocalNode, archive: Archive) -> int:
    key = f"unindexed:{archive.origin}"
    if count := len(archive.index.documents.unindexed()):
        alarm = message(
            "Records that could not be indexed: {count}. They are kept and passed on, but searches miss "
            "them. "
            "Upgrade edgenode, and report the error in the log. They are tried again every hour.",
            count=count,
        )
        local.alarms.set(key, alarm)
    else:
        local.alarms.clear(key)
    return count
