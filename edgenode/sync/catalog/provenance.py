"""Records the documents that a child carried here for a node whose signature could not be checked."""

from collections.abc import Sequence

from edgenode.archive.local_node import LocalNode
from edgenode.model.documents import Document, origin_of
from edgenode.storage.sqlite import Database

_MIGRATIONS = (
    "CREATE TABLE relayed (study TEXT, id TEXT, peer TEXT NOT NULL, PRIMARY KEY (study, id)) WITHOUT ROWID;",
)


def record(local: LocalNode, peer: str, documents: Sequence[Document]) -> None:
    if documents:
        with _table(local).write() as db:
            db.executemany(
                "REPLACE INTO relayed VALUES (?, ?, ?)", [(d.study, d.id, peer) for d in documents]
            )


def relayed(local: LocalNode, study: str) -> list[tuple[str, str]]:
    """Each pair of a writer and the peer that relayed its documents of a study."""
    rows = _table(local).rows("SELECT id, peer FROM relayed WHERE study = ?", (study,))
    return sorted(
        {(origin_of(id_), peer) for id_, peer in rows if local.archive.index.documents.revision(id_)}
    )


def _table(local: LocalNode) -> Database:
    local.private.ensure("relayed", _MIGRATIONS)
    return local.private
