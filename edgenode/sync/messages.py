"""The bodies that edgenodes exchange, and their encoding. docs/sync-protocol.md specifies them."""

from typing import Annotated, Any, TypeVar

import msgspec
import zstandard

from edgenode.model.documents import StudyKey
from edgenode.model.errors import BadCall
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
