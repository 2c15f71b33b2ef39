"""The SOP classes for which this node is an SCP, who may use each, and the status that each error becomes."""

import logging
import socket
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

from pydicom.uid import UID

from edgenode.archive.local_node import LocalNode
from edgenode.dimse import classes, commands, commitment, find_scp, retrieve_scp, store_scp, worklist
from edgenode.dimse.associate_pdu import AssociatePdu
from edgenode.dimse.commands import RESPONSE_BIT, Failure, Operation, Status
from edgenode.dimse.negotiation import UNCOMPRESSED, Choose, accept
from edgenode.dimse.session import Session, rejection_reason
from edgenode.dimse.wire import AssociationError, DimseMessage, Wire
from edgenode.model.errors import BadCall, EdgenodeError, OutOfSpace, Refused, Unavailable
from edgenode.model.message import NO_MESSAGE, Message, message, message_of
from edgenode.settings.dicom import DicomSettings

log = logging.getLogger(__name__)

Failures = Mapping[type[Exception], Status]
_C_FAILURES: Failures = {
    Refused: Status.NOT_AUTHORIZED,
    BadCall: Status.BAD_IDENTIFIER,
    OutOfSpace: Status.OUT_OF_RESOURCES,
    Unavailable: Status.OUT_OF_RESOURCES,
    Exception: Status.CANNOT_UNDERSTAND,
}
_N_FAILURES: Failures = {
    Refused: Status.NOT_AUTHORIZED,
    BadCall: Status.RESOURCE_LIMITATION,
    OutOfSpace: Status.RESOURCE_LIMITATION,
    Exception: Status.PROCESSING_FAILURE,
}
_RETRIEVE_FAILURES: Failures = {
    **_C_FAILURES,
    OutOfSpace: Status.CANNOT_SEND,
    Unavailable: Status.CANNOT_SEND,
}


@dataclass(frozen=True)
class Service:
    """The handlers of one SOP class. Only registered devices may use one that is not `public`."""

    handlers: Mapping[int, Callable[[Session, DimseMessage], None]]
    failures: Failures
    public: bool = False


STORAGE = Service({Operation.C_STORE: store_scp.store}, _C_FAILURES, public=True)
_FIND = Service({Operation.C_FIND: find_scp.find}, _C_FAILURES)
_MOVE = Service({Operation.C_MOVE: retrieve_scp.move}, _RETRIEVE_FAILURES)
_GET = Service({Operation.C_GET: retrieve_scp.get}, _RETRIEVE_FAILURES)
SERVICES: dict[str, Service] = {
    classes.VERIFICATION: Service({Operation.C_ECHO: store_scp.echo}, _C_FAILURES, public=True),
    classes.PATIENT_FIND: _FIND,
    classes.PATIENT_MOVE: _MOVE,
    classes.PATIENT_GET: _GET,
    classes.STUDY_FIND: _FIND,
    classes.STUDY_MOVE: _MOVE,
    classes.STUDY_GET: _GET,
    classes.PATIENT_STUDY_FIND: _FIND,
    classes.PATIENT_STUDY_MOVE: _MOVE,
    classes.PATIENT_STUDY_GET: _GET,
    classes.WORKLIST: Service({Operation.C_FIND: worklist.find}, _C_FAILURES),
    classes.PERFORMED_STEP: Service(
        {Operation.N_CREATE: worklist.create_step, Operation.N_SET: worklist.set_step}, _N_FAILURES
    ),
    classes.STORAGE_COMMITMENT: Service({Operation.N_ACTION: commitment.request}, _N_FAILURES),
}


def service_for(sop_class: str) -> Service | None:
    return SERVICES.get(sop_class) or (STORAGE if _is_storage(sop_class) else None)


def _syntax_chooser(local: LocalNode, is_registered: Callable[[], bool]) -> Choose:
    @cache
    def stored() -> dict[str, str]:
        """The syntax of each class that is stored in only one."""
        local.archive.try_catch_up_index()
        return local.archive.index.instances.single_syntaxes() if is_registered() else {}

    def choose(sop_class: str, offered: Sequence[str], caller_receives: bool) -> str | None:
        service = service_for(sop_class)
        if service is None:
            return None
        if service is not STORAGE:
            return next((syntax for syntax in UNCOMPRESSED if syntax in offered), "")
        plain = next((syntax for syntax in UNCOMPRESSED if syntax in offered), offered[0])
        if not caller_receives:
            # A sender lists first what it holds, and anything else would make it transcode.
            return plain if offered[0] in UNCOMPRESSED else offered[0]
        # C-GET settles the syntax before it says what it wants, and anything converts to a plain one.
        return stored()[sop_class] if len(offered) > 1 and stored().get(sop_class) in offered else plain

    return choose


@dataclass(frozen=True)
class NodeServices:
    """The `Provider` of the node's own DICOM ports."""

    local: LocalNode

    def rejection_reason(self, request: AssociatePdu, address: str, connection: socket.socket) -> Message:
        if not self.local.config.get(DicomSettings).registered_only:
            return NO_MESSAGE
        return rejection_reason(self.local, request.calling, address, connection)

    def serve_association(self, wire: Wire, request: AssociatePdu, address: str) -> None:
        local, aet = self.local, request.calling
        choose = _syntax_chooser(local, lambda: not rejection_reason(local, aet, address, wire.socket))
        session = Session(local, accept(wire, request, choose), address)
        try:
            while received := session.association.receive():
                serve(session, received)
                if session.commitments:
                    commitment.report_while_idle(session)
        finally:
            commitment.detach_all(session)


def serve(session: Session, request: DimseMessage) -> None:
    """Answers one request. Whatever is wrong with it, the association lives on."""
    association = session.association
    operation = request.command["CommandField"]
    if operation == Operation.C_CANCEL:
        return  # It came too late.
    if operation & RESPONSE_BIT:
        commitment.record_response(session, request)
        return
    association.forget_cancels()
    service = service_for(association.contexts[request.context].sop_class)
    if service is None or operation not in service.handlers:
        association.respond(request, Status.UNRECOGNIZED_OPERATION)
        return
    try:
        if not service.public:
            session.require_registered()
        service.handlers[operation](session, request)
    except AssociationError:
        raise
    except Exception as error:
        expected = isinstance(error, EdgenodeError)
        why = message_of(error) if expected else message("An internal error. See the node's log.")
        name = commands.operation_name(operation)
        log.warning("%s from %s failed. %s", name, association.aet, why, exc_info=not expected)
        session.record_problem(message("{why} Its request ({operation}) failed.", operation=name, why=why))
        status = next(status for kind, status in service.failures.items() if isinstance(error, kind))
        association.respond(request, error.status if isinstance(error, Failure) else status, ErrorComment=why)


@lru_cache(maxsize=1024)
def _is_storage(sop_class: str) -> bool:
    """A class that the dictionary lacks is private or new, and those are nearly always for storage."""
    name = UID(sop_class).name
    return (name == sop_class or "Storage" in name) and "Storage Commitment" not in name
