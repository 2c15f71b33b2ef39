"""The DICOM devices that this node knows: they may query, retrieve and be sent to. Node-private."""

import re
from dataclasses import astuple, dataclass, field
from urllib.parse import urlsplit

from edgenode.dicom.charsets import declared_codec
from edgenode.model.errors import BadCall, NotFound
from edgenode.storage.sqlite import Database

_SCHEMA = [
    """
    CREATE TABLE devices (
        aet TEXT PRIMARY KEY, host TEXT NOT NULL, port INTEGER NOT NULL, charset TEXT NOT NULL,
        tls INTEGER NOT NULL, any_address INTEGER NOT NULL, dicomweb TEXT NOT NULL, token TEXT NOT NULL)
    """
]
_ADDRESS = re.compile(r"(?:\[([0-9A-Fa-f:.]+(?:%\w+)?)\]|([\w.-]{1,253})):([0-9]{1,5})", re.ASCII)


@dataclass(frozen=True)
class Device:
    aet: str
    host: str
    port: int
    charset: str = ""
    """The Specific Character Set of what it sends without naming one."""
    tls: bool = False
    any_address: bool = False
    """Whether it may call from an address other than `host`."""
    dicomweb: str = ""
    """The root URL of its DICOMweb services, which may hold a user and password."""
    token: str = field(default="", repr=False)
    """A bearer token for `dicomweb`."""

    @property
    def address(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_address(text: str) -> tuple[str, int]:
    parts = _ADDRESS.fullmatch(text.strip())
    if not parts or not 1 <= int(parts[3]) <= 65535:
        raise BadCall("{text} is not an address. Write HOST:PORT, such as 192.168.1.20:104.", text=repr(text))
    return parts[1] or parts[2], int(parts[3])


def checked_title(aet: str) -> str:
    """A device's AE title. The standard allows only ASCII, but devices are named in any language."""
    if not (re.fullmatch(r"[^\\]{1,16}", aet.strip()) and aet.strip().isprintable()):
        raise BadCall("{aet} is not an AE title. Use 1 to 16 characters, with no backslash.", aet=repr(aet))
    return aet.strip()


def check_charset(charset: str) -> None:
    if declared_codec(charset) is None:
        raise BadCall(
            "{charset} is not a character set. Give a DICOM term such as 'ISO_IR 144'.", charset=repr(charset)
        )


def add(db: Database, device: Device) -> None:
    """Registers a device, in place of any with its AE title."""
    check_charset(device.charset)
    if device.dicomweb and not _is_web_address(device.dicomweb):
        raise BadCall("The DICOMweb address is not a URL. Write it as https://pacs.example/dicom-web.")
    db.ensure("devices", _SCHEMA)
    values = (checked_title(device.aet), *astuple(device)[1:])
    db.execute("REPLACE INTO devices VALUES (?, ?, ?, ?, ?, ?, ?, ?)", values)


def remove(db: Database, aet: str) -> None:
    db.execute("DELETE FROM devices WHERE aet = ?", (get(db, aet).aet,))


def find(db: Database, aet: str) -> Device | None:
    return next((device for device in registered(db) if device.aet == aet.strip()), None)


def get(db: Database, aet: str) -> Device:
    if device := find(db, aet):
        return device
    raise NotFound(
        "No device is registered as {aet}. Add it with `edgenode device add AET HOST:PORT`.", aet=repr(aet)
    )


def registered(db: Database) -> list[Device]:
    db.ensure("devices", _SCHEMA)
    return [
        Device(aet, host, port, charset, bool(tls), bool(anywhere), url, token)
        for aet, host, port, charset, tls, anywhere, url, token in db.rows("SELECT * FROM devices ORDER BY 1")
    ]


def _is_web_address(url: str) -> bool:
    try:
        parts = urlsplit(url)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False
