"""The SOP classes that this node provides, who may use each, and the status that each error becomes."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

from pydicom.uid import UID_dictionary
from pynetdicom import sop_class as classes

from edgenode.dimse import store
from edgenode.dimse.commands import RESPONSE_BIT, Operation, Status
from edgenode.dimse.negotiation import LITTLE_ENDIAN, UNCOMPRESSED
from edgenode.dimse.session import Session
from edgenode.dimse.wire import Broken, Message
from edgenode.model.errors import BadCall, EdgenodeError, OutOfSpace, Refused, Unavailable

log = logging.getLogger(__name__)

Failures = Mapping[type[Exception], Status]
_C_FAILURES: Failures = {
    Refused: Status.NOT_AUTHORIZED,
    BadCall: Status.BAD_IDENTIFIER,
    OutOfSpace: Status.OUT_OF_RESOURCES,
    Unavailable: Status.OUT_OF_RESOURCES,
    Exception: Status.CANNOT_UNDERSTAND,
}


@dataclass(frozen=True)
class Service:
    handlers: Mapping[int, Callable[[Session, Message], None]]
    failures: Failures
    public: bool = False


STORAGE = Service({Operation.C_STORE: store.store}, _C_FAILURES, public=True)
SERVICES: dict[str, Service] = {
    classes.Verification: Service({Operation.C_ECHO: store.echo}, _C_FAILURES, public=True),
}


def service_for(sop_class: str) -> Service | None:
    return SERVICES.get(sop_class) or (STORAGE if _is_storage(sop_class) else None)


def choose_syntax(sop_class: str, offered: Sequence[str], caller_receives: bool) -> str | None:
    service = service_for(sop_class)
    if service is None:
        return None
    if service is not STORAGE:
        return next((syntax for syntax in LITTLE_ENDIAN if syntax in offered), "")
    plain = next((syntax for syntax in UNCOMPRESSED if syntax in offered), None)
    # A sender lists first what it holds, and anything else would make it transcode.
    if plain is None or (offered[0] not in UNCOMPRESSED and not caller_receives):
        return offered[0]
    return plain


def serve(session: Session, request: Message) -> None:
    """Answers one request. Whatever is wrong with it, the association lives on."""
    association = session.association
    operation = request.command["CommandField"]
    if operation == Operation.C_CANCEL or operation & RESPONSE_BIT:
        return  # It came too late for what it was about.
    service = service_for(association.contexts[request.context].sop_class)
    if service is None or operation not in service.handlers:
        association.respond(request, Status.UNRECOGNIZED_OPERATION)
        return
    try:
        if not service.public:
            session.require_registered()
        service.handlers[operation](session, request)
    except Broken:
        raise
    except Exception as error:
        expected = isinstance(error, EdgenodeError)
        why = str(error) if expected else "An internal error. See the node's log."
        name = Operation(operation).name.replace("_", "-")
        log.warning("%s from %s failed. %s", name, association.aet, why, exc_info=not expected)
        status = next(status for kind, status in service.failures.items() if isinstance(error, kind))
        association.respond(request, status, ErrorComment=why)


@lru_cache(maxsize=1024)
def _is_storage(sop_class: str) -> bool:
    """A class that the dictionary lacks is private or new, and those are nearly always for storage."""
    name = UID_dictionary.get(sop_class, ("Storage",))[0]
    return "Storage" in name and "Storage Commitment" not in name
