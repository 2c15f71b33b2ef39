"""The C-STORE SCU, for C-MOVE, C-GET and the forwarding queue."""

import re
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from itertools import chain
from typing import Any, Literal, NamedTuple

from edgenode.archive import retrieve
from edgenode.archive.archive import Archive
from edgenode.archive.local_node import LocalNode
from edgenode.archive.retrieve import Instance, Opened
from edgenode.dicom import syntaxes
from edgenode.dimse import commands
from edgenode.dimse.association import Association
from edgenode.dimse.commands import Command, Operation, Status
from edgenode.dimse.negotiation import LITTLE_ENDIAN, MAX_CONTEXTS, Proposal, associate
from edgenode.dimse.wire import AssociationError
from edgenode.model.errors import EdgenodeError, NotHeld
from edgenode.model.message import NO_MESSAGE, Message, message, message_of
from edgenode.runtime.devices import Device

_MAX_BREAKS_IN_A_ROW = 3
_UID = re.compile(r"[0-9.]{1,64}")


class Result(NamedTuple):
    """How the sending of one instance ended."""

    instance: Instance
    state: Literal["completed", "warning", "failed"]
    reason: Message = NO_MESSAGE


def send_all(
    local: LocalNode, device: Device, instances: Sequence[Instance], **fields: Any
) -> Generator[Result, None, None]:
    """Sends on as many associations as it takes. Raises if the device cannot be reached, or keeps leaving."""
    breaks = 0
    for proposals, batch in _batches(instances):
        waiting = deque(batch)
        while waiting and proposals:
            established = False
            try:
                with associate(local, device, proposals) as association:
                    established = True
                    for result in send_each(local.archive, association, list(waiting), **fields):
                        yield result
                        waiting.popleft()
                        breaks = 0
            except AssociationError as error:
                if not established:
                    raise
                # Some peers abort on an instance that they dislike, and that must not hold up the rest.
                yield Result(waiting.popleft(), "failed", error.message)
                breaks += 1
                if breaks == _MAX_BREAKS_IN_A_ROW:
                    raise
        for instance in waiting:
            yield Result(instance, "failed", message("Its SOP class or transfer syntax is not a valid UID."))


def send_each(
    archive: Archive, association: Association, instances: Sequence[Instance], **fields: Any
) -> Generator[Result, None, None]:
    """Sends the instances on one association, and yields their results in order.

    Raises only `AssociationError`.
    """
    sources = _opened_or_failed(archive, instances)
    source = next(sources, None)
    while source:
        failure = source if isinstance(source, Result) else _request(archive, association, source, fields)
        # The next is read while the peer stores this one.
        instance, source = source.instance, next(sources, None)
        result = failure or _result(instance, association.response())
        if result.state == "failed":
            association.wire.call.add_problem(result.reason)
        yield result


def _opened_or_failed(archive: Archive, instances: Sequence[Instance]) -> Iterator[Opened | Result]:
    done = 0
    while done < len(instances):
        try:
            for source in retrieve.in_turn(archive, instances[done:]):
                done += 1
                yield source
        except (EdgenodeError, OSError) as error:
            yield Result(instances[done], "failed", _reason(archive, instances[done], error))
            done += 1


def _request(archive: Archive, association: Association, source: Opened, fields: Command) -> Result | None:
    """Sends one C-STORE request. Returns the failure if none could be sent."""
    try:
        return _send(archive, association, source, fields)
    except AssociationError:
        raise
    except (EdgenodeError, OSError) as error:
        return Result(source.instance, "failed", _reason(archive, source.instance, error))


def _reason(archive: Archive, instance: Instance, error: Exception) -> Message:
    if not isinstance(error, NotHeld):
        return message_of(error)
    # Shorter than the error's own words, so that an Error Comment has room for the place.
    holders = ", ".join(archive.holders(instance.study, instance.digest)) or message("another node")
    return message("It is at {holders}, not here now. Try again once the link is up.", holders=holders)


def _send(archive: Archive, association: Association, source: Opened, fields: Command) -> Result | None:
    instance = source.instance
    contexts = {
        context.syntax: id_
        for id_, context in association.contexts.items()
        if context.sop_class == instance.sop_class and context.peer_is_scp
    }
    if not contexts:
        reason = message("The peer does not take SOP class {uid}.", uid=instance.sop_class[:64])
        return Result(instance, "failed", reason)
    padded = False
    # DCMTK, and so Orthanc, aborts on a data set of odd length. Others take it as it was stored.
    if instance.size % 2 and association.peer_is_dcmtk:
        padded = instance.syntax in syntaxes.DEFLATING
        if not padded:
            contexts.pop(instance.syntax, None)
    syntax = retrieve.choose_syntax(archive, instance, contexts)
    if syntax is None:
        reason = message("The peer takes no syntax that {uid} converts to.", uid=instance.syntax)
        return Result(instance, "failed", reason)
    data = chain(source.data_set(syntax), [b"\0"] if padded and source.is_verbatim(syntax) else [])
    uids = {"AffectedSOPClassUID": instance.sop_class, "AffectedSOPInstanceUID": instance.sop_uid[:64]}
    association.request(contexts[syntax], Operation.C_STORE, data, Priority=0, **uids, **fields)
    return None


def _result(instance: Instance, response: Command) -> Result:
    if response["Status"] == Status.SUCCESS:
        return Result(instance, "completed")
    state: Literal["warning", "failed"] = "warning" if commands.is_warning(response["Status"]) else "failed"
    return Result(instance, state, message("The peer answered {status}.", status=commands.describe(response)))


def _batches(instances: Sequence[Instance]) -> Iterator[tuple[list[Proposal], list[Instance]]]:
    """Groups the instances so that each group's contexts fit one association. The last has invalid UIDs."""
    kinds: dict[tuple[str, str], list[Instance]] = {}
    for instance in instances:
        kinds.setdefault((instance.sop_class, instance.syntax), []).append(instance)
    proposals: dict[Proposal, None] = {}
    batch: list[Instance] = []
    invalid: list[Instance] = []
    for (sop_class, syntax), alike in kinds.items():
        if not (_UID.fullmatch(sop_class) and _UID.fullmatch(syntax)):
            invalid += alike
            continue
        # A context for each syntax, so that a peer that can take the stored one is never sent another.
        needed: dict[Proposal, None] = {(sop_class, (one,)): None for one in (syntax, *LITTLE_ENDIAN)}
        if len(proposals | needed) > MAX_CONTEXTS:
            yield list(proposals), batch
            proposals, batch = {}, []
        proposals |= needed
        batch += alike
    yield list(proposals), batch
    yield [], invalid
