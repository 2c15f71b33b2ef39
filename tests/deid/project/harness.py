"""Stopped nodes with research projects, and their copies."""

import io

import pydicom

from edgenode.archive import ingest
from edgenode.archive.local_node import LocalNode
from edgenode.clinical.common import Actor
from edgenode.deid.project import copier, export, ledger
from tests.support import samples

ADMIN = Actor("admin", "cli")


def new_local_node(folder, name="clinic", role="clinic"):
    return LocalNode.create(folder / name, {"node": {"name": name, "role": role}})


def store(local, datasets):
    """Returns the key of the last one's study."""
    for dataset in datasets:
        data = io.BytesIO(samples.dataset_bytes(dataset))
        stored = ingest.store(
            local.archive, data, dataset.file_meta.TransferSyntaxUID, ingest.Source("import")
        )
    return stored.study


def stored_copies(local, name="lung"):
    selection = export.select(local, name, by=ADMIN)
    files = (b"".join(export.file_pieces(selection, entry)) for entry in selection.entries)
    found = [pydicom.dcmread(io.BytesIO(file)) for file in files]
    # What is withdrawn is off the disk too.
    assert len(list(local.archive_for(name).stores.objects.names())) == len(found)
    return found


def copies(local, name="lung"):
    copier.update(local, name)
    return stored_copies(local, name)


def tally(local, name="lung"):
    counts = ledger.counts(local, name)
    return counts.released, counts.withheld, counts.pending, counts.refused
