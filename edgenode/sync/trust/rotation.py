"""Replaces the certificate and the children's credentials over the links themselves.

Nothing old stops working until its replacement is known to have arrived, so no site is ever locked out.
"""

from edgenode.archive.local_node import Site
from edgenode.storage.durable import fsync, write_file
from edgenode.storage.sqlite import Database
from edgenode.sync.trust import peers
from edgenode.sync.trust.certificate import certificate_path, fingerprint, new_certificate
from edgenode.sync.trust.peers import Peer

NEXT_CERTIFICATE_FILE = "sync-next.pem"
_MIGRATIONS = ("CREATE TABLE renewals (peer TEXT PRIMARY KEY, credential_hash TEXT UNIQUE);",)


def announce_certificate(site: Site) -> None:
    if not (site.folder / NEXT_CERTIFICATE_FILE).exists():
        write_file(site.folder / NEXT_CERTIFICATE_FILE, new_certificate())
    site.bell.ring()


def pins(site: Site) -> list[str]:
    """The certificate in use, and then the next one if it has been announced."""
    try:
        upcoming = [fingerprint(site.folder / NEXT_CERTIFICATE_FILE)]
    except FileNotFoundError:
        upcoming = []
    return list(dict.fromkeys([fingerprint(certificate_path(site)), *upcoming]))


def awaiting_certificate(site: Site) -> list[str] | None:
    """The children that have not heard of the next certificate yet; None if there is none."""
    _, *upcoming = pins(site)
    return [child.name for child in _children(site) if upcoming[0] not in child.pins] if upcoming else None


def switch_certificate(site: Site) -> None:
    (site.folder / NEXT_CERTIFICATE_FILE).replace(certificate_path(site))
    fsync(site.folder)
    site.bell.ring()


def ask_for_credentials(site: Site, names: list[str]) -> None:
    """Of these children, or of all if none is named."""
    chosen = {peers.named(site, name).name for name in names}
    with _database(site).write() as db:
        for child in _children(site):
            if not chosen or child.name in chosen:
                db.execute("INSERT OR IGNORE INTO renewals (peer) VALUES (?)", (child.name,))
    site.bell.ring()


def awaiting_credentials(site: Site) -> list[str]:
    asked = [row[0] for row in _database(site).rows("SELECT peer FROM renewals ORDER BY peer")]
    return [name for name in asked if (peer := peers.find(site, name)) and not peer.revoked]


def is_asked(site: Site, child: Peer) -> bool:
    return _database(site).one("SELECT 1 FROM renewals WHERE peer = ?", (child.name,)) is not None


def note_offer(site: Site, child: Peer, credential_hash: str) -> None:
    sql = "UPDATE OR IGNORE renewals SET credential_hash = ? WHERE peer = ?"
    _database(site).execute(sql, (credential_hash, child.name))


def offered(site: Site, child: Peer) -> str:
    row = _database(site).one("SELECT credential_hash FROM renewals WHERE peer = ?", (child.name,))
    return str((row and row[0]) or "")


def forget(site: Site, name: str) -> None:
    _database(site).execute("DELETE FROM renewals WHERE peer = ?", (name,))


def with_new_credential(site: Site, credential: str) -> Peer | None:
    """The first use of a credential that a child offered is what ends its old one."""
    database = _database(site)
    row = database.one("SELECT peer FROM renewals WHERE credential_hash = ?", (peers.hashed(credential),))
    if row:
        with database.write():
            forget(site, row[0])
            peers.save(site, peers.named(site, row[0]), credential)
    return peers.with_credential(site, credential)


def _children(site: Site) -> list[Peer]:
    """Stock clients say no hello, so they take no part."""
    return [
        p
        for p in peers.all_peers(site)
        if p.side == "child" and not p.revoked and p.role != peers.STOCK_CLIENT
    ]


def _database(site: Site) -> Database:
    site.private.ensure("rotation", _MIGRATIONS)
    return site.private
