"""The address of a node's CouchDB databases, and the logins, which are stored apart so that none is shown."""

import base64
import hashlib
import re
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import parse_qsl, unquote, urlsplit

import msgspec

from edgenode.model.errors import BadCall, BadConfig, NewerFormat
from edgenode.model.message import message
from edgenode.model.text import read_text
from edgenode.settings.storage import DATABASE_NAME
from edgenode.storage.durable import write_file

NODE_LOGIN_FILE = "couchdb.json"
ADMIN_LOGIN_FILE = "couchdb-admin.json"
LOGIN_FILE_VERSION = 1
DEFAULT_PREFIX = "edgenode"
_MAX_PREFIX_CHARS = 60
_URL_FORM = message(
    "Write it as http://USER:PASSWORD@HOST:5984, with any of / ? # @ % in the password %-encoded."
)


@dataclass(frozen=True)
class Login:
    user: str
    password: str = field(repr=False)

    @property
    def header(self) -> str:
        return "Basic " + base64.b64encode(f"{self.user}:{self.password}".encode()).decode()


@dataclass(frozen=True)
class Address:
    """A server and the names of a node's databases. `server` holds no credentials, so it may be logged."""

    server: str
    databases: str
    login: Login

    @property
    def catalog(self) -> str:
        return f"{self.databases}-catalog"

    @property
    def objects(self) -> str:
        return f"{self.databases}-objects"


def parse_url(url: str, node: str) -> Address:
    """Reads `http://USER:PASSWORD@HOST:PORT[/PATH][?prefix=P]`. No message repeats any part of it."""
    try:
        parts = urlsplit(url.strip())
        is_url = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_url = False
    if not is_url or re.search(r"[@\s]", parts.path + parts.query + parts.fragment) or " " in parts.netloc:
        raise BadCall("That is not a CouchDB URL. {url_form}", url_form=_URL_FORM)
    if not parts.username or not parts.password:
        raise BadCall(
            "The CouchDB URL lacks the name and password of a server administrator. {url_form}",
            url_form=_URL_FORM,
        )
    options = dict(parse_qsl(parts.query, keep_blank_values=True))
    prefix = options.pop("prefix", DEFAULT_PREFIX)
    if options or not re.fullmatch(DATABASE_NAME, prefix) or len(prefix) > _MAX_PREFIX_CHARS:
        raise BadCall("A CouchDB URL takes one option, ?prefix=, of lower-case letters, digits, '_' and '-'.")
    server = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path.rstrip('/')}"
    login = Login(unquote(parts.username), unquote(parts.password))
    return Address(server, f"{prefix}-{_database_spelling(node)}", login)


class _LoginFile(msgspec.Struct):
    user: str
    password: str
    v: int = LOGIN_FILE_VERSION


def write_login(path: Path, login: Login) -> None:
    write_file(path, msgspec.json.encode(_LoginFile(login.user, login.password)) + b"\n")


def read_login(path: Path) -> Login:
    remedy = message("Run `edgenode migrate --couchdb URL`, with this node's own server, to write it again.")
    if not path.exists():
        raise BadConfig("{path}, which holds a CouchDB login, is missing. {remedy}", path=path, remedy=remedy)
    try:
        stored = msgspec.json.decode(read_text(path), type=_LoginFile)
    except msgspec.DecodeError:
        raise BadConfig("{path} is not a CouchDB login. {remedy}", path=path, remedy=remedy) from None
    if stored.v > LOGIN_FILE_VERSION:
        raise NewerFormat(str(path), stored.v, LOGIN_FILE_VERSION)
    return Login(stored.user, stored.password)


def _database_spelling(node: str) -> str:
    """A node's name as part of a database name.

    CouchDB allows no capitals or dots, and nodes whose names differ only in those must not share databases.
    """
    plain = node.lower().replace(".", "-")
    return plain if plain == node else f"{plain}-{hashlib.sha256(node.encode()).hexdigest()[:8]}"
