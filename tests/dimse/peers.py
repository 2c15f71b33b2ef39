"""pynetdicom as the device at the other end."""

import socket
from contextlib import contextmanager

from pydicom import Dataset
from pydicom.uid import ExplicitVRLittleEndian, ImplicitVRLittleEndian
from pynetdicom import AE, evt

from edgenode.archive.local_node import LocalNode
from edgenode.runtime import devices
from tests.support.ports import free_port

PLAIN = [ExplicitVRLittleEndian, ImplicitVRLittleEndian]
NO_DELAY = (
    evt.EVT_CONN_OPEN,
    lambda event: event.assoc.dul.socket.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1),
)


def register(node, aet, port=None, host="127.0.0.1", **options):
    """As `edgenode device add`, without the cost of a process. Returns the port."""
    port = port or free_port()
    with LocalNode(node.folder) as local:
        devices.add(local.private, devices.Device(aet, host, port, **options))
        local.wakeup.notify()
    return port


def data_set(**attributes):
    result = Dataset()
    result.update(attributes)
    return result


@contextmanager
def calling(node, *sop_classes, aet="VIEWER", syntaxes=PLAIN, handlers=(), port=None, **options):
    ae = AE(aet)
    ae.acse_timeout = ae.dimse_timeout = ae.network_timeout = 60
    for sop_class in sop_classes:
        ae.add_requested_context(sop_class, syntaxes)
    handlers = [NO_DELAY, *handlers]
    association = ae.associate("127.0.0.1", port or node.dicom_port, evt_handlers=handlers, **options)
    try:
        yield association
    finally:
        association.release()


@contextmanager
def listening(port, contexts, handlers, ssl_context=None, **roles):
    ae = AE()
    for sop_class, syntaxes in contexts.items():
        ae.add_supported_context(sop_class, syntaxes, **roles)
    address, handlers = ("127.0.0.1", port), [NO_DELAY, *handlers]
    ae.start_server(address, block=False, evt_handlers=handlers, ssl_context=ssl_context)
    try:
        yield
    finally:
        ae.shutdown()


class Inbox:
    """A C-STORE handler. `answer` gives the status for an event."""

    def __init__(self, answer=lambda event: 0):
        self.events, self.answer = [], answer
        self.handlers = [(evt.EVT_C_STORE, self._take)]

    @property
    def data(self):
        return sorted(event.request.DataSet.getvalue() for event in self.events)

    @property
    def uids(self):
        return sorted(event.request.AffectedSOPInstanceUID for event in self.events)

    def _take(self, event):
        status = self.answer(event)
        if status in (0, 0xB000):
            self.events.append(event)
        return status
