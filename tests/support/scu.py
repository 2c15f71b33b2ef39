"""Sends by C-STORE, as a modality would, with each data set's bytes unchanged."""

import socket
import tempfile
from pathlib import Path

from pydicom import Dataset
from pydicom.filereader import read_file_meta_info
from pynetdicom import AE, _config, evt

from tests.support import samples

CALLING_AET = "MODALITY"


def store(port, sources, *, called="ANY-SCP", calling=CALLING_AET, timeout=60):
    """Sends Datasets or files on one association. Returns each one's status; None where none came."""
    _config.STORE_SEND_CHUNKED_DATASET = True
    with tempfile.TemporaryDirectory() as scratch:
        paths = [samples.write([s], scratch)[0] if isinstance(s, Dataset) else Path(s) for s in sources]
        ae = AE(calling)
        ae.acse_timeout = ae.dimse_timeout = ae.network_timeout = ae.connection_timeout = timeout
        metas = map(read_file_meta_info, paths)
        for sop_class, syntax in {(meta.MediaStorageSOPClassUID, meta.TransferSyntaxUID) for meta in metas}:
            ae.add_requested_context(sop_class, syntax)
        handlers = [(evt.EVT_CONN_OPEN, _no_delay)]
        association = ae.associate("127.0.0.1", port, ae_title=called, evt_handlers=handlers)
        try:
            return [_send(association, path) for path in paths]
        finally:
            association.release()


def _send(association, path):
    try:
        return association.send_c_store(path).get("Status")
    except RuntimeError:  # The association is gone.
        return None


def _no_delay(event):
    event.assoc.dul.socket.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
