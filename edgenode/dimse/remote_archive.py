"""Another archive as one side of a comparison, read by C-FIND with C-GET or C-MOVE."""

import secrets
import socket
from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path

from edgenode.archive.local_node import LocalNode
from edgenode.dicom.part10 import file_meta
from edgenode.dimse import commands, datasets, negotiation, pull, qr_scu, tls
from edgenode.dimse.associate_pdu import AssociatePdu
from edgenode.dimse.association import Association
from edgenode.dimse.commands import Command, Operation, Status
from edgenode.dimse.server import Server
from edgenode.dimse.wire import AssociationError, DimseMessage, Wire
from edgenode.model.canonical import Json
from edgenode.model.errors import BadConfig, Refused, Unavailable
from edgenode.model.message import NO_MESSAGE, Message, message
from edgenode.runtime.devices import Device
from edgenode.settings.dicom import DicomSettings
from edgenode.settings.verify import Method, VerifySettings
from edgenode.verify.compare.sides import Listed

# The standard's status for an unknown destination, and Orthanc's.
_CANNOT_REACH_US = (Status.UNKNOWN_DESTINATION, Status.CANNOT_UNDERSTAND)
_RELEASE_SECONDS = 2
# For each level: the one above, the count that it gives of this one, and the key that numbers this one.
_NUMBERED = {
    "SERIES": ("STUDY", "NumberOfStudyRelatedSeries", "SeriesNumber"),
    "IMAGE": ("SERIES", "NumberOfSeriesRelatedInstances", "InstanceNumber"),
}
_SPARE_NUMBERS = 1000


class RemoteArchive:
    """Lists and fetches the instances of a registered archive, without storing them."""

    def __init__(self, local: LocalNode, device: Device, method: Method) -> None:
        self.name = device.aet
        self._local, self._device = local, device
        self._settings = local.config.get(VerifySettings)
        self._by_move = method == "move" or (method != "get" and not qr_scu.offers_get(local, device))
        self._has_moved = False
        if self._by_move and self._settings.move_aet == local.config.get(DicomSettings).aet:
            raise BadConfig("verify.move_aet is the node's own AE title, which would ingest. Choose another.")

    def studies(self, query: Mapping[str, str]) -> set[str]:
        with negotiation.associate(self._local, self._device, qr_scu.FINDING) as association:
            try:
                found = _find(association, "STUDY", query, "StudyInstanceUID")
                return {uid for (uid,) in found if uid}
            except Unavailable as error:
                cut_short = error
        try:
            by_date, doubts = pull.list_studies(self._local, self._device, query)
        except Refused:
            raise cut_short from None
        if doubts:
            raise cut_short
        return set(by_date)

    def instances(self, study: str) -> list[Listed]:
        listed = []
        with negotiation.associate(self._local, self._device, qr_scu.FINDING) as association:
            keys = {"StudyInstanceUID": study}
            for (series,) in sorted(set(_find_all(association, "SERIES", keys, "SeriesInstanceUID"))):
                keys["SeriesInstanceUID"] = series
                images = _find_all(association, "IMAGE", keys, "SOPInstanceUID", "SOPClassUID")
                listed += [Listed(study, series, uid, sop_class) for uid, sop_class in images]
        return listed

    def fetch(self, batch: Sequence[Listed], folder: Path) -> dict[str, Path | Message]:
        inbox = _Inbox(self._settings.move_aet, batch, folder)
        try:
            response = self._move(inbox.still_wanted(), inbox) if self._by_move else self._get(batch, inbox)
            reason = message("it was not sent (status {status})", status=f"{response['Status']:04X}")
        except AssociationError:
            reason = message("the connection broke")
        return {sop_uid: path or reason for sop_uid, path in inbox.arrived.items()}

    def _get(self, batch: Sequence[Listed], inbox: "_Inbox") -> Command:
        for storage in qr_scu.storage_proposals({listed.sop_class for listed in batch}):
            response = qr_scu.get(self._local, self._device, inbox.still_wanted(), storage, inbox.store)
            if response["Status"] == Status.SUCCESS or all(inbox.arrived.values()):
                break
        return response

    def _move(self, identifier: Json, inbox: "_Inbox") -> Command:
        local, port = self._local, self._settings.move_port
        dicom = local.config.get(DicomSettings)
        context = tls.context(local.folder, dicom, serving=True) if self._device.tls else None
        with closing(Server(local, inbox)) as server:
            server.listen(port, "verify.move_port", context)
            response = qr_scu.move(local, self._device, identifier, inbox.aet)
            server.wait(_RELEASE_SECONDS)
        self._has_moved |= any(inbox.arrived.values())
        if response["Status"] in _CANNOT_REACH_US and not self._has_moved:
            raise Refused(
                "{name} moved nothing, with {response}. Register {aet}, port {port} of this machine, there "
                "as a destination.",
                name=self.name,
                response=commands.describe(response),
                aet=inbox.aet,
                port=port,
            )
        return response


class _Inbox:
    """Takes the instances that were asked for, and no others.

    As the destination of a C-MOVE it has an AE title and a port of its own, so nothing can reach ingest.
    """

    def __init__(self, aet: str, batch: Sequence[Listed], folder: Path) -> None:
        self.aet = aet
        self.arrived: dict[str, Path | None] = dict.fromkeys(listed.uid for listed in batch)
        self._folder, self._first = folder, batch[0]

    def still_wanted(self) -> Json:
        """The identifier that asks for the instances that have not arrived."""
        return datasets.build(
            QueryRetrieveLevel="IMAGE",
            StudyInstanceUID=self._first.study,
            SeriesInstanceUID=self._first.series,
            SOPInstanceUID="\\".join(uid for uid, path in self.arrived.items() if not path),
        )

    def rejection_reason(self, request: AssociatePdu, address: str, connection: socket.socket) -> Message:
        return NO_MESSAGE if request.called == self.aet else message("It did not call {aet}.", aet=self.aet)

    def serve_association(self, wire: Wire, request: AssociatePdu, address: str) -> None:
        association = negotiation.accept(wire, request, _least_changed)
        while received := association.receive():
            if received.command["CommandField"] == Operation.C_STORE:
                self.store(association, received)
            else:
                association.respond(received, Status.SUCCESS)

    def store(self, association: Association, request: DimseMessage) -> None:
        sop_uid = request.command.get("AffectedSOPInstanceUID", "")
        if sop_uid not in self.arrived:
            association.respond(request, Status.NOT_AUTHORIZED)
            return
        context, path = association.contexts[request.context], self._folder / secrets.token_hex(12)
        with path.open("wb") as file:
            file.write(file_meta(context.sop_class, sop_uid, context.syntax))
            file.writelines(association.wire.data())
        self.arrived[sop_uid] = path
        association.respond(request, Status.SUCCESS)


def _least_changed(sop_class: str, offered: Sequence[str], caller_receives: bool) -> str:
    return next((syntax for syntax in qr_scu.SYNTAXES if syntax in offered), offered[0])


def _find_all(
    association: Association, level: str, keys: Mapping[str, str], *wanted: str
) -> list[tuple[str, ...]]:
    """Lists a study's series, or a series' instances. If the archive cuts that short, it asks by number."""
    try:
        return _find(association, level, keys, *wanted)
    except Unavailable:
        above, count_key, number_key = _NUMBERED[level]
        count = sum(int(one) for (one,) in _find(association, above, keys, count_key) if one.isdecimal())
        found: set[tuple[str, ...]] = set()
        for number in range(count and count + _SPARE_NUMBERS):
            found.update(_find(association, level, {**keys, number_key: str(number)}, *wanted))
            if len(found) >= count:
                return sorted(found)
        raise


def _find(
    association: Association, level: str, keys: Mapping[str, str], *wanted: str
) -> list[tuple[str, ...]]:
    try:
        matches = qr_scu.find(association, level, {**dict.fromkeys(wanted, ""), **keys})
        return [tuple(datasets.text(match, keyword) for keyword in wanted) for match in matches]
    except qr_scu.IncompleteQuery as error:
        raise Unavailable(
            "{error} Check that it lets this node query, and narrow the query if it limits the matches.",
            error=error,
        ) from None
