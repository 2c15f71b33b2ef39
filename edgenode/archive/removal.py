"""Deletes documents and bytes from this node, for a study that was withdrawn from it or erased."""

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
        release_blobs(archive, study, {one.digest for one in archive.index.objects.of_study(study)} - staying)
        archive.catalog.erase(sorted({document.id for document in documents} - {d.id for d in kept}))
        archive.index.replace_study(study, kept)
    archive.index.compact()


def release_blobs(archive: Archive, study: str, digests: Collection[str]) -> None:
    """Deletes a study's bytes, unless another study holds the same. Hold the removal lock exclusively."""
    shared = {
        one.digest for one in archive.index.objects.with_digests(digests) if one.held and one.study != study
    }
    archive.blobs.delete([digest for digest in digests if digest not in shared])


def sweep(archive: Archive) -> None:
    """Carries out the erasures that retractions ask for."""
    for study in archive.index.studies.keys_to_sweep():
        remove(archive, study, lambda documents: unerased(documents, documents))


def unerased(documents: Sequence[Document], retractions: Sequence[Document]) -> list[Document]:
    """Those of one study's documents that no erasure among `retractions` covers."""
    limits = fold_edits(d for d in retractions if d.kind == "retraction" and is_understood(d)).erased_below

    def is_erased(document: Document) -> bool:
        targets = [WHOLE_STUDY, *(reference.digest for reference in document.objects)]
        return document.kind != "retraction" and any(document.clock < limits.get(t, 0) for t in targets)

    return [document for document in documents if not is_erased(document)]
