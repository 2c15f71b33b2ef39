"""The bodies that edgenodes exchange, and their encoding. docs/sync-protocol.md specifies them."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Annotated, Any, TypeVar

import msgspec
import zstandard

from edgenode.model.documents import StudyKey
from edgenode.model.errors import BadCall
from edgenode.model.message import Message, from_peer
from edgenode.sync.trust.lineage import Descent, NodeName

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


class Join(msgspec.Struct):
    protocol: Version
    secret: Secret
    credential: Secret
    role: Annotated[str, msgspec.Meta(max_length=32)]
    descent: Descent


class Hello(msgspec.Struct):
    protocol: Version
    below: Annotated[list[Descent], msgspec.Meta(max_length=MAX_NODES)] = []
    lazy: bool = False
    pins: Annotated[list[Pin], msgspec.Meta(max_length=2)] = []
    next_credential: Pin | None = None
    """Its SHA-256."""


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
