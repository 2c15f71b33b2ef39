"""Deletes documents and bytes from this node, for a study that was withdrawn from it or erased."""

from collections.abc import Callable, Collection, Sequence
from functools import partial

from edgenode.archive import legal_holds
from edgenode.archive.archive import Archive
from edgenode.model.documents import Document
from edgenode.model.errors import BadDocument
from edgenode.model.kinds import check_fields, is_understood
from edgenode.model.retraction import fold_retractions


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
        remove(archive, study, partial(_after_keeping, archive, study))


def _after_keeping(archive: Archive, study: str, documents: list[Document]) -> list[Document]:
    """As `unerased`.

    If the erasure's author had not heard of a legal hold, the files are kept aside first.
    """
    staying = unerased(documents)
    if legal_holds.standing(documents):
        ids = {document.id for document in staying}
        legal_holds.keep_files(archive, study, [one for one in documents if one.id not in ids])
    return staying


def unerased(documents: Sequence[Document]) -> list[Document]:
    """Those of one study's documents that none of its erasures covers."""
    _, erased = fold_retractions(d for d in documents if d.kind == "retraction" and _is_sound(d))
    return [document for document in documents if not erased.covers_document(document)]


def _is_sound(document: Document) -> bool:
    try:
        check_fields(document)
    except BadDocument:
        return False
    return is_understood(document)
