"""What a node remembers of the bundles that it has exchanged with one peer."""

import msgspec

from edgenode.archive.local_node import LocalNode
from edgenode.storage.sqlite import Database

_MIGRATIONS = ("CREATE TABLE trips (peer TEXT PRIMARY KEY, body BLOB NOT NULL);",)


class Trips(msgspec.Struct):
    packed: int = 0
    """The number of our last bundle."""
    seen: int = 0
    """The peer's bundles up to this number are old news: applied already, or overtaken by the link."""
    theirs: list[str] | None = None
    """Sequences of our feed that the peer last said it had reached."""
    joining: bytes = b""
    """Our request to join, until the parent has answered."""
    invitation_hash: str = ""


def load(local: LocalNode, peer: str) -> Trips:
    row = _database(local).one("SELECT body FROM trips WHERE peer = ?", (peer,))
    return msgspec.json.decode(row[0], type=Trips) if row else Trips()


def save(local: LocalNode, peer: str, trips: Trips) -> None:
    _database(local).execute("REPLACE INTO trips VALUES (?, ?)", (peer, msgspec.json.encode(trips)))


def record_seen(local: LocalNode, peer: str, number: int) -> None:
    if number > (trips := load(local, peer)).seen:
        save(local, peer, msgspec.structs.replace(trips, seen=number))


def _database(local: LocalNode) -> Database:
    local.private.ensure("courier", _MIGRATIONS)
    return local.private
