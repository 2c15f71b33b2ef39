"""Takes documents and bytes off this node: for a study withdrawn from it, or one erased everywhere."""

from collections.abc import Callable, Collection, Sequence

from edgenode.archive.archive import Archive
from edgenode.model.documents import Document
from edgenode.model.kinds import is_understood
from edgenode.model.study import WHOLE_STUDY, fold_edits


def remove(archive: Archive, study: str, choose: Callable[[list[Document]], Sequence[Document]]) -> None:
    """Removes a study, apart from the documents that `choose` returns.

    The index goes last, so that after a crash it still shows that there is work to do.
    """
    with archive.removal_lock(removing=True):
        archive.index.catch_up()
        documents = archive.documents(study)
        kept = choose(documents)
        staying = {reference.digest for document in kept for reference in document.objects}
        named = archive.index.db.rows(
            "SELECT digest FROM objects o JOIN studies s ON s.id = o.study WHERE key = ?", (study,)
        )
        release_blobs(archive, study, {row[0] for row in named} - staying)
        archive.catalog.erase(sorted({document.id for document in documents} - {d.id for d in kept}))
        archive.index.replace_study(study, kept)
    archive.index.db.compact()


def release_blobs(archive: Archive, study: str, digests: Collection[str]) -> None:
    """Deletes a study's bytes, unless another study holds the same. Call it under the removing guard."""
    sql = "SELECT 1 FROM objects o JOIN studies s ON s.id = o.study WHERE digest = ? AND key != ? AND o.held"
    with archive.index.db.read() as db:
        unshared = [digest for digest in digests if not db.execute(sql, (digest, study)).fetchone()]
    archive.blobs.delete(unshared)


def sweep(archive: Archive) -> None:
    """Carries out the erasures that retractions ask for."""
    for row in archive.index.db.rows("SELECT key FROM studies WHERE unswept"):
        remove(archive, row[0], lambda documents: unerased(documents, documents))


def unerased(documents: Sequence[Document], retractions: Sequence[Document]) -> list[Document]:
    """Those of one study's documents that no erasure among `retractions` covers."""
    limits = fold_edits(d for d in retractions if d.kind == "retraction" and is_understood(d)).erased_below

    def is_erased(document: Document) -> bool:
        targets = [WHOLE_STUDY, *(reference.digest for reference in document.objects)]
        return document.kind != "retraction" and any(document.clock < limits.get(t, 0) for t in targets)

    return [document for document in documents if not is_erased(document)]
