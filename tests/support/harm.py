"""Damages what a node stores, as a failing disk would, on either back end."""

import io
import sqlite3
from contextlib import closing

from edgenode.archive import ingest
from tests.support import samples


def fill(archive, datasets):
    """Stores instances without a running node; returns their digests, in order."""
    digests = []
    for dataset in datasets:
        stream, syntax = io.BytesIO(samples.dataset_bytes(dataset)), dataset.file_meta.TransferSyntaxUID
        digests.append(ingest.store(archive, stream, str(syntax), ingest.Source("import")).digest)
    archive.try_catch_up_index()
    return digests


def flip_object(archive, digest, where=0.5, forms=None):
    """Flips a bit in each stored form of the object. Returns whether there was any."""
    with archive.removal_lock(removing=True):
        forms = forms or archive.blobs.forms([digest]).get(digest, ())
        for form in forms:
            with archive.blobs.open_form(digest, form) as stream:
                data = bytearray(stream.read())
            data[int(where * len(data))] ^= 4
            with archive.scratch() as path:
                path.write_bytes(data)
                archive.blobs.put({digest: path}, form)
    return bool(forms)


def flip_document(folder, id_):
    """Flips a bit inside a document of the embedded catalog."""
    with closing(sqlite3.connect(folder / "catalog.sqlite", timeout=60)) as db, db:
        for (body,) in db.execute("SELECT body FROM documents WHERE id = ?", (id_,)).fetchall():
            db.execute("UPDATE documents SET body = ? WHERE id = ?", (body[:-1] + bytes([body[-1] ^ 4]), id_))


def wreck_page(path, table=None):
    """Overwrites the root page of a table or index in a SQLite file, or else the file's first page."""
    with closing(sqlite3.connect(path, timeout=60)) as db:
        db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        (size,) = db.execute("PRAGMA page_size").fetchone()
        (page,) = db.execute("SELECT rootpage FROM sqlite_master WHERE name = ?", (table,)).fetchone() or (1,)
    with path.open("r+b") as file:
        file.seek((page - 1) * size)
        file.write(b"\xa5" * size)


def evict(archive, pairs):
    """Evicts these (study, digest) pairs, whether or not another node has them."""
    with archive.removal_lock(removing=True):
        archive.write_receipts(pairs, "evicted")
        archive.blobs.delete([digest for _, digest in pairs])
