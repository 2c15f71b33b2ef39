"""Sets up the TCP connections of a link, and reads what the kernel knows about them."""

import asyncio
import socket
import struct
from contextlib import suppress
from typing import NamedTuple

_UNSENT_BYTES = 32 << 10
_BBR = b"bbr"
# Linux's numbers. Elsewhere the calls fail, and connections keep the system's behaviour.
_TCP_INFO, _TCP_CONGESTION, _SO_MAX_PACING_RATE = 11, 13, 47
_NO_CAP = 0xFFFFFFFF
# Of `struct tcp_info`: snd_mss, unacked, sacked, lost, retrans, rtt, total_retrans, notsent_bytes, min_rtt
# and delivered.
_INFO = struct.Struct("=16xI4x4I28xI28xI40xII40xI")


class State(NamedTuple):
    """A connection's counters. Times are in seconds."""

    packet_bytes: int
    flying_packets: int
    round_trip: float
    resent_packets: int
    unsent_bytes: int
    least_round_trip: float
    delivered_packets: int


class Connection:
    """The sending side of one connection. Every method is harmless once it has closed."""

    def __init__(self, transport: asyncio.Transport | None) -> None:
        self._transport = transport
        self._socket = transport.get_extra_info("socket") if transport else None

    @property
    def has_bbr(self) -> bool:
        return self._get(socket.IPPROTO_TCP, _TCP_CONGESTION, 16).startswith(_BBR)

    @property
    def is_local(self) -> bool:
        """Whether it ends on this machine, at the peer itself or at a tunnel."""
        address = self._transport.get_extra_info("peername") if self._transport else None
        return address is not None and str(address[0]).removeprefix("::ffff:").startswith(("127.", "::1"))

    def state(self) -> State | None:
        data = self._get(socket.IPPROTO_TCP, _TCP_INFO, _INFO.size)
        if len(data) < _INFO.size:
            return None
        size, unacked, sacked, lost, again, trip, resent, unsent, least, delivered = _INFO.unpack(data)
        return State(
            size, unacked - sacked - lost + again, trip / 1e6, resent, unsent, least / 1e6, delivered
        )

    def limit_rate(self, rate: float | None) -> None:
        """Has the kernel space its packets, to at most `rate` bytes a second."""
        if self._socket:
            with suppress(OSError):
                value = struct.pack("I", int(min(rate or _NO_CAP, _NO_CAP)))
                self._socket.setsockopt(socket.SOL_SOCKET, _SO_MAX_PACING_RATE, value)

    def restart_bbr(self) -> None:
        """Makes BBR forget what it has measured. The window stays as it is."""
        if self._socket and self.has_bbr:
            with suppress(OSError):
                self._socket.setsockopt(socket.IPPROTO_TCP, _TCP_CONGESTION, b"reno")
                _choose_bbr(self._socket)

    def abort(self) -> None:
        if self._transport:
            self._transport.abort()

    def _get(self, level: int, option: int, size: int) -> bytes:
        with suppress(OSError):
            return bytes(self._socket.getsockopt(level, option, size)) if self._socket else b""
        return b""


def tune(transport: asyncio.Transport) -> None:
    """Chooses BBR if the host permits it, and shortens the buffer of asyncio's TLS layer.

    CUBIC, the usual default, slows down for every lost packet. The choice is made on the open connection,
    since a route's setting overrides an earlier one.
    """
    transport.set_write_buffer_limits(_UNSENT_BYTES)
    connection = transport.get_extra_info("socket")
    if connection and not Connection(transport).is_local:  # where BBR's pacing would only cost time
        _choose_bbr(connection)


def is_bbr_permitted() -> bool:
    with socket.socket() as probe:
        return _choose_bbr(probe)


def keep_queue_short(connection: socket.socket) -> None:
    """Limits unsent bytes in the kernel. Megabytes queued there would hide a stall and delay urgent data."""
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _UNSENT_BYTES)


def _choose_bbr(connection: socket.socket) -> bool:
    try:
        connection.setsockopt(socket.IPPROTO_TCP, _TCP_CONGESTION, _BBR)
    except OSError:
        return False
    return True
