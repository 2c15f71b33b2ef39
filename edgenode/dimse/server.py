"""Listens for associations, and gives each a thread that blocks on its socket."""

import logging
import socket
import ssl
import threading
import time
from contextlib import ExitStack, suppress
from typing import Protocol

from edgenode.archive.local_node import LocalNode
from edgenode.dimse import negotiation, services, tls
from edgenode.dimse.associate_pdu import AssociatePdu
from edgenode.dimse.wire import ABORT, AssociationError, Wire
from edgenode.model import sockets
from edgenode.model.message import Message, message, message_of
from edgenode.runtime import device_log
from edgenode.runtime.device_log import Call
from edgenode.settings.dicom import DicomSettings
from edgenode.settings.node import NodeSettings

log = logging.getLogger(__name__)

# Connections that have yet to negotiate. Past this the oldest goes, so that silent ones lock nobody out.
MAX_NEGOTIATING = 64
_STOP_SECONDS = 10
_ACCEPT_RETRY_SECONDS = 0.5


class Provider(Protocol):
    """What a `Server` does with its callers."""

    def rejection_reason(self, request: AssociatePdu, address: str, connection: socket.socket) -> Message:
        """Why this caller is turned away, if it is."""

    def serve_association(self, wire: Wire, request: AssociatePdu, address: str) -> None:
        """Accepts the association, and serves it to its end."""


class Server:
    """Accepts connections on any number of ports, up to `dicom.max_associations` at once."""

    def __init__(self, local: LocalNode, provider: Provider) -> None:
        self._local = local
        self._provider = provider
        self._lock = threading.Lock()
        self._stopping = threading.Event()
        self._listeners: list[socket.socket] = []
        self._threads: dict[socket.socket, threading.Thread] = {}
        self._negotiating: list[socket.socket] = []
        self._associated: set[socket.socket] = set()

    def wait(self, seconds: float) -> None:
        """Waits for the open associations to end."""
        deadline = time.monotonic() + seconds
        with self._lock:
            threads = list(self._threads.values())
        for thread in threads:
            thread.join(max(0, deadline - time.monotonic()))

    def close(self) -> None:
        """Cuts every association. An instance that was not acknowledged is the sender's to repeat."""
        with self._lock:
            self._stopping.set()
            connections = [*self._listeners, *self._threads]
        for connection in connections:
            _shut_down(connection)
        self.wait(_STOP_SECONDS)
        for listener in self._listeners:
            listener.close()

    def listen(self, port: int, key: str, context: ssl.SSLContext | None) -> None:
        listener = sockets.listener(self._local.config.get(NodeSettings).listen, port, key)
        self._listeners.append(listener)
        threading.Thread(target=self._accept, args=(listener, context), name="dicom", daemon=True).start()

    def _accept(self, listener: socket.socket, context: ssl.SSLContext | None) -> None:
        while not self._stopping.is_set():
            try:
                connection, address = listener.accept()
                if context:
                    connection = context.wrap_socket(connection, True, do_handshake_on_connect=False)
            except OSError:  # The node is stopping, or is out of file descriptors for now.
                self._stopping.wait(_ACCEPT_RETRY_SECONDS)
                continue
            with self._lock:
                if self._stopping.is_set():
                    connection.close()
                    return
                self._negotiating.append(connection)
                if len(self._negotiating) > MAX_NEGOTIATING:
                    _shut_down(self._negotiating.pop(0))
                thread = threading.Thread(target=self._run, args=(connection, address[0]), daemon=True)
                self._threads[connection] = thread
                thread.start()

    def _run(self, connection: socket.socket, address: str) -> None:
        wire, call = None, Call(address=address, tls=isinstance(connection, ssl.SSLSocket))
        try:
            connection.settimeout(negotiation.NEGOTIATION_SECONDS)
            # A monitor that only tests the port is not worth a line in the log.
            if not socket.socket.recv(connection, 1, socket.MSG_PEEK):
                return
            if isinstance(connection, ssl.SSLSocket):
                connection.do_handshake()
            wire = Wire(connection, call)
            self._serve(wire, address)
        except Exception as error:
            if wire:
                wire.signal(ABORT)
                wire.debug("aborted.")
            if not self._stopping.is_set():
                why, unexpected = _described(error), not isinstance(error, AssociationError | OSError)
                log.warning("The association from %s ended. %s", address, why, exc_info=unexpected)
                call.add_problem(why)
        finally:
            connection.close()
            self._finish(connection, call)

    def _finish(self, connection: socket.socket, call: Call) -> None:
        with self._lock:
            self._associated.discard(connection)
            if connection in self._negotiating:
                self._negotiating.remove(connection)
        try:
            if call.aet or call.problems:
                device_log.save(self._local.status_store, call)
        finally:
            with self._lock:
                del self._threads[connection]

    def _serve(self, wire: Wire, address: str) -> None:
        request, settings = negotiation.read_request(wire), self._local.config.get(DicomSettings)
        if why := self._provider.rejection_reason(request, address, wire.socket):
            code = negotiation.UNKNOWN_CALLER
        elif not self._admit(wire.socket, settings.max_associations):
            code = negotiation.TOO_BUSY
            why = message(
                "{aet} was told to try later: dicom.max_associations are open.", aet=request.calling
            )
        else:
            wire.socket.settimeout(settings.idle_seconds)
            return self._provider.serve_association(wire, request, address)
        log.warning("Rejected a call from %s. %s", address, why)
        wire.call.add_problem(why)
        return negotiation.reject(wire, code)

    def _admit(self, connection: socket.socket, limit: int) -> bool:
        with self._lock:
            if len(self._associated) >= limit or connection not in self._negotiating:
                return False
            self._negotiating.remove(connection)
            self._associated.add(connection)
            return True


def serve_node(local: LocalNode) -> Server:
    """Listens on the node's own DICOM ports."""
    server, settings = Server(local, services.NodeServices(local)), local.config.get(DicomSettings)
    with ExitStack() as undo:
        undo.callback(server.close)
        server.listen(settings.port, "dicom.port", None)
        if settings.tls_port:
            server.listen(
                settings.tls_port, "dicom.tls_port", tls.context(local.folder, settings, serving=True)
            )
        undo.pop_all()
    return server


def _described(error: Exception) -> Message:
    if isinstance(error, ssl.SSLError):
        return message("TLS failed: {reason}. Check the port, and both certificates.", reason=error.reason)
    if isinstance(error, AssociationError | OSError):
        return message_of(error)
    return message("An internal error. See the node's log.")


def _shut_down(connection: socket.socket) -> None:
    """Shuts a socket down to wake the thread that blocks on it, and leaves its TLS state to that thread."""
    with suppress(OSError):
        socket.socket.shutdown(connection, socket.SHUT_RDWR)
