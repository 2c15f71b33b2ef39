"""An established association: requests and their responses, in either direction."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from edgenode.dimse import commands, datasets
from edgenode.dimse import wire as pdus
from edgenode.dimse.commands import RESPONSE_BIT, Command, Operation
from edgenode.dimse.wire import AssociationError, DimseMessage, Wire
from edgenode.model.canonical import Json
from edgenode.model.errors import BadCall

# Enough for a commitment request that lists 100,000 instances.
MAX_DATA_SET_BYTES = 16 << 20
_RELEASE_SECONDS = 5


class Context(NamedTuple):
    """An accepted presentation context."""

    sop_class: str
    syntax: str
    peer_is_scp: bool


@dataclass
class Association:
    """An established association with the device `aet`."""

    wire: Wire
    aet: str
    contexts: dict[int, Context]
    implementation: str
    _last_id: int = 0
    _cancelled: set[int] = field(default_factory=set)

    @property
    def peer_is_dcmtk(self) -> bool:
        return self.implementation.startswith("1.2.276.0.7230010.3.")

    def receive(self) -> DimseMessage | None:
        """The peer's next message, or None once it has released the association."""
        message = self.wire.receive()
        if message is None:
            self.wire.signal(pdus.RELEASE_RP)
            self.wire.debug("released by the peer.")
        elif message.context not in self.contexts:
            raise AssociationError("The peer used a presentation context that was not accepted.")
        elif message.command["CommandField"] & RESPONSE_BIT:
            self._log_status("was answered", message.command)
        return message

    def read_data_set(self, message: DimseMessage, charset: str = "", *, whole: bool = False) -> Json:
        """Reads a message's data set as DICOM JSON. Not for instances, which are streamed.

        Unless `whole`, a sequence that is too long for a catalog document is left out.
        """
        data = bytearray()
        for piece in self.wire.data():
            data += piece
            if len(data) > MAX_DATA_SET_BYTES:
                raise BadCall(
                    "The request is larger than {limit} MiB. Split it.", limit=MAX_DATA_SET_BYTES >> 20
                )
        return datasets.decode(bytes(data), self.contexts[message.context].syntax, charset, whole=whole)

    def respond(self, request: DimseMessage, status: int, data: Json | None = None, **fields: Any) -> None:
        """Sends the response to a request. `fields` are added to its command set."""
        self.wire.skip_data()
        if "ErrorComment" in fields:
            fields["ErrorComment"] = commands.comment(str(fields["ErrorComment"]))
        encoded = None if data is None else self.encoded(request.context, data)
        response = _response(request, status) | fields
        self.wire.send(request.context, response, encoded)
        self._log_status("answered", response)

    def respond_pending(self, request: DimseMessage, matches: Iterable[bytes], status: int) -> None:
        """Sends a pending response for each encoded match."""
        # One PDU for a command and its data set halves the peer's reads, but not every device can take it.
        pending = _response(request, status)
        self.wire.send_each(request.context, pending, matches, packed=self.peer_is_dcmtk)

    def encoded(self, context: int, data: Json) -> list[bytes]:
        return [datasets.encode(data, self.contexts[context].syntax)]

    def request(self, context: int, operation: Operation, data: Iterable[bytes] | None, **fields: Any) -> int:
        """Sends a request, and returns its message id."""
        self._last_id = self._last_id % commands.MAX_COUNT + 1
        self.wire.send(context, {"CommandField": operation, "MessageID": self._last_id, **fields}, data)
        return self._last_id

    def response(self) -> Command:
        """Waits for the response to our request, and records any C-CANCEL that comes before it."""
        while (message := self._unless_cancel()) is None:
            pass
        if not message.command["CommandField"] & RESPONSE_BIT or "Status" not in message.command:
            raise AssociationError("The peer sent a request where a response was due.")
        return message.command

    def is_cancelled(self, request: DimseMessage) -> bool:
        """Whether the peer has cancelled the request that is being served. Never waits."""
        while self.wire.has_input():
            if self._unless_cancel() is not None:
                raise AssociationError("The peer sent a request before the last one was answered.")
        return request.command.get("MessageID", 0) in self._cancelled

    def forget_cancels(self) -> None:
        """Call it as a request begins: its message id may be that of one that was cancelled too late."""
        self._cancelled.clear()

    def context_for(self, sop_class: str) -> int | None:
        return next((id_ for id_, context in self.contexts.items() if context.sop_class == sop_class), None)

    def release(self) -> None:
        # The work is done and confirmed by now, so a peer that fumbles the release changes nothing.
        with suppress(AssociationError):
            self.wire.skip_data()
            self.wire.signal(pdus.RELEASE_RQ)
            self.wire.read_pdu(_RELEASE_SECONDS)
        self.wire.debug("released.")

    def _log_status(self, verb: str, response: Command) -> None:
        if commands.is_pending(status := response.get("Status", 0)):
            return
        name, uid = commands.operation_name(response["CommandField"]), response.get("AffectedSOPInstanceUID")
        self.wire.debug("%s %s%s with status %04X.", verb, name, f" of {uid[:64]}" if uid else "", status)
        self.wire.call.requests[name] = self.wire.call.requests.get(name, 0) + 1

    def _unless_cancel(self) -> DimseMessage | None:
        message = self.receive()
        if message is None:
            raise AssociationError("The peer released the association in the middle of an operation.")
        if message.command["CommandField"] != Operation.C_CANCEL:
            return message
        self._cancelled.add(message.command.get("MessageIDBeingRespondedTo", 0))
        return None


def _response(request: DimseMessage, status: int) -> Command:
    asked = request.command
    response = {
        "CommandField": asked["CommandField"] | RESPONSE_BIT,
        "MessageIDBeingRespondedTo": asked.get("MessageID", 0),
        "Status": status,
    }
    for name in ("SOPClassUID", "SOPInstanceUID"):
        if uid := asked.get(f"Affected{name}") or asked.get(f"Requested{name}"):
            response[f"Affected{name}"] = uid[:64]
    return response
