"""Replaces the certificate and the children's credentials over the links themselves.

Nothing old stops working until its replacement is known to have arrived, so no site is ever locked out.
"""

from edgenode.archive.local_node import LocalNode
from edgenode.storage.durable import fsync, write_file
from edgenode.storage.sqlite import Database
from edgenode.sync.trust import peers
from edgenode.sync.trust.certificate import certificate_path, fingerprint, new_certificate
from edgenode.sync.trust.peers import Peer

NEXT_CERTIFICATE_FILE = "sync-next.pem"
_MIGRATIONS = ("CREATE TABLE renewals (peer TEXT PRIMARY KEY, credential_hash TEXT UNIQUE);",)


def announce_certificate(local: LocalNode) -> None:
    if not (local.folder / NEXT_CERTIFICATE_FILE).exists():
        write_file(local.folder / NEXT_CERTIFICATE_FILE, new_certificate())
    local.wakeup.notify()


def pins(local: LocalNode) -> list[str]:
    """The certificate in use, and then the next one if it has been announced."""
    try:
        upcoming = [fingerprint(local.folder / NEXT_CERTIFICATE_FILE)]
    except FileNotFoundError:
        upcoming = []
    return list(dict.fromkeys([fingerprint(certificate_path(local)), *upcoming]))


def awaiting_certificate(local: LocalNode) -> list[str] | None:
    """The children that have not heard of the next certificate yet; None if there is none."""
    _, *upcoming = pins(local)
    return [child.name for child in _children(local) if upcoming[0] not in child.pins] if upcoming else None


def switch_certificate(local: LocalNode) -> None:
    (local.folder / NEXT_CERTIFICATE_FILE).replace(certificate_path(local))
    fsync(local.folder)
    local.wakeup.notify()


def ask_for_credentials(local: LocalNode, names: list[str]) -> None:
    """Asks these children, or all if none is named, to replace their credentials."""
    chosen = {peers.named(local, name).name for name in names}
    with _database(local).write() as db:
        for child in _children(local):
            if not chosen or child.name in chosen:
                db.execute("INSERT OR IGNORE INTO renewals (peer) VALUES (?)", (child.name,))
    local.wakeup.notify()


def awaiting_credentials(local: LocalNode) -> list[str]:
    asked = [row[0] for row in _database(local).rows("SELECT peer FROM renewals ORDER BY peer")]
    return [name for name in asked if (peer := peers.find(local, name)) and not peer.revoked]


def is_asked(local: LocalNode, child: Peer) -> bool:
    return _database(local).one("SELECT 1 FROM renewals WHERE peer = ?", (child.name,)) is not None


def record_offer(local: LocalNode, child: Peer, credential_hash: str) -> None:
    sql = "UPDATE OR IGNORE renewals SET credential_hash = ? WHERE peer = ?"
    _database(local).execute(sql, (credential_hash, child.name))


def offered(local: LocalNode, child: Peer) -> str:
    row = _database(local).one("SELECT credential_hash FROM renewals WHERE peer = ?", (child.name,))
    return str((row and row[0]) or "")


def forget(local: LocalNode, name: str) -> None:
    _database(local).execute("DELETE FROM renewals WHERE peer = ?", (name,))


def with_new_credential(local: LocalNode, credential: str) -> Peer | None:
    """The child that offered this new credential. Its first use ends the old one."""
    database = _database(local)
    row = database.one("SELECT peer FROM renewals WHERE credential_hash = ?", (peers.hashed(credential),))
    if row:
        with database.write():
            forget(local, row[0])
            peers.save(local, peers.named(local, row[0]), credential)
    return peers.with_credential(local, credential)


def _children(local: LocalNode) -> list[Peer]:
    """The children that take part in rotation. CouchDB clients send no hello, so they cannot."""
    return [
        p
        for p in peers.all_peers(local)
        if p.side == "child" and not p.revoked and p.role != peers.COUCHDB_CLIENT
    ]


def _database(local: LocalNode) -> Database:
    local.private.ensure("rotation", _MIGRATIONS)
    return local.private
