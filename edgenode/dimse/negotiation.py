"""Sets associations up, in either role. pynetdicom encodes our PDUs, and `associate_pdu` reads the peer's."""

import socket
import ssl
import struct
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager

from pydicom.uid import UID, ExplicitVRBigEndian, ExplicitVRLittleEndian, ImplicitVRLittleEndian
from pynetdicom.pdu import A_ASSOCIATE_AC, A_ASSOCIATE_RJ, A_ASSOCIATE_RQ
from pynetdicom.pdu_items import PresentationContextItemAC, TransferSyntaxSubItem
from pynetdicom.pdu_primitives import (
    A_ASSOCIATE,
    ImplementationVersionNameNotification,
)
from pynetdicom.presentation import build_context, build_role

from edgenode.archive.local_node import LocalNode
from edgenode.dicom.part10 import IMPLEMENTATION_NAME, IMPLEMENTATION_UID
from edgenode.dimse import associate_pdu, tls
from edgenode.dimse import wire as pdus
from edgenode.dimse.associate_pdu import TITLES, AssociatePdu
from edgenode.dimse.association import Association, Context
from edgenode.dimse.commands import title_bytes
from edgenode.dimse.wire import AssociationError, Wire
from edgenode.model.errors import EdgenodeError, Refused, Unavailable
from edgenode.model.message import message
from edgenode.runtime import device_log
from edgenode.runtime.device_log import Call, Offer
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
# Results of a presentation context (PS3.8 table 9-18).
_CLASS_REFUSED, _SYNTAXES_REFUSED = 3, 4
_SYNTAXES_LOGGED = 8

# Picks from the syntaxes offered for a class, knowing whether the caller will receive instances of it.
# None refuses the class, and "" its syntaxes.
Choose = Callable[[str, Sequence[str], bool], str | None]
Proposal = tuple[str, tuple[str, ...]]


def read_request(wire: Wire) -> AssociatePdu:
    request = _parsed(wire.read_pdu(NEGOTIATION_SECONDS), pdus.ASSOCIATE_RQ)
    wire.call.aet = request.calling
    wire.debug("%s calls from %s.", request.calling, wire.call.address)
    _record_proposals(wire, {id_: (one.sop_class, one.syntaxes) for id_, one in request.contexts.items()})
    return request


def reject(wire: Wire, why: tuple[int, int, int]) -> None:
    reply = A_ASSOCIATE()
    wire.debug("rejected.")
    reply.result, reply.result_source, reply.diagnostic = why
    wire.write(A_ASSOCIATE_RJ(reply).encode())


def accept(wire: Wire, request: AssociatePdu, choose: Choose) -> Association:
    """Answers each context by itself, so that one that is faulty or refused costs no other."""
    reply, contexts, items = _primitive(), {}, []
    reply.result = 0
    for id_, (_, sop_class, offered) in request.contexts.items():
        receives = request.roles.get(sop_class, (True, False))[1]
        syntax = None if not sop_class else choose(sop_class, offered, receives) if offered else ""
        if syntax:
            contexts[id_] = Context(sop_class, str(syntax), receives)
        result = 0 if syntax else _CLASS_REFUSED if syntax is None else _SYNTAXES_REFUSED
        items.append(_context_answer(id_, result, syntax or ImplicitVRLittleEndian))
    for sop_class in request.roles.keys() & {context.sop_class for context in contexts.values()}:
        reply.user_information.append(build_role(sop_class, *request.roles[sop_class]))
    pdu = A_ASSOCIATE_AC(reply)
    pdu.variable_items[1:1] = items
    wire.write(_with_titles(pdu.encode(), request.raw_titles))
    return _established(wire, request.calling, request, contexts)


@contextmanager
def associate(
    local: LocalNode, device: Device, proposals: Sequence[Proposal], as_scp: Collection[str] = ()
) -> Iterator[Association]:
    """Like `call`, with this node's settings. The association is kept in the log of devices."""
    settings = local.config.get(DicomSettings)
    context = tls.context(local.folder, settings, serving=False) if device.tls else None
    record = Call(incoming=False, address=device.address, aet=device.aet, tls=device.tls)
    try:
        with call(settings, device, proposals, as_scp, context, record) as association:
            yield association
    except EdgenodeError as error:
        record.add_problem(error.message)
        raise
    finally:
        device_log.save(local.status_store, record)


@contextmanager
def call(
    settings: DicomSettings,
    device: Device,
    proposals: Sequence[Proposal],
    as_scp: Collection[str] = (),
    secure: ssl.SSLContext | None = None,
    record: Call | None = None,
) -> Iterator[Association]:
    """Calls a device, and releases the association afterwards, or aborts it after an error.

    For the classes in `as_scp` the roles are swapped: the caller is their SCP.
    """
    request, asked = _primitive(), {2 * number + 1: proposal for number, proposal in enumerate(proposals)}
    for id_, (sop_class, syntaxes) in asked.items():
        context = build_context(sop_class, list(syntaxes))
        context.context_id = id_
        request.presentation_context_definition_list.append(context)
    request.user_information.extend(build_role(sop_class, scp_role=True) for sop_class in as_scp)
    titles = title_bytes(device.aet) + title_bytes(settings.aet)
    with _connect(settings, device, secure) as connection:
        wire = Wire(connection, record)
        wire.debug("calling %s at %s.", device.aet, device.address)
        _record_proposals(wire, asked)
        wire.write(_with_titles(A_ASSOCIATE_RQ(request).encode(), titles))
        answer = wire.read_pdu(NEGOTIATION_SECONDS)
        if answer[0] == pdus.ASSOCIATE_RJ:
            wire.debug("rejected by the peer.")
            raise _rejection(settings.aet, device, answer)
        reply = _parsed(answer, pdus.ASSOCIATE_AC)
        association = _established(wire, device.aet, reply, _accepted(asked, reply, as_scp))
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


def _accepted(
    asked: Mapping[int, Proposal], reply: AssociatePdu, as_scp: Collection[str]
) -> dict[int, Context]:
    contexts = {}
    for id_, (sop_class, proposed) in asked.items():
        if (answer := reply.contexts.get(id_)) and answer.result == 0:
            # Some peers do not repeat the only syntax, and some answer with their favourite one.
            syntax = answer.syntaxes[0] if answer.syntaxes else proposed[0] if len(proposed) == 1 else ""
            if syntax in (*proposed, *LITTLE_ENDIAN):
                contexts[id_] = Context(sop_class, str(syntax), sop_class not in as_scp)
    return contexts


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


def _rejection(own_aet: str, device: Device, answer: bytes) -> Exception:
    try:
        pdu = A_ASSOCIATE_RJ()
        pdu.decode(answer)
        reason = pdu.reason_str
    except (ValueError, struct.error):
        reason = answer[7:10].hex(" ")
    text = message("{aet} rejected the association: {reason}.", aet=device.aet, reason=reason)
    if answer[7:8] == bytes(TOO_BUSY[:1]):
        return Unavailable("{text} Try again later.", text=text)
    return Refused(
        "{text} Check its AE title, and that it knows this node as {own_aet}.", text=text, own_aet=own_aet
    )


def _record_proposals(wire: Wire, proposals: Mapping[int, tuple[str, Sequence[str]]]) -> None:
    for id_, (sop_class, syntaxes) in proposals.items():
        wire.debug("proposed context %d, %s in %s.", id_, sop_class, " ".join(syntaxes))
        offer = wire.call.offers.setdefault(str(sop_class), Offer())
        offer.proposed = list(dict.fromkeys([*offer.proposed, *map(str, syntaxes)]))[:_SYNTAXES_LOGGED]


def _established(wire: Wire, aet: str, peer: AssociatePdu, contexts: dict[int, Context]) -> Association:
    wire.peer_max_pdu, wire.call.software = peer.max_length, peer.version or peer.implementation
    for id_, context in contexts.items():
        wire.debug("accepted context %d, %s in %s.", id_, context.sop_class, context.syntax)
        if context.syntax not in (accepted := wire.call.offers[context.sop_class].accepted):
            accepted.append(context.syntax)
    if not contexts:
        wire.call.add_problem(
            message("The device and this node have no service and transfer syntax in common.")
        )
    return Association(wire, aet, contexts, peer.implementation)


def _context_answer(id_: int, result: int, syntax: str) -> PresentationContextItemAC:
    item, name = PresentationContextItemAC(), TransferSyntaxSubItem()
    name.transfer_syntax_name = UID(syntax)
    item.presentation_context_id, item.result_reason, item.transfer_syntax_sub_item = id_, result, [name]
    return item


def _primitive() -> A_ASSOCIATE:
    primitive = A_ASSOCIATE()
    primitive.application_context_name = _APPLICATION_CONTEXT
    primitive.calling_ae_title = primitive.called_ae_title = "-"  # see `_with_titles`
    primitive.maximum_length_received = pdus.MAX_PDU_BYTES
    primitive.implementation_class_uid = UID(IMPLEMENTATION_UID)
    version = ImplementationVersionNameNotification()
    version.implementation_version_name = IMPLEMENTATION_NAME
    primitive.user_information.append(version)
    return primitive


def _with_titles(pdu: bytes, titles: bytes) -> bytes:
    """Puts the AE titles into an encoded PDU, since pynetdicom takes only valid ones."""
    return pdu[: TITLES.start] + titles + pdu[TITLES.stop :]


def _parsed(data: bytes, expected: int) -> AssociatePdu:
    if data[0] == pdus.ABORT:
        raise AssociationError("The peer aborted.")
    if data[0] != expected:
        raise AssociationError("The peer did not negotiate first.")
    return associate_pdu.parse(data)
