"""A link that delays, queues and loses IP packets, so that the kernel's own TCP has to deal with it.

It needs root, and exists only in a network namespace of its own. Both ends run in that namespace: a program
that dials `DIALLED` reaches whatever listens on `LISTEN`, across the link.
"""

import contextlib
import ctypes
import fcntl
import json
import os
import random
import select
import socket
import struct
import subprocess
import sys
import threading
import time
from collections import deque
from types import SimpleNamespace

from tests.support import needs

# Each pair has the same sum, so that putting one in place of the other leaves all checksums right.
_CALLER, DIALLED = "10.201.0.1", "10.201.0.4"
_SEEN_AS, LISTEN = "10.201.0.3", "10.201.0.2"
_DEVICE = "lossy0"
_NEW_NETWORK = 0x40000000
_SET_INTERFACE, _BARE_PACKETS = 0x400454CA, 0x1001
_PROBE_SECONDS = 0.1


@contextlib.contextmanager
def _private_network():
    """Moves this thread, and the threads and processes that it starts, into a new network namespace."""
    libc = ctypes.CDLL(None, use_errno=True)
    with open("/proc/thread-self/ns/net") as home:
        if not os.path.exists("/dev/net/tun") or libc.unshare(_NEW_NETWORK):
            needs.missing("a link of packets needs root, network namespaces and /dev/net/tun")
        try:
            yield
        finally:
            assert libc.setns(home.fileno(), _NEW_NETWORK) == 0


class PacketLink:
    """A context manager. Start nodes and peers inside it, from the same thread.

    `rate` is bytes a second each way, `loss` the share of packets lost each way, and `queue` the seconds
    that the line buffers. `control` is the host's congestion control; "lock cubic" permits no other.
    """

    def __init__(self, *, rate, rtt, loss=0.0, queue=1.0, control="cubic", seed=0):
        self.rtt = rtt
        self._line = {"rate": rate, "rtt": rtt, "loss": loss, "queue": queue, "seed": seed}
        self._control = control
        self._stack = contextlib.ExitStack()
        self._counted = 0

    def __enter__(self):
        program = needs.program("ip", "iproute2")
        with contextlib.ExitStack() as stack:
            stack.enter_context(_private_network())
            device = stack.enter_context(open("/dev/net/tun", "r+b", buffering=0))
            fcntl.ioctl(device, _SET_INTERFACE, struct.pack("16sH", _DEVICE.encode(), _BARE_PACKETS))
            commands = ["link set lo up", f"link set {_DEVICE} up txqueuelen 10000"]
            for here, there in ((_CALLER, DIALLED), (LISTEN, _SEEN_AS)):
                commands.append(f"address add {here}/32 dev {_DEVICE}")
                commands.append(f"route add {there}/32 dev {_DEVICE} src {here} congctl {self._control}")
            subprocess.run([program, "-batch", "-"], input="\n".join(commands), text=True, check=True)
            # In a process of its own, so that this one's work does not delay packets.
            relay = [sys.executable, "-m", __name__, str(device.fileno()), json.dumps(self._line)]
            self._relay = stack.enter_context(
                subprocess.Popen(
                    relay,
                    pass_fds=[device.fileno()],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    bufsize=0,
                )
            )
            self.reset_counts()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception):
        self._stack.close()

    def to(self, port):
        """What `join` takes as `via`, for a parent that listens on this port of every address."""
        return SimpleNamespace(address=f"{DIALLED}:{port}")

    @property
    def bytes_total(self):
        """The bytes of all packets that the line took, both ways, with their headers."""
        self._relay.stdin.write(b"?")
        return int(self._relay.stdout.readline()) - self._counted

    def reset_counts(self):
        self._counted += self.bytes_total

    @contextlib.contextmanager
    def other_program(self):
        """Sends small datagrams there and back. Yields a list that gains what each took beyond `rtt`."""
        delays, done = [], threading.Event()
        with socket.socket(type=socket.SOCK_DGRAM) as near, socket.socket(type=socket.SOCK_DGRAM) as far:
            far.bind((LISTEN, 0))
            near.connect((DIALLED, far.getsockname()[1]))

            def probe():
                due = 0.0
                while not done.is_set():
                    if time.monotonic() >= due:
                        near.send(struct.pack("d", time.monotonic()))
                        due = time.monotonic() + _PROBE_SECONDS
                    ready = select.select([near, far], [], [], max(0, due - time.monotonic()))[0]
                    if far in ready:
                        far.sendto(*far.recvfrom(8))
                    if near in ready:
                        delays.append(time.monotonic() - struct.unpack("d", near.recv(8))[0] - self.rtt)

            thread = threading.Thread(target=probe)
            thread.start()
            try:
                yield delays
            finally:
                done.set()
                thread.join()


class _Direction:
    def __init__(self, source, target, rate, rtt, loss, queue, seed):
        self.under_way, self.carried = deque(), 0
        self._addresses = socket.inet_aton(source) + socket.inet_aton(target)
        self._rate, self._delay, self._loss, self._queue = rate, rtt / 2, loss, queue
        self._random = random.Random(f"{seed} {source}")
        self._free_at = 0.0

    def take(self, packet):
        now = time.monotonic()
        if self._free_at > now + self._queue:
            return
        self._free_at = max(self._free_at, now) + len(packet) / self._rate
        self.carried += len(packet)
        if self._random.random() >= self._loss:
            self.under_way.append((self._free_at + self._delay, packet[:12] + self._addresses + packet[20:]))


def _relay(device, line):
    """Carries packets until its input ends. It answers each byte of input with the bytes carried."""
    with contextlib.suppress(OSError):
        os.nice(-15)  # a real line does not wait for the CPU
    directions = {
        socket.inet_aton(DIALLED): _Direction(_SEEN_AS, LISTEN, **line),
        socket.inet_aton(_SEEN_AS): _Direction(DIALLED, _CALLER, **line),
    }
    while True:
        due = [each.under_way[0][0] for each in directions.values() if each.under_way]
        ready = select.select([0, device], [], [], max(0, min(due) - time.monotonic()) if due else None)[0]
        if 0 in ready:
            if not os.read(0, 1):
                return
            print(sum(each.carried for each in directions.values()), flush=True)
        if device in ready:
            packet = os.read(device, 1 << 16)
            if packet[0] >> 4 == 4 and packet[16:20] in directions:
                directions[packet[16:20]].take(packet)
        for each in directions.values():
            while each.under_way and each.under_way[0][0] <= time.monotonic():
                os.write(device, each.under_way.popleft()[1])


if __name__ == "__main__":
    _relay(int(sys.argv[1]), json.loads(sys.argv[2]))
