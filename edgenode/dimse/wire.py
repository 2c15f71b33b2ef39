"""Reads and writes DIMSE messages directly on the socket (PS3.8 9.3.5 and annex E).

A thread blocks on the socket, and a data set passes through one fixed buffer.
"""

import logging
import select
import socket
import ssl
import struct
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from edgenode.dimse import commands
from edgenode.dimse.commands import Command
from edgenode.model.errors import Unavailable
from edgenode.model.message import message_of
from edgenode.runtime.device_log import Call

ASSOCIATE_RQ, ASSOCIATE_AC, ASSOCIATE_RJ, P_DATA, RELEASE_RQ, RELEASE_RP, ABORT = range(1, 8)
MAX_PDU_BYTES = 1 << 20
MAX_COMMAND_BYTES = 1 << 16
_BUFFER_BYTES = 1 << 19
_PDU = struct.Struct(">BxI")
_PDV = struct.Struct(">IBB")
_HEAD = struct.Struct(">BxIIBB")  # of a PDU that has one fragment
_MAX_PIECES = 1024  # IOV_MAX
_IS_COMMAND, _IS_LAST = 1, 2
_QUICK_ACK = getattr(socket, "TCP_QUICKACK", None)

_Piece = bytes | memoryview

log = logging.getLogger(__name__)


class AssociationError(Unavailable):
    """The association cannot go on: the peer left, fell silent or broke the protocol."""


class DimseMessage(NamedTuple):
    """A command set, and the id of the presentation context that it came on."""

    context: int
    command: Command


class Wire:
    """One TCP connection, used by one thread. Any failure of it raises `AssociationError`."""

    def __init__(self, connection: socket.socket, call: Call | None = None) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket = connection
        self.call = call or Call()
        """What the log of devices will keep of this association."""
        self.peer_max_pdu = 0
        self._buffer = memoryview(bytearray(_BUFFER_BYTES))
        self._start = self._end = self._writes = 0
        self._pdu_left = self._fragment_left = 0
        self._data_context: int | None = None  # Set while more fragments of a data set are to come.

    def debug(self, text: str, *values: object) -> None:
        """Logs a line under this association's id. Never pass it a name, or a value from a query."""
        log.debug(f"Association {self.call.id}: {text}", *values)

    def read_pdu(self, seconds: float) -> bytes:
        """Reads a whole negotiation PDU. The time limit covers all of it, however slowly it arrives."""
        deadline = time.monotonic() + seconds
        kind, length = _PDU.unpack(self._exactly(_PDU.size, deadline))
        if not ASSOCIATE_RQ <= kind <= ABORT or length > MAX_PDU_BYTES:
            raise AssociationError(
                "The peer does not speak DICOM here. Check the port, and whether it expects TLS."
            )
        return _PDU.pack(kind, length) + self._exactly(length, deadline)

    def receive(self) -> DimseMessage | None:
        """Reads the next command, or returns None if the peer asks for release. Skips an unread data set."""
        self.skip_data()
        encoded, context, flags = bytearray(), None, 0
        while not flags & _IS_LAST:
            if not self._pdu_left and self._next_pdu(may_release=context is None) == RELEASE_RQ:
                return None
            context, flags, length = self._next_fragment(context, _IS_COMMAND)
            if len(encoded) + length > MAX_COMMAND_BYTES:
                raise AssociationError("A command set is longer than {limit} bytes.", limit=MAX_COMMAND_BYTES)
            encoded += self._exactly(length)
        try:
            command = commands.decode(bytes(encoded))
        except ValueError as error:
            raise AssociationError(message_of(error)) from None
        assert context is not None
        if command["CommandDataSetType"] != commands.NO_DATA_SET:
            self._data_context = context
        return DimseMessage(context, command)

    def data(self) -> Iterator[memoryview]:
        """Yields the rest of the last command's data set. Each piece is valid until the next is asked for."""
        while self._fragment_left or self._data_context is not None:
            if self._fragment_left:
                piece = self._take(self._fragment_left)
                self._fragment_left -= len(piece)
                yield piece
                continue
            if not self._pdu_left:
                self._next_pdu(may_release=False)
            _, flags, self._fragment_left = self._next_fragment(self._data_context, 0)
            if flags & _IS_LAST:
                self._data_context = None

    def skip_data(self) -> None:
        for _ in self.data():
            pass

    def has_input(self, seconds: float = 0) -> bool:
        if self._start < self._end or (isinstance(self.socket, ssl.SSLSocket) and self.socket.pending()):
            return True
        poller = select.poll()
        poller.register(self.socket, select.POLLIN)
        return bool(poller.poll(seconds * 1000))

    def send(self, context: int, command: Command, data: Iterable[bytes] | None = None) -> None:
        """Sends a message. An error from `data` passes through only if no part of it has left yet."""
        command = {**command, "CommandDataSetType": commands.NO_DATA_SET if data is None else 1}
        out: list[_Piece] = []
        self._frame(out, context, _IS_COMMAND, [commands.encode(command)])
        writes = self._writes
        try:
            if data is not None:
                self._frame(out, context, 0, data)
        except Exception as error:
            if self._writes == writes:
                raise
            raise AssociationError(message_of(error)) from error
        self.write(*out)

    def send_each(self, context: int, command: Command, data_sets: Iterable[bytes], *, packed: bool) -> None:
        """Sends one command with each of some small data sets, in one system call.

        With `packed`, a command and its data set share a PDU where they fit.
        """
        encoded = commands.encode({**command, "CommandDataSetType": 1})
        first = _PDV.pack(len(encoded) + 2, context, _IS_COMMAND | _IS_LAST) + encoded
        limit = self._fragment_bytes - len(first) if packed else -1
        alone: list[_Piece] = []
        self._frame(alone, context, _IS_COMMAND, [encoded])
        out: list[_Piece] = []
        for data in data_sets:
            if (size := len(data)) <= limit:
                head = _PDU.pack(P_DATA, len(first) + _PDV.size + size)
                out += head, first, _PDV.pack(size + 2, context, _IS_LAST), data
            else:
                out += alone
                self._frame(out, context, 0, [data])
        self.write(b"".join(out))

    def write(self, *pieces: _Piece) -> None:
        """Sends the pieces, and joins them only if the socket does not take them at once."""
        self._writes += 1
        try:
            can_gather = not isinstance(self.socket, ssl.SSLSocket) and len(pieces) <= _MAX_PIECES
            sent = self.socket.sendmsg(pieces) if can_gather else 0
            if sent < sum(map(len, pieces)):
                self.socket.sendall(memoryview(b"".join(pieces))[sent:])
        except OSError as error:
            raise AssociationError("The connection failed while sending: {error}.", error=error) from None

    def signal(self, kind: int) -> None:
        """Sends a release request, a release response or an abort, if the peer is still there."""
        with suppress(AssociationError):
            self.write(_PDU.pack(kind, 4) + bytes(4))

    @property
    def _fragment_bytes(self) -> int:
        """The largest fragment that the peer takes."""
        return max(2, min(self.peer_max_pdu or MAX_PDU_BYTES, MAX_PDU_BYTES) - _PDV.size & ~1)

    def _frame(self, out: list[_Piece], context: int, flags: int, chunks: Iterable[bytes]) -> None:
        def add(fragment: memoryview, flags: int) -> None:
            size = len(fragment)
            out.extend((_HEAD.pack(P_DATA, size + _PDV.size, size + 2, context, flags), fragment))

        limit, rest, waiting = self._fragment_bytes, memoryview(b""), 0
        for chunk in chunks:
            if waiting >= _BUFFER_BYTES:
                self.write(*out)
                out.clear()
                waiting = 0
            rest = memoryview(bytes(rest) + chunk if rest else chunk)
            while len(rest) > limit:
                add(rest[:limit], flags)
                rest, waiting = rest[limit:], waiting + limit
        add(rest, flags | _IS_LAST)

    def _next_pdu(self, *, may_release: bool) -> int:
        kind, length = _PDU.unpack(self._exactly(_PDU.size))
        if kind == P_DATA:
            self._pdu_left = length
        elif kind == RELEASE_RQ and may_release and length <= MAX_COMMAND_BYTES:
            self._exactly(length)
        elif kind == ABORT:
            raise AssociationError("The peer aborted.")
        else:
            raise AssociationError("A PDU of type {kind} came out of turn.", kind=kind)
        return int(kind)

    def _next_fragment(self, context: int | None, is_command: int) -> tuple[int, int, int]:
        if self._pdu_left < _PDV.size:
            raise AssociationError("A PDU is too short for the fragment that it starts.")
        length, found, flags = _PDV.unpack(self._exactly(_PDV.size))
        self._pdu_left -= length + 4
        if length < 2 or self._pdu_left < 0:
            raise AssociationError("A fragment does not fit its PDU.")
        if flags & _IS_COMMAND != is_command or context not in (None, found):
            raise AssociationError("A fragment belongs to another message.")
        return found, flags, length - 2

    def _exactly(self, length: int, deadline: float | None = None) -> bytes:
        if self._end - self._start >= length > 0:
            return bytes(self._take(length))
        data = bytearray()
        while len(data) < length:
            if deadline is not None and not self.has_input(max(0, deadline - time.monotonic())):
                raise AssociationError("The peer did not finish negotiating in time.")
            data += self._take(length - len(data))
        return bytes(data)

    def _take(self, most: int) -> memoryview:
        if self._start == self._end:
            try:
                # A peer that leaves Nagle's algorithm on waits for our ACK before it sends a message's
                # second part. Linux would delay that ACK by 40 ms, and forgets this option after use.
                if _QUICK_ACK is not None:
                    self.socket.setsockopt(socket.IPPROTO_TCP, _QUICK_ACK, 1)
                self._start, self._end = 0, self.socket.recv_into(self._buffer)
            except TimeoutError:
                raise AssociationError("The peer was silent for too long.") from None
            except OSError as error:
                raise AssociationError(
                    "The connection failed while receiving: {error}.", error=error
                ) from None
            if not self._end:
                raise AssociationError("The peer closed the connection.")
        piece = self._buffer[self._start : min(self._end, self._start + most)]
        self._start += len(piece)
        return piece
