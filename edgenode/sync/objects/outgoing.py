"""One object on its way to a peer: whether the peer may have it, in which form, and its records."""

import hashlib
import io
from contextlib import suppress
from typing import BinaryIO

from edgenode.archive.archive import Archive
from edgenode.archive.blobs import Form
from edgenode.archive.local_node import LocalNode
from edgenode.dicom.packing.container import recode_head
from edgenode.index.queries.objects import ObjectRow
from edgenode.model.documents import site_of
from edgenode.model.errors import Corrupt, NewerFormat, NotFound
from edgenode.model.message import message
from edgenode.runtime import audit
from edgenode.sync.objects.frames import MAX_RECORD_BYTES, PACKED, RAW, FrameWriter, Head, Wanted
from edgenode.sync.objects.throughput import ThroughputEstimator
from edgenode.sync.trust import peers
from edgenode.sync.trust.peers import Peer

# The same words whether the object is unknown, elsewhere or forbidden, so that asking reveals nothing.
_NOT_HERE = message("The sender does not have it for this link.")
_RAW_OPENING_BYTES = 32 << 10
# A compressed record counts only if all of it arrives.
_FIRST_PIECE_BYTES = 4 << 10


def may_send(local: LocalNode, peer: Peer, study: str, digest: str) -> bool:
    return sendable(local, peer, study, digest) is not None


def sendable(local: LocalNode, peer: Peer, study: str, digest: str) -> ObjectRow | None:
    """The object, if it is here and the peer may have it."""
    index = local.archive_for(peer.scope.project).index
    row = index.objects.get(study, digest)
    if not (
        row and row.held and row.author and not row.is_erased and index.feeds.has_study(peer.name, study)
    ):
        return None
    if peer.side == "child" or len(index.feeds.offering(study)) < 2:
        return row
    # A parent must not get what another parent gave us, just by naming the study.
    return row if {row.author, site_of(study)} & peers.own_sites(local, peer.scope.project) else None


class Outgoing:
    """One object being sent. Its methods block. The bytes are `_prefix`, then what is left of `_stream`."""

    def __init__(self, local: LocalNode, peer: Peer, want: Wanted) -> None:
        self.want = want
        self._local = local
        self._peer = peer
        self._stream: BinaryIO = io.BytesIO()
        self._prefix = b""
        self._head: Head | None = None
        self._offset = 0

    @property
    def is_done(self) -> bool:
        return self._head is not None and self._offset == self._head.size

    def rest(self) -> tuple[str, int]:
        """The form and offset at which it would go on."""
        return (self._head.form, self._offset) if self._head else (self.want.form, self.want.offset)

    def next_records(self, writer: FrameWriter, throughput: ThroughputEstimator) -> bytes:
        row = sendable(self._local, self._peer, *self.want.key)
        try:
            if row is None:
                raise NotFound(_NOT_HERE)
            if not self._head:
                return self._begin(writer, throughput, row.size)
            return self._piece(writer, throughput, throughput.piece_bytes)
        except (NotFound, Corrupt, NewerFormat, OSError):
            self._head, self._offset = Head(*self.want.key, missing=str(_NOT_HERE)), 0
            return writer.head(self._head)

    def close(self) -> None:
        self._stream.close()

    def _begin(self, writer: FrameWriter, throughput: ThroughputEstimator, size: int) -> bytes:
        want = self.want
        form = self._open(self._local.archive_for(self._peer.scope.project), throughput, size)
        start = self._stream.tell()
        length = len(self._prefix) + self._stream.seek(0, io.SEEK_END) - start
        self._offset = want.offset if form == want.form and want.offset <= length else 0
        self._stream.seek(start + max(0, self._offset - len(self._prefix)))
        self._head = Head(*want.key, form, self._offset, length)
        records = writer.head(self._head)
        if self._peer.side == "child" and not self._peer.scope.project:
            audit.record(
                self._local.private, f"peer:{self._peer.name}", "retrieve", "sync", studies=[want.study]
            )
        # A form that was begun before goes in small records only, so that the worst link makes progress.
        if throughput.level is not None and not want.form and len(self._prefix) <= MAX_RECORD_BYTES:
            return records + writer.opening(
                self._read(len(self._prefix) or _RAW_OPENING_BYTES), throughput.level
            )
        most = _FIRST_PIECE_BYTES if want.form else throughput.piece_bytes
        return records if self.is_done else records + self._piece(writer, throughput, most)

    def _open(self, archive: Archive, throughput: ThroughputEstimator, size: int) -> str:
        blobs, want = archive.blobs, self.want
        if not (want.form or throughput.prefers_packed) and (nearby := blobs.open_local(want.digest)):
            self._stream = nearby
            return RAW
        forms = blobs.forms([want.digest]).get(want.digest, {})
        is_better = throughput.prefers_packed or want.form.startswith(PACKED) or Form.RAW not in forms
        if Form.PACKED in forms and want.form != RAW and is_better:
            with suppress(Corrupt):
                self._stream = blobs.open_form(want.digest, Form.PACKED)
                self._prefix = recode_head(self._stream, size, None)
                return PACKED + hashlib.sha256(self._prefix).hexdigest()[:16]
            self.close()
        # The receiver checks the whole, so a large object is not hashed again here after every cut.
        if want.form == RAW and want.offset and Form.RAW in forms:
            self._stream = blobs.open_form(want.digest, Form.RAW)
        else:
            self._stream = blobs.open(want.digest, keep_raw=False)
        return RAW

    def _piece(self, writer: FrameWriter, throughput: ThroughputEstimator, most: int) -> bytes:
        is_packed = bool(self._prefix) and self._offset >= len(self._prefix)
        return writer.data(self._read(most), None if is_packed else throughput.level)

    def _read(self, most: int) -> bytes:
        data = self._prefix[self._offset : self._offset + most] or self._stream.read(most)
        if not (data or self.is_done):
            raise Corrupt("The object has become shorter.")
        self._offset += len(data)
        return data
