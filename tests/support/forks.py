"""Starts `edgenode` commands by forking a process that has imported the package already.

Importing is nearly all that a new process costs. Without it, each test can afford nodes of its own.
"""

import atexit
import contextlib
import functools
import gc
import importlib
import json
import os
import pkgutil
import select
import signal
import socket
import struct
import subprocess
import sys
import tempfile
import time
from pathlib import Path

_NUMBER = struct.Struct("i")
_MAX_REQUEST_BYTES = 1 << 20


class Process:
    """The part of `subprocess.Popen` that tests use. `files` are its standard input, output and error."""

    def __init__(self, arguments, environment, files):
        self.args, self.returncode = arguments, None
        self._status, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        request = json.dumps([arguments, environment, os.getcwd()]).encode()
        with theirs:
            socket.send_fds(_server(), [request], [file.fileno() for file in (*files, theirs)])
        self.pid = self._read_number()

    def poll(self, seconds=0):
        poller = select.poll()
        if self.returncode is None:
            poller.register(self._status, select.POLLIN)
            if poller.poll(None if seconds is None else seconds * 1000):
                self.returncode = self._read_number()
        return self.returncode

    def wait(self, timeout=None):
        if self.poll(timeout) is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def __del__(self):
        self._status.close()

    def _read_number(self):
        """The server sends the process id, and later the exit code, which is left there for other threads."""
        flags = socket.MSG_PEEK if hasattr(self, "pid") else 0
        return _NUMBER.unpack(self._status.recv(_NUMBER.size, flags))[0]


def run(arguments, *, env, input, timeout):
    """Like `subprocess.run`, with the output captured as text."""
    new_file = functools.partial(tempfile.TemporaryFile, "w+")
    with new_file() as stdin, new_file() as stdout, new_file() as stderr:
        stdin.write(input)
        stdin.seek(0)
        process = Process(arguments, env, (stdin, stdout, stderr))
        try:
            process.wait(timeout)
        finally:
            process.kill()
        stdout.seek(0)
        stderr.seek(0)
        return subprocess.CompletedProcess(arguments, process.returncode, stdout.read(), stderr.read())


@functools.cache
def _server():
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    root = str(Path(__file__).parents[2])
    with theirs:
        server = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            env=os.environ | {"PYTHONPATH": root, "OPENBLAS_NUM_THREADS": "1"},
            stdin=theirs,
            stdout=subprocess.DEVNULL,
        )
    atexit.register(server.wait)
    atexit.register(ours.close)
    return ours


def _import_everything():
    import edgenode

    for module in pkgutil.walk_packages(edgenode.__path__, "edgenode."):
        importlib.import_module(module.name)
    gc.freeze()


def _serve():
    """Returns only in a forked process, which is then set up to run its command."""
    requests, statuses = socket.socket(fileno=os.dup(0)), {}

    def report_exits():
        for pid in list(statuses):
            ended, status = os.waitpid(pid, os.WNOHANG)
            if ended:
                with statuses.pop(pid) as channel:
                    _send_number(channel, os.waitstatus_to_exitcode(status))

    wakeup, written = socket.socketpair()
    written.setblocking(False)
    signal.set_wakeup_fd(written.fileno())
    signal.signal(signal.SIGCHLD, lambda *_: None)
    while True:
        if wakeup in select.select([requests, wakeup], [], [])[0]:
            wakeup.recv(1024)
            report_exits()
            continue
        request, descriptors, _, _ = socket.recv_fds(requests, _MAX_REQUEST_BYTES, 4)
        if not request:
            os._exit(0)
        channel = socket.socket(fileno=descriptors.pop())
        if not (pid := os.fork()):
            signal.set_wakeup_fd(-1)
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            for each in (requests, wakeup, written, channel, *statuses.values()):
                each.close()
            return _set_up(*json.loads(request), descriptors)
        statuses[pid] = channel
        _send_number(channel, pid)
        for descriptor in descriptors:
            os.close(descriptor)


def _send_number(channel, number):
    with contextlib.suppress(OSError):  # the test has dropped the process
        channel.send(_NUMBER.pack(number))


def _set_up(arguments, environment, folder, descriptors):
    for number, descriptor in enumerate(descriptors):
        os.dup2(descriptor, number)
        os.close(descriptor)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    time.tzset()
    sys.argv = ["edgenode", *arguments]


if __name__ == "__main__":
    _import_everything()
    _serve()
    importlib.import_module("edgenode.cli").main()
