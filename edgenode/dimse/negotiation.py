"""Sets associations up, in either role, with pynetdicom's PDUs and its rules for contexts and roles."""

import socket
import ssl
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import lru_cache

from pydicom.uid import UID, ExplicitVRBigEndian, ExplicitVRLittleEndian, ImplicitVRLittleEndian
from pynetdicom.pdu import A_ASSOCIATE_AC, A_ASSOCIATE_RJ, A_ASSOCIATE_RQ
from pynetdicom.pdu_primitives import (
    A_ASSOCIATE,
    ImplementationVersionNameNotification,
    SCP_SCU_RoleSelectionNegotiation,
)
from pynetdicom.presentation import PresentationContext, build_context, build_role, negotiate_as_acceptor

from edgenode.archive.local_node import LocalNode
from edgenode.dicom.part10 import IMPLEMENTATION_NAME, IMPLEMENTATION_UID
from edgenode.dimse import tls
from edgenode.dimse import wire as pdus
from edgenode.dimse.association import Association, Context
from edgenode.dimse.wire import AssociationError, Wire
from edgenode.model.errors import Refused, Unavailable
from edgenode.model.message import message
from edgenode.runtime.devices import Device
from edgenode.settings.dicom import DicomSettings

MAX_CONTEXTS = 128
NEGOTIATION_SECONDS = 30
CONNECT_SECONDS = 10
# Best first: explicit VRs keep the types of private elements, and big endian is retired.
UNCOMPRESSED: tuple[str, ...] = (ExplicitVRLittleEndian, ImplicitVRLittleEndian, ExplicitVRBigEndian)
LITTLE_ENDIAN = UNCOMPRESSED[:2]
_APPLICATION_CONTEXT = UID("1.2.840.10008.3.1.1.1")

# Result, source and reason of an A-ASSOCIATE-RJ (PS3.8 table 9-21).
UNKNOWN_CALLER = (1, 1, 3)
TOO_BUSY = (2, 3, 2)

# Picks from the syntaxes offered for a class, knowing whether the caller will receive instances of it.
# None refuses the class, and "" its syntaxes.
Choose = Callable[[str, Sequence[str], bool], str | None]
Proposal = tuple[str, tuple[str, ...]]


def read_request(wire: Wire) -> A_ASSOCIATE:
    return _decoded(A_ASSOCIATE_RQ(), wire.read_pdu(NEGOTIATION_SECONDS))


def reject(wire: Wire, why: tuple[int, int, int]) -> None:
    reply = A_ASSOCIATE()
    wire.debug("rejected.")
    reply.result, reply.result_source, reply.diagnostic = why
    wire.write(A_ASSOCIATE_RJ(reply).encode())


def accept(wire: Wire, request: A_ASSOCIATE, choose: Choose) -> Association:
    roles = {
        item.sop_class_uid: (item.scu_role, item.scp_role)
        for item in request.user_information
        if isinstance(item, SCP_SCU_RoleSelectionNegotiation) and item.sop_class_uid
    }
    reply = _primitive(request.calling_ae_title, request.called_ae_title)
    reply.result = 0
    contexts, granted = {}, {}
    # One at a time, since each of a class's contexts may get another syntax.
    for proposed in request.presentation_context_definition_list:
        sop_class = proposed.abstract_syntax
        if not (sop_class and proposed.transfer_syntax and proposed.context_id):
            raise AssociationError("A presentation context has no SOP class or no transfer syntax.")
        receives = bool(roles.get(sop_class, (None, None))[1])
        syntax = choose(sop_class, proposed.transfer_syntax, receives)
        supported = [] if syntax is None else [_supported(sop_class, syntax)]
        (result,), answers = negotiate_as_acceptor([proposed], supported, roles)
        reply.presentation_context_definition_results_list.append(result)
        granted.update({answer.sop_class_uid: answer for answer in answers})
        if result.result == 0:
            contexts[proposed.context_id] = Context(str(sop_class), str(syntax), receives)
    reply.user_information.extend(granted.values())
    wire.write(A_ASSOCIATE_AC(reply).encode())
    return _established(wire, request.calling_ae_title, request, contexts)


def associate(
    local: LocalNode, device: Device, proposals: Sequence[Proposal], as_scp: Collection[str] = ()
) -> AbstractContextManager[Association]:
    """`call`, as this node."""
    settings = local.config.get(DicomSettings)
    context = tls.context(local.folder, settings, serving=False) if device.tls else None
    return call(settings, device, proposals, as_scp, context)


@contextmanager
def call(
    settings: DicomSettings,
    device: Device,
    proposals: Sequence[Proposal],
    as_scp: Collection[str] = (),
    secure: ssl.SSLContext | None = None,
) -> Iterator[Association]:
    """Calls a device, and releases the association afterwards, or aborts it after an error.

    For the classes in `as_scp` the roles are swapped: the caller is their SCP.
    """
    request = _primitive(settings.aet, device.aet)
    for number, (sop_class, syntaxes) in enumerate(proposals):
        context = build_context(sop_class, list(syntaxes))
        context.context_id = 2 * number + 1
        request.presentation_context_definition_list.append(context)
    request.user_information.extend(build_role(sop_class, scp_role=True) for sop_class in as_scp)
    with _connect(settings, device, secure) as connection:
        wire = Wire(connection)
        wire.write(A_ASSOCIATE_RQ(request).encode())
        wire.debug("calling %s at %s, with %d contexts.", device.aet, device.address, len(proposals))
        answer = wire.read_pdu(NEGOTIATION_SECONDS)
        if answer[0] == pdus.ASSOCIATE_RJ:
            wire.debug("rejected by the peer.")
            raise _rejection(settings.aet, device, _decoded(A_ASSOCIATE_RJ(), answer))
        reply = _decoded(A_ASSOCIATE_AC(), answer)
        asked = {2 * number + 1: proposal for number, proposal in enumerate(proposals)}
        contexts = {}
        for result in reply.presentation_context_definition_results_list:
            sop_class, syntaxes = asked.get(result.context_id or 0, ("", ()))
            if result.result == 0 and result.transfer_syntax and result.transfer_syntax[0] in syntaxes:
                syntax = str(result.transfer_syntax[0])
                contexts[result.context_id or 0] = Context(sop_class, syntax, sop_class not in as_scp)
        association = _established(wire, device.aet, reply, contexts)
        try:
            yield association
        except GeneratorExit:  # Our caller has lost interest between two operations.
            association.release()
            raise
        except BaseException:
            wire.signal(pdus.ABORT)
            wire.debug("aborted.")
            raise
        association.release()


def _connect(settings: DicomSettings, device: Device, context: ssl.SSLContext | None) -> socket.socket:
    try:
        connection = socket.create_connection((device.host, device.port), CONNECT_SECONDS)
        if context:
            connection = context.wrap_socket(connection)
    except (OSError, UnicodeError) as error:
        raise Unavailable(
            "Cannot reach {aet} at {address}: {error}. Check that it is on, and its address.",
            aet=device.aet,
            address=device.address,
            error=error,
        ) from None
    connection.settimeout(settings.idle_seconds)
    return connection


def _rejection(own_aet: str, device: Device, reply: A_ASSOCIATE) -> Exception:
    text = message("{aet} rejected the association: {reason}.", aet=device.aet, reason=reply.reason_str)
    if reply.result == TOO_BUSY[0]:
        return Unavailable("{text} Try again later.", text=text)
    return Refused(
        "{text} Check its AE title, and that it knows this node as {own_aet}.", text=text, own_aet=own_aet
    )


def _established(wire: Wire, aet: str, peer: A_ASSOCIATE, contexts: dict[int, Context]) -> Association:
    wire.peer_max_pdu = peer.maximum_length_received or 0
    for number, context in contexts.items():
        wire.debug("accepted context %d, %s in %s.", number, context.sop_class, context.syntax)
    software = (getattr(item, "implementation_class_uid", None) for item in peer.user_information)
    return Association(wire, aet, contexts, str(next(filter(None, software), "")))


@lru_cache(maxsize=1024)
def _supported(sop_class: str, syntax: str) -> PresentationContext:
    context = build_context(sop_class, [syntax] if syntax else [])
    context.scu_role = context.scp_role = True
    return context


def _primitive(calling: str, called: str) -> A_ASSOCIATE:
    primitive = A_ASSOCIATE()
    primitive.application_context_name = _APPLICATION_CONTEXT
    primitive.calling_ae_title, primitive.called_ae_title = calling, called
    primitive.maximum_length_received = pdus.MAX_PDU_BYTES
    primitive.implementation_class_uid = UID(IMPLEMENTATION_UID)
    version = ImplementationVersionNameNotification()
    version.implementation_version_name = IMPLEMENTATION_NAME
    primitive.user_information.append(version)
    return primitive


def _decoded(pdu: A_ASSOCIATE_RQ | A_ASSOCIATE_AC | A_ASSOCIATE_RJ, data: bytes) -> A_ASSOCIATE:
    if data[0] != pdu.pdu_type:
        raise AssociationError(
            message("The peer aborted.")
            if data[0] == pdus.ABORT
            else message("The peer did not negotiate first.")
        )
    try:
        pdu.decode(data)
        return pdu.to_primitive()
    except Exception as error:  # pynetdicom has no one error for this: it also asserts, and indexes.
        raise AssociationError(
            "The peer's negotiation cannot be read: {error}", error=f"{error!r:.200}"
        ) from None
