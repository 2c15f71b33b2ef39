"""Compacts a node's CouchDB databases after an erasure. Until then, old revisions can still be read."""

from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import EdgenodeError
from edgenode.model.message import message
from edgenode.storage.couch import provision
from edgenode.storage.couch.spool import Spool

ALARM = "couchdb-erased"


def compact_after_erasure(local: LocalNode, spool: Spool) -> None:
    """Starts both compactions, once any that began before the erasure has ended."""
    if not spool.erased_marker.exists():
        return
    try:
        # The node's own user may not compact the catalog, since it could then change its rules too.
        with spool.lock("moving"), provision.connect_as_admin(local.folder, spool.address) as server:
            databases = [server[name] for name in (spool.address.catalog, spool.address.objects)]
            if any(database.info().get("compact_running") for database in databases):
                return
            for database in databases:
                database.compact()
            spool.erased_marker.unlink(missing_ok=True)
    except EdgenodeError as error:
        local.alarms.set(ALARM, message("Erased records can still be read in CouchDB. {error}", error=error))
    else:
        local.alarms.clear(ALARM)
