"""The bodies that edgenodes exchange, and their encoding. docs/sync-protocol.md specifies them."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Annotated, Any, TypeVar

import msgspec
import zstandard

from edgenode.model.documents import MAX_INCARNATION_CHARS, Digest, StudyKey
from edgenode.model.errors import BadCall
from edgenode.model.message import Message, from_peer
from edgenode.sync.trust.lineage import Descent, Membership, NodeName

T = TypeVar("T")

PROTOCOL_VERSION = 1
JSON = "application/json"
PACKED_JSON = "application/vnd.edgenode.json+zstd"
SESSION_HEADER = "Edgenode-Session"
POLL_SECONDS = 25
STALL_SECONDS = 40
MAX_BODY_BYTES = 32 << 20
MAX_BATCH = 1000
MAX_NODES = 10_000

_ZSTD_LEVEL = 6

Secret = Annotated[str, msgspec.Meta(min_length=32, max_length=128)]
Version = Annotated[int, msgspec.Meta(ge=1)]
Pin = Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-f]{64}\Z")]
Name = Annotated[str, msgspec.Meta(max_length=256)]
Incarnations = Annotated[
    list[Annotated[str, msgspec.Meta(max_length=MAX_INCARNATION_CHARS)]], msgspec.Meta(max_length=1000)
]


class Join(msgspec.Struct):
    protocol: Version
    secret: Secret
    credential: Secret
    role: Annotated[str, msgspec.Meta(max_length=32)]
    descent: Descent
    rejoining: bool = False
    """The child had a parent of this name before, whose documents it may now bring to the successor."""


class Witness(msgspec.Struct):
    """The newest receipt that a child has from its parent. A parent that lacks it has been rolled back."""

    id: Name
    rev: Name
    study: StudyKey
    incarnation: Name


class Copy(msgspec.Struct):
    """Which copy of a child's folder is calling, so that the parent can tell a clone from the original."""

    run: Name
    """Names the running process."""
    previous: Name
    """The run that this parent accepted last, as far as this copy remembers."""
    place: Name
    """A hash of the machine's identity and the folder's path."""
    checkpoint: Name = ""
    takes_over: bool = False
    """A person has declared this copy to be the node, as by restoring it."""


class Hello(msgspec.Struct):
    protocol: Version
    below: Annotated[list[Descent], msgspec.Meta(max_length=MAX_NODES)] = []
    lazy: bool = False
    pins: Annotated[list[Pin], msgspec.Meta(max_length=2)] = []
    next_credential: Pin | None = None
    """Its SHA-256."""
    incarnations: Incarnations | None = None
    revoked: Annotated[list[NodeName], msgspec.Meta(max_length=MAX_NODES)] = []
    """Those of `below` that are no longer linked through this child."""
    memberships: Annotated[list[Membership], msgspec.Meta(max_length=MAX_NODES)] = []
    last_receipt: Name | None = None
    """Set once the child knows that this parent is retiring: the id of its own last receipt, or ""."""
    witness: Witness | None = None
    copy: Copy | None = None
    rejoining: bool | None = None
    """As in `Join`, for a parent that was on release 0.1.0 then."""


class Welcome(msgspec.Struct):
    protocol: Version
    node: NodeName
    above: list[NodeName] = []
    refused: dict[str, str] = {}
    own_studies: bool = True
    pins: Annotated[list[Pin], msgspec.Meta(max_length=2)] = []
    renew: str | None = None
    """Set while the parent wants a new credential: the SHA-256 of the one that it was offered, or ""."""
    refused_messages: dict[str, Message] = {}
    """The codes and arguments of the reasons in `refused`."""
    incarnations: dict[NodeName, Incarnations] | None = None
    """For the parent and the nodes above it, those whose receipts count. Release 0.1.0 sends none."""
    key: Name = ""
    retiring: list[NodeName] = []
    erase: bool = False
    """The child is to erase all that this parent gave it, and then leave."""


class Objects(msgspec.Struct):
    studies: Annotated[dict[StudyKey, list[Digest]], msgspec.Meta(max_length=10 * MAX_BATCH)]


class Lacking(msgspec.Struct):
    """What a parent does not have of the objects that it was asked about, by study."""

    lacking: dict[str, list[str]]
    wanted: dict[str, list[str]]
    """Those of them that it has yet to get, as opposed to having evicted or erased them."""


class Refusals(msgspec.Struct):
    """How many documents and objects a child has refused from its parent, by reason."""

    counts: Annotated[list[tuple[Message, int]], msgspec.Meta(max_length=20)]


class Clock(msgspec.Struct):
    time: float | None


class Studies(msgspec.Struct):
    studies: Annotated[list[StudyKey], msgspec.Meta(max_length=MAX_BATCH)]


class Revision(msgspec.Struct):
    rev: str


class Change(msgspec.Struct):
    seq: str | None
    id: str
    changes: Annotated[list[Revision], msgspec.Meta(min_length=1)]


class Changes(msgspec.Struct, omit_defaults=True):
    results: list[Change]
    last_seq: str
    pending: int
    withdrawn: list[StudyKey] = []
    bundles: int = 0
    """The number of the last courier bundle packed for this peer. What this page says is newer."""


def encode(value: Any, content_type: str) -> bytes:
    data = msgspec.json.encode(value)
    return zstandard.compress(data, _ZSTD_LEVEL) if content_type == PACKED_JSON else data


def decode(data: bytes, content_type: str, shape: type[T], limit: int = MAX_BODY_BYTES) -> T:
    try:
        if content_type == PACKED_JSON:
            data = zstandard.ZstdDecompressor().stream_reader(data).read(limit + 1)
        if len(data) > limit:
            raise BadCall("This message may have {limit} bytes. Send smaller batches.", limit=limit)
        return msgspec.json.decode(data, type=shape)
    except (zstandard.ZstdError, msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise BadCall("The message breaks the sync protocol: {error}.", error=error) from None


def as_texts(reasons: Mapping[str, Message]) -> dict[str, str]:
    """The English text of each reason, which is all that release 0.1.0 reads."""
    return {key: str(reason) for key, reason in reasons.items()}


def as_reasons(texts: Mapping[str, str], sent: Mapping[str, Message]) -> dict[str, Message]:
    """Pairs the reasons that a peer gave as text with the messages that it sent beside them, if it did."""
    return {key: from_peer(text, sent.get(key)) for key, text in texts.items()}


def error_body(name: str, reason: Message) -> dict[str, str]:
    """An error as CouchDB gives it. `message` is JSON in a string, since 0.1.0 takes only strings here."""
    body = {"error": name, "reason": str(reason)}
    return body | {"message": msgspec.json.encode(reason).decode()} if reason.arguments else body


def reason_in(body: Mapping[str, str]) -> Message:
    """The reason in a body that `error_body` made."""
    sent = None
    with suppress(msgspec.DecodeError, RecursionError):
        sent = msgspec.json.decode(body.get("message", "null"), type=Message | None)
    return from_peer(body.get("reason", ""), sent)
