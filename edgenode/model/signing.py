"""Signs documents, so that any node may carry one and none can forge it."""

from edgenode.model import canonical
from edgenode.model.canonical import Json
from edgenode.model.documents import DOCUMENT_VERSION, Document
from edgenode.model.errors import BadDocument

_PURPOSE = b"edgenode document 1\n"


def sign(secret: bytes, data: bytes) -> tuple[str, str]:
    """The public key and the Ed25519 signature, both in hex."""
    # Imported here because it is slow, and `status` never needs it.
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

    key = Ed25519PrivateKey.from_private_bytes(secret)
    return key.public_key().public_bytes_raw().hex(), key.sign(data).hex()


def is_valid(key: str, signature: str, data: bytes) -> bool:
    from cryptography.exceptions import InvalidSignature
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

    try:
        Ed25519PublicKey.from_public_bytes(bytes.fromhex(key)).verify(bytes.fromhex(signature), data)
    except (InvalidSignature, ValueError):
        return False
    return True


def signed(secret: bytes, kind: str, origin: str, study: str, fields: Json) -> Json:
    """The fields of a new document, with `signed`: its writer's key, and a signature of all the rest."""
    body = {**fields, "v": DOCUMENT_VERSION, "kind": kind, "origin": origin, "study": study}
    return fields | {"signed": list(sign(secret, _PURPOSE + canonical.encode(body)))}


def key_of(document: Document) -> str:
    """The key that signed a document, or "" if it is unsigned.

    Raises `BadDocument` if the signature is false.
    """
    if "signed" not in document.body:
        return ""
    body = dict(document.body)
    match body.pop("signed"):
        case [str(key), str(signature)] if is_valid(key, signature, _PURPOSE + canonical.encode(body)):
            return key
    raise BadDocument("The document's signature is not valid.")
