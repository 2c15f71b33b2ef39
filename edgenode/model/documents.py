"""Catalog documents: immutable, written by one node, and each about exactly one study."""

import hashlib
import hmac
import re
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import msgspec

from edgenode.model import canonical
from edgenode.model.attributes import SOP_CLASS_UID, text_of
from edgenode.model.canonical import Json
from edgenode.model.errors import BadDocument

DOCUMENT_VERSION = 1
# Half of CouchDB's cap, which it applies to its own, longer spelling of the JSON.
MAX_DOCUMENT_BYTES = 4_000_000
MAX_DOCUMENT_DEPTH = 128
MAX_STUDY_UID_CHARS = 256
MAX_OBJECT_BYTES = 1 << 40
MAX_INCARNATION_CHARS = 32
NODE_NAME = r"[A-Za-z0-9][A-Za-z0-9._-]{0,62}"
DIGEST = r"[0-9a-f]{64}"
VIA_IMPORT = "import"
"""The `source.via` of an instance that was imported. It may be old, unlike what a device has just sent."""

_ID = re.compile(rf"([a-z][a-z0-9-]{{0,31}}):({NODE_NAME}):([A-Za-z0-9._~-]{{1,128}})")
_REVISION = re.compile(r"1-[0-9a-f]{32}")
_SEAL = re.compile(r"[0-9a-f]{24}")

Digest = Annotated[str, msgspec.Meta(pattern=rf"\A{DIGEST}\Z")]
StudyKey = Annotated[str, msgspec.Meta(pattern=rf"(?s)\A{NODE_NAME}:.{{1,{MAX_STUDY_UID_CHARS}}}\Z")]


class ObjectRef(NamedTuple):
    digest: str
    size: int


@dataclass(frozen=True, slots=True)
class Document:
    """One catalog document. `body` is everything but `_id` and `_rev`, and is never changed."""

    id: str
    rev: str
    body: Json

    @property
    def kind(self) -> str:
        return str(self.body["kind"])

    @property
    def origin(self) -> str:
        return str(self.body["origin"])

    @property
    def study(self) -> str:
        return str(self.body["study"])

    @property
    def clock(self) -> int:
        return int(self.body.get("clock", 0))

    @property
    def incarnation(self) -> str:
        """Which life of its writer's store held the objects that it names. Release 0.1.0 wrote none."""
        return str(self.body.get("incarnation", ""))[:MAX_INCARNATION_CHARS]

    @property
    def objects(self) -> list[ObjectRef]:
        return [ObjectRef(item["digest"], item["size"]) for item in self.body.get("objects", ())]

    def as_json(self) -> Json:
        return {"_id": self.id, "_rev": self.rev, **self.body}


def study_key(site: str, study_uid: str) -> str:
    """The key of a study: its UID, with the site where it began.

    The site is part of it so that a node that merely uses the same UID reaches nothing.
    """
    return f"{site}:{study_uid}"


def site_of(study: str) -> str:
    return study.partition(":")[0]


def uid_of(study: str) -> str:
    return study.partition(":")[2]


def origin_of(document_id: str) -> str:
    return document_id.split(":", 2)[1]


def header_of(instance: Document) -> Json:
    """An instance's header. One that names no SOP class is given the class that it was sent as."""
    header: Json = instance.body["header"]
    source = instance.body.get("source")
    sent_as = source.get("sop_class") if isinstance(source, dict) else None
    if text_of(header, SOP_CLASS_UID) or not isinstance(sent_as, str):
        return header
    return header | {SOP_CLASS_UID: {"vr": "UI", "Value": [sent_as]}}


def new_document(kind: str, origin: str, secret: bytes, study: str, fields: Json) -> Document:
    """Builds a document with its id and revision. `fields` must be canonical: see `canonical.clean`."""
    body = {**fields, "v": DOCUMENT_VERSION, "kind": kind, "origin": origin, "study": study}
    rev = _revision(_encoded(body))
    return Document(f"{kind}:{origin}:{_seal(secret, rev)}", rev, body)


def is_sealed_by(document: Document, secret: bytes) -> bool:
    """Whether the id carries the HMAC of this secret. A restored node knows its own work by that."""
    return hmac.compare_digest(document.id.rpartition(":")[2], _seal(secret, document.rev))


class _Reference(msgspec.Struct):
    digest: Digest
    size: Annotated[int, msgspec.Meta(ge=0, le=MAX_OBJECT_BYTES)]


class _Envelope(msgspec.Struct):
    v: Annotated[int, msgspec.Meta(ge=1)]
    kind: str
    origin: str
    study: StudyKey
    clock: Annotated[int, msgspec.Meta(ge=0, le=canonical.MAX_SAFE_INTEGER)] = 0
    at: Annotated[str, msgspec.Meta(max_length=40)] = ""
    objects: list[_Reference] = []


def parse_document(value: Any) -> Document:
    """Checks a document that comes from outside, in CouchDB's JSON form."""
    if not isinstance(value, dict):
        raise BadDocument("A document must be a JSON object.")
    id_, rev = str(value.get("_id")), str(value.get("_rev"))
    parts = _ID.fullmatch(id_)
    if not parts:
        raise BadDocument("A document's id must be <kind>:<origin node>:<key>.")
    if value.get("_deleted") or not _REVISION.fullmatch(rev):
        raise BadDocument("Documents are never edited or deleted. Write a new document instead.")
    body = {key: item for key, item in value.items() if key not in ("_id", "_rev", "_revisions")}
    if any(key.startswith("_") for key in body):
        raise BadDocument("A document has no attachments, and no other field that starts with '_'.")
    if _is_too_deep(body):
        raise BadDocument("A document may be nested {limit} deep.", limit=MAX_DOCUMENT_DEPTH)
    try:
        envelope = msgspec.convert(body, _Envelope)
    except msgspec.ValidationError as error:
        raise BadDocument("The document breaks the format: {error}.", error=error) from None
    if (envelope.kind, envelope.origin) != parts.group(1, 2):
        raise BadDocument("A document's `kind` and `origin` must be those in its id.")
    # Third-party clients pick their own revisions, so only keys of edgenode's form promise the body's hash.
    if _revision(_encoded(body)) != rev and _SEAL.fullmatch(parts[3]):
        raise BadDocument("The document's revision is not the hash of its body: it was changed or damaged.")
    return Document(id_, rev, body)


def _is_too_deep(body: Json) -> bool:
    level: list[Any] = [body]
    for _ in range(MAX_DOCUMENT_DEPTH):
        level = [
            item
            for parent in level
            for item in (parent.values() if type(parent) is dict else parent)
            if type(item) in (dict, list)
        ]
        if not level:
            return False
    return True


def _encoded(body: Json) -> bytes:
    try:
        data = canonical.encode(body)
    except (UnicodeError, RecursionError):
        raise BadDocument("The document holds invalid Unicode, or is nested too deeply.") from None
    if len(data) > MAX_DOCUMENT_BYTES:
        raise BadDocument(
            "A document may have {limit} bytes. Store the rest as an object.", limit=MAX_DOCUMENT_BYTES
        )
    return data


def _revision(encoded: bytes) -> str:
    return "1-" + hashlib.sha256(encoded).hexdigest()[:32]


def _seal(secret: bytes, rev: str) -> str:
    return hmac.digest(secret, rev.encode(), "sha256").hex()[:24]
