"""The Query/Retrieve SCU: C-FIND, C-MOVE and C-GET in the Study Root model."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

from pydicom import uid as uids
from pynetdicom.presentation import AllStoragePresentationContexts, StoragePresentationContexts

from edgenode.archive.local_node import LocalNode
from edgenode.dimse import classes, commands, datasets
from edgenode.dimse.association import Association
from edgenode.dimse.commands import RESPONSE_BIT, Command, Operation, Status
from edgenode.dimse.negotiation import LITTLE_ENDIAN, MAX_CONTEXTS, Proposal, associate
from edgenode.dimse.wire import AssociationError, DimseMessage
from edgenode.model.canonical import Json
from edgenode.model.errors import Refused, Unavailable
from edgenode.runtime.devices import Device

MAX_MATCHES = 2_000_000
FINDING = [(classes.STUDY_FIND, LITTLE_ENDIAN)]
# Uncompressed first: an archive that takes the first that fits must not compress with loss.
_USUAL_SYNTAXES = (
    *LITTLE_ENDIAN,
    uids.ExplicitVRBigEndian,
    uids.DeflatedExplicitVRLittleEndian,
    uids.RLELossless,
    uids.JPEGLosslessSV1,
    uids.JPEGLossless,
    uids.JPEGLSLossless,
    uids.JPEG2000Lossless,
    uids.HTJ2KLossless,
    uids.JPEG2000,
    uids.JPEGLSNearLossless,
    uids.JPEGBaseline8Bit,
    uids.JPEGExtended12Bit,
    uids.HTJ2K,
    uids.MPEG2MPML,
    uids.MPEG4HP41,
    uids.HEVCMP51,
)
SYNTAXES: tuple[str, ...] = tuple(dict.fromkeys([*_USUAL_SYNTAXES, *uids.AllTransferSyntaxes]))

Store = Callable[[Association, DimseMessage], None]
"""Reads and answers one C-STORE."""


class IncompleteQuery(Unavailable):
    """The archive ended a query without success."""


def find(association: Association, level: str, keys: Mapping[str, str]) -> Iterator[Json]:
    """Yields the answers to a query. Raises `IncompleteQuery` unless it ends in success."""
    _ask(association, classes.STUDY_FIND, Operation.C_FIND, datasets.build(QueryRetrieveLevel=level, **keys))
    for _ in range(MAX_MATCHES + 1):
        if (message := association.receive()) is None:
            raise AssociationError("The peer released the association in the middle of an operation.")
        if message.command.get("Status") == Status.SUCCESS:
            return
        if not commands.is_pending(message.command.get("Status", 0)):
            raise IncompleteQuery(
                "{aet} answered a query with {command}.",
                aet=association.aet,
                command=commands.describe(message.command),
            )
        yield association.read_data_set(message)
    raise AssociationError(
        "{aet} gave over {limit} answers to one query. Narrow it.", aet=association.aet, limit=MAX_MATCHES
    )


def move(local: LocalNode, device: Device, identifier: Json, destination: str) -> Command:
    """Runs a C-MOVE, and returns its final response."""
    with associate(local, device, [(classes.STUDY_MOVE, LITTLE_ENDIAN)]) as association:
        _ask(association, classes.STUDY_MOVE, Operation.C_MOVE, identifier, MoveDestination=destination)
        return _final_response(association, None)


def get(
    local: LocalNode, device: Device, identifier: Json, storage: Sequence[Proposal], store: Store
) -> Command:
    """Runs a C-GET with one of the `storage_proposals`, and returns its final response."""
    proposals = [(classes.STUDY_GET, LITTLE_ENDIAN), *storage]
    with associate(local, device, proposals, as_scp=dict(storage)) as association:
        _ask(association, classes.STUDY_GET, Operation.C_GET, identifier)
        return _final_response(association, store)


def offers_get(local: LocalNode, device: Device) -> bool:
    with associate(local, device, [*FINDING, (classes.STUDY_GET, LITTLE_ENDIAN)]) as association:
        return association.context_for(classes.STUDY_GET) is not None


def storage_proposals(sop_classes: Collection[str]) -> Iterator[list[Proposal]]:
    """The contexts for one C-GET after another, to be tried while instances are still missing.

    A context has one syntax, and an archive that cannot transcode needs the very one that it stores. Not all
    pairs fit one association. Among `sop_classes`, "" stands for classes that the archive did not name.
    """
    known, most = sorted(filter(None, sop_classes)), MAX_CONTEXTS - 1
    if 0 < len(known) == len(sop_classes):
        syntaxes = SYNTAXES if len(known) * len(SYNTAXES) <= most else _USUAL_SYNTAXES
        pairs: list[Proposal] = [(sop_class, (syntax,)) for sop_class in known for syntax in syntaxes]
    else:
        usual, others = (
            [str(one.abstract_syntax) for one in some]
            for some in (StoragePresentationContexts, AllStoragePresentationContexts)
        )
        likely = list(dict.fromkeys(known + usual))[:most]
        yield [(sop_class, _USUAL_SYNTAXES) for sop_class in likely]
        yield [(sop_class, _USUAL_SYNTAXES) for sop_class in others if sop_class not in likely][:most]
        pairs, most = [(one, (syntax,)) for syntax in _USUAL_SYNTAXES for one in likely], len(likely)
    yield from (pairs[start : start + most] for start in range(0, len(pairs), most))


def _ask(association: Association, model: str, operation: Operation, identifier: Json, **fields: str) -> None:
    context = association.context_for(model)
    if context is None:
        name = commands.operation_name(operation)
        raise Refused(
            "{aet} does not offer Study Root {name} to this node. Enable it there.",
            aet=association.aet,
            name=name,
        )
    data = association.encoded(context, identifier)
    association.request(context, operation, data, AffectedSOPClassUID=model, Priority=0, **fields)


def _final_response(association: Association, store: Store | None) -> Command:
    while message := association.receive():
        if store and message.command["CommandField"] == Operation.C_STORE:
            store(association, message)
        elif not message.command["CommandField"] & RESPONSE_BIT or "Status" not in message.command:
            break
        elif not commands.is_pending(message.command["Status"]):
            return message.command
    raise AssociationError("The peer did not finish the retrieval.")
