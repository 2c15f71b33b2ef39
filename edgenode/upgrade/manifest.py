"""A release's signed list of wheels. docs/formats.md specifies it.

The operator signs it with a key that is on no hub, so a hub can carry a release but not make or change one.
"""

import hashlib
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Annotated

import msgspec

from edgenode.model import signing
from edgenode.model.documents import DIGEST
from edgenode.model.errors import BadCall, NewerFormat, Refused
from edgenode.model.message import message

MANIFEST_FILE = "release.json"
MANIFEST_VERSION = 1
MAX_MANIFEST_BYTES = 1 << 20
WHEEL_NAME = r"[A-Za-z0-9][A-Za-z0-9._+!-]{0,200}\.whl"
_PURPOSE = b"edgenode release 1\n"
_VERSION = r"[0-9]{1,6}(\.[0-9]{1,6}){1,3}"


class Wheel(msgspec.Struct, frozen=True):
    name: Annotated[str, msgspec.Meta(pattern=rf"\A{WHEEL_NAME}\Z")]
    size: Annotated[int, msgspec.Meta(ge=1)]
    sha256: Annotated[str, msgspec.Meta(pattern=rf"\A{DIGEST}\Z")]


class Manifest(msgspec.Struct, frozen=True):
    v: int
    version: Annotated[str, msgspec.Meta(pattern=rf"\A{_VERSION}\Z")]
    serial: int
    """Orders the manifests of one version, such as one for a few sites and then one for all."""
    wheels: list[Wheel]
    sites: list[str] = []
    """The only sites that install it. Empty: all."""

    @property
    def order(self) -> tuple[tuple[int, ...], int]:
        return numbers_of(self.version), self.serial

    def is_for(self, site: str, running: str) -> bool:
        """Whether this site should install it.

        No site ever takes the version that it runs, or an older one.
        """
        return numbers_of(self.version) > numbers_of(running) and (not self.sites or site in self.sites)


class _Envelope(msgspec.Struct):
    manifest: str
    key: str
    signature: str


def numbers_of(version: str) -> tuple[int, ...]:
    numbers = [int(part) for part in re.findall(r"[0-9]+", version)[:4]]
    return (*numbers, *[0] * (4 - len(numbers)))


def describe(path: Path) -> Wheel:
    with path.open("rb") as file:
        return Wheel(path.name, path.stat().st_size, hashlib.file_digest(file, "sha256").hexdigest())


def sign(secret: bytes, wheelhouse: Path, serial: int, sites: Sequence[str]) -> bytes:
    """The text of `release.json` for the wheels in a folder."""
    wheels = [describe(path) for path in sorted(wheelhouse.glob("*.whl"))]
    versions = dict(wheel.name.split("-")[:2] for wheel in wheels if "-" in wheel.name)
    if len(versions) < len(wheels) or not {"edgenode", "pip"} <= versions.keys():
        raise BadCall(
            "{folder} must hold edgenode, pip, and one wheel of each dependency. Run `make wheelhouse`.",
            folder=wheelhouse,
        )
    if not re.fullmatch(_VERSION, versions["edgenode"]):
        raise BadCall("A release's version is made of numbers, such as 1.2.0.")
    text = msgspec.json.encode(
        Manifest(MANIFEST_VERSION, versions["edgenode"], serial, wheels, sorted(sites))
    )
    return msgspec.json.encode(_Envelope(text.decode(), *signing.sign(secret, _PURPOSE + text)))


def serial_of(data: bytes) -> int:
    """The serial number in a signed manifest, whoever signed it; or 0."""
    try:
        return msgspec.json.decode(msgspec.json.decode(data, type=_Envelope).manifest, type=Manifest).serial
    except msgspec.DecodeError:
        return 0


def verified(data: bytes, keys: Collection[str]) -> Manifest:
    """The manifest, if one of these keys has signed it."""
    try:
        envelope = msgspec.json.decode(data[:MAX_MANIFEST_BYTES], type=_Envelope)
        text = envelope.manifest.encode()
        if envelope.key not in keys or not signing.is_valid(
            envelope.key, envelope.signature, _PURPOSE + text
        ):
            raise Refused("The release is not signed with a key that this site has pinned.")
        manifest = msgspec.json.decode(text, type=Manifest)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        raise BadCall("The release's list of files is damaged. Copy it again.") from None
    if manifest.v > MANIFEST_VERSION:
        raise NewerFormat(message("The release's list of files"), manifest.v, MANIFEST_VERSION)
    return manifest
