"""Another archive, read by C-FIND with C-GET or C-MOVE.

It sets options of pynetdicom and `tempfile` that hold for the whole process, which is one reason why a
verification has a process of its own.
"""

import contextlib
import logging
import os
import secrets
import socket
import ssl
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self, cast

from pydicom import Dataset, config, uid
from pynetdicom import AE, StoragePresentationContexts, _config, build_context, build_role, evt
from pynetdicom.association import Association
from pynetdicom.dimse_primitives import C_STORE
from pynetdicom.presentation import PresentationContext

from edgenode.archive.devices import Device
from edgenode.model.errors import Refused, Unavailable
from edgenode.verify.sides import Listed

TIMEOUT_SECONDS = 120
MAX_MATCHES = 2_000_000
_FIND, _MOVE, _GET = (f"1.2.840.10008.5.1.4.1.2.2.{ending}" for ending in (1, 2, 3))
_PENDING = (0xFF00, 0xFF01)
_NOT_AUTHORISED = 0x0124
# The standard's status for an unknown destination, and Orthanc's.
_CANNOT_REACH_US = (0xA801, 0xC000)
_PDU_BYTES = 1 << 17
_MAX_STORAGE_CONTEXTS = 127
# Uncompressed first, so that an archive that must choose never compresses lossily for our sake.
_SYNTAXES: list[str] = list(
    dict.fromkeys([uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian, *uid.AllTransferSyntaxes])
)

Tls = Callable[[bool], ssl.SSLContext]
"""The node's context for DICOM over TLS, for serving or for calling."""


class Inbox:
    """Takes the instances that were asked for, and no others. A context manager, one for a whole run.

    As the destination of a C-MOVE it has an AE title and a port of its own, so nothing can reach ingest.
    """

    def __init__(self, aet: str, address: tuple[str, int], scratch: Path) -> None:
        self.aet, self.address = aet, address
        self.arrived: dict[str, Path | None] = {}
        self.handlers: list[Any] = [(evt.EVT_C_STORE, self._receive), (evt.EVT_CONN_OPEN, _no_delay)]
        self._folder = self._scratch = scratch
        self._server: Any = None

    def __enter__(self) -> Self:
        # pynetdicom would log identifiers, which name patients.
        logging.getLogger("pynetdicom").propagate = False
        config.settings.reading_validation_mode = config.settings.writing_validation_mode = config.IGNORE
        _config.LOG_HANDLER_LEVEL = "none"
        _config.LOG_REQUEST_IDENTIFIERS = _config.LOG_RESPONSE_IDENTIFIERS = False
        _config.STORE_RECV_CHUNKED_DATASET = True
        tempfile.tempdir = str(self._scratch)
        return self

    def __exit__(self, *_: object) -> None:
        if self._server:
            self._server.ae.shutdown()
        tempfile.tempdir = None

    def expect(self, batch: Sequence[Listed], folder: Path) -> None:
        self._folder, self.arrived = folder, dict.fromkeys(listed.uid for listed in batch)

    def listen(self, classes: list[str], tls: ssl.SSLContext | None) -> None:
        contexts = [build_context(sop_class, _SYNTAXES) for sop_class in classes]
        if not self._server:
            receiver = AE(self.aet)
            receiver.require_called_aet = True
            receiver.maximum_pdu_size = _PDU_BYTES
            try:
                self._server = receiver.start_server(
                    self.address, block=False, ssl_context=tls, contexts=contexts, evt_handlers=self.handlers
                )
            except OSError as error:
                raise Unavailable(
                    f"Cannot listen on port {self.address[1]}: {error.strerror}. Change verify.move_port."
                ) from None
        self._server.contexts, self._server.ssl_context = contexts, tls

    def _receive(self, event: evt.Event) -> int:
        sop_uid = str(cast(C_STORE, event.request).AffectedSOPInstanceUID)
        if sop_uid not in self.arrived:
            event.dataset_path.unlink()
            return _NOT_AUTHORISED
        path = self._folder / secrets.token_hex(12)
        os.replace(event.dataset_path, path)
        self.arrived[sop_uid] = path
        return 0


class DicomArchive:
    """Close it after use. It retrieves by C-GET, or by C-MOVE once `by_move` is set."""

    def __init__(self, device: Device, aet: str, inbox: Inbox, tls: Tls) -> None:
        self.name = device.aet
        self.by_move = False
        self._device, self._inbox = device, inbox
        self._calling_tls = tls(False) if device.tls else None
        self._serving_tls = tls(True) if device.tls else None
        self._ae = AE(aet)
        self._ae.connection_timeout = self._ae.acse_timeout = TIMEOUT_SECONDS / 4
        self._ae.dimse_timeout = self._ae.network_timeout = TIMEOUT_SECONDS
        self._finder: Association | None = None
        self._has_moved = False

    def close(self) -> None:
        if self._finder:
            self._finder.release()
        self._ae.shutdown()

    def offers_get(self) -> bool:
        with self._associated([build_context(_FIND), build_context(_GET)]) as association:
            return any(context.abstract_syntax == _GET for context in association.accepted_contexts)

    def studies(self, query: Mapping[str, str]) -> set[str]:
        matches = self._find("STUDY", {"StudyInstanceUID": "", **query})
        return {study for match in matches if (study := _text(match, "StudyInstanceUID"))}

    def instances(self, study: str) -> list[Listed]:
        listed = []
        keys = {"StudyInstanceUID": study, "SeriesInstanceUID": ""}
        for series in sorted({_text(match, "SeriesInstanceUID") for match in self._find("SERIES", keys)}):
            keys = {"StudyInstanceUID": study, "SeriesInstanceUID": series}
            for match in self._find("IMAGE", {**keys, "SOPInstanceUID": "", "SOPClassUID": ""}):
                listed.append(
                    Listed(study, series, _text(match, "SOPInstanceUID"), _text(match, "SOPClassUID"))
                )
        return listed

    def fetch(self, batch: Sequence[Listed], folder: Path) -> dict[str, Path | str]:
        self._inbox.expect(batch, folder)
        keys = {"StudyInstanceUID": batch[0].study, "SeriesInstanceUID": batch[0].series}
        identifier = _identifier("IMAGE", {**keys, "SOPInstanceUID": "\\".join(self._inbox.arrived)})
        classes = _classes(batch)
        status = self._move(identifier, classes) if self.by_move else self._get(identifier, classes)
        reason = "the connection broke" if status is None else f"it was not sent (status {status:04X})"
        return {sop_uid: path or reason for sop_uid, path in self._inbox.arrived.items()}

    def _find(self, level: str, keys: Mapping[str, str]) -> Iterator[Dataset]:
        if not (self._finder and self._finder.is_established):
            self._finder = self._associate([build_context(_FIND)])
        responses = self._finder.send_c_find(_identifier(level, keys), _FIND)
        for count, (response, match) in enumerate(responses):
            status = response.get("Status")
            if status in _PENDING and match is not None and count < MAX_MATCHES:
                yield match
            elif status != 0:
                self._finder.abort()
                how = "broke off a query" if status is None else f"cut a query short with status {status:04X}"
                raise Unavailable(
                    f"{self.name} {how}. Check that it lets {self._ae.ae_title} query, "
                    "and narrow the query if it limits the number of matches."
                )

    def _get(self, identifier: Dataset, classes: list[str]) -> int | None:
        # With a context for each syntax, the archive can send an instance just as it stores it.
        separate = len(classes) * len(_SYNTAXES) <= _MAX_STORAGE_CONTEXTS
        offers = [[syntax] for syntax in _SYNTAXES] if separate else [_SYNTAXES]
        contexts = [build_context(_GET), *(build_context(c, offer) for c in classes for offer in offers)]
        roles = [build_role(sop_class, scp_role=True) for sop_class in classes]
        with self._associated(contexts, roles) as association:
            self._require(association, _GET, "C-GET", "move")
            return _last_status(association.send_c_get(identifier, _GET))

    def _move(self, identifier: Dataset, classes: list[str]) -> int | None:
        inbox = self._inbox
        inbox.listen(classes, self._serving_tls)
        with self._associated([build_context(_MOVE)]) as association:
            self._require(association, _MOVE, "C-MOVE", "get")
            status = _last_status(association.send_c_move(identifier, inbox.aet, _MOVE))
        self._has_moved |= any(inbox.arrived.values())
        if status in _CANNOT_REACH_US and not self._has_moved:
            raise Refused(
                f"{self.name} moved nothing (status {status:04X}). Register {inbox.aet}, "
                f"port {inbox.address[1]} of this machine, there as a destination."
            )
        return status

    @contextlib.contextmanager
    def _associated(
        self, contexts: list[PresentationContext], roles: Sequence[Any] = ()
    ) -> Iterator[Association]:
        association = self._associate(contexts, roles)
        try:
            yield association
        finally:
            association.release()

    def _associate(self, contexts: list[PresentationContext], roles: Sequence[Any] = ()) -> Association:
        device = self._device
        with contextlib.suppress(OSError):
            association = self._ae.associate(
                device.host,
                device.port,
                contexts,
                device.aet,
                max_pdu=_PDU_BYTES,
                ext_neg=list(roles),
                tls_args=(self._calling_tls, device.host) if self._calling_tls else None,
                evt_handlers=self._inbox.handlers,
            )
            if association.is_established:
                return association
        raise Unavailable(
            f"{device.aet} at {device.address} does not accept the association. Check that it runs, that it "
            f"knows {self._ae.ae_title}, and that it offers Study Root query and retrieve."
        )

    def _require(self, association: Association, model: str, service: str, other: str) -> None:
        if not any(context.abstract_syntax == model for context in association.accepted_contexts):
            raise Refused(f"{self.name} does not offer {service}. Try --method {other}.")


def _classes(batch: Sequence[Listed]) -> list[str]:
    stated = {listed.sop_class for listed in batch}
    usual = [str(context.abstract_syntax) for context in StoragePresentationContexts] if "" in stated else []
    return list(dict.fromkeys([*sorted(stated - {""}), *usual]))[:_MAX_STORAGE_CONTEXTS]


def _identifier(level: str, keys: Mapping[str, str]) -> Dataset:
    identifier = Dataset()
    identifier.QueryRetrieveLevel = level
    if not all(value.isascii() for value in keys.values()):
        identifier.SpecificCharacterSet = "ISO_IR 192"
    for keyword, value in keys.items():
        setattr(identifier, keyword, value)
    return identifier


def _text(match: Dataset, keyword: str) -> str:
    return str(match.get(keyword) or "")


def _last_status(responses: Iterator[tuple[Dataset, Dataset | None]]) -> int | None:
    status: int | None = None
    for response, _ in responses:
        status = response.get("Status")
    return status


def _no_delay(event: evt.Event) -> None:
    connection = event.assoc.dul.socket
    if connection and connection.socket:
        connection.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
