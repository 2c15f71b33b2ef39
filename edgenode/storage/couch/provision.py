"""Creates a node's databases and users. Only this and the mirrors' jobs use an administrator's login."""

import http.client
import secrets
import ssl
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import couchdb

from edgenode.model.canonical import Json
from edgenode.model.errors import BadCall, NewerFormat, Refused, Unavailable
from edgenode.model.message import message
from edgenode.storage.couch import design
from edgenode.storage.couch.address import (
    ADMIN_LOGIN_FILE,
    NODE_LOGIN_FILE,
    Address,
    Login,
    parse_url,
    read_login,
    write_login,
)
from edgenode.storage.couch.lockout import LoginGate
from edgenode.storage.durable import make_folder

TIMEOUT_SECONDS = 30
OLDEST_COUCHDB = 3


def provision(url: str, name: str, folder: Path) -> dict[str, str]:
    """Sets the server up for this node, and returns its [storage] settings. What exists is kept."""
    admin = parse_url(url, name)
    create_databases(admin)
    user = create_user(admin, may_erase=True)
    make_folder(folder)
    save_logins(folder, user, admin)
    return {"couchdb": admin.server, "databases": admin.databases}


def save_logins(folder: Path, user: Address, admin: Address) -> None:
    write_login(folder / NODE_LOGIN_FILE, user.login)
    write_login(folder / ADMIN_LOGIN_FILE, admin.login)


def create_databases(admin: Address) -> None:
    with connect(admin) as server:
        _check_server(server, admin)
        for name in ("_users", "_replicator", admin.catalog, admin.objects):
            with suppress(couchdb.PreconditionFailed):
                server.create(name)
        catalog, objects = server[admin.catalog], server[admin.objects]
        _grant(catalog, members=admin.databases)
        # Compaction, which gives space back, is for a database's administrators only.
        _grant(objects, members=admin.databases, admins=_eraser_role(admin))
        _install(catalog, design.rules("catalog"))
        _install(objects, design.rules("objects"))
        _install(catalog, design.views())


def create_user(admin: Address, *, may_erase: bool) -> Address:
    """Creates a CouchDB user. Each call makes a new one, so that no process locks another out."""
    login = Login(f"{admin.databases}-{secrets.token_hex(4)}", secrets.token_urlsafe(32))
    roles = [admin.databases, _eraser_role(admin)] if may_erase else [admin.databases]
    with connect(admin) as server:
        user = {"type": "user", "name": login.user, "password": login.password, "roles": roles}
        server["_users"][f"org.couchdb.user:{login.user}"] = user
    return replace(admin, login=login)


def delete_user(admin: Address, user: str) -> None:
    with connect(admin) as server, suppress(couchdb.ResourceNotFound):
        users = server["_users"]
        users.delete(users[f"org.couchdb.user:{user}"])


def is_same_place(one: Address, other: Address) -> bool:
    """Whether two addresses lead to the same databases, as opposed to copies of them."""
    mark = f"_local/{secrets.token_hex(8)}"
    with connect(one) as server:
        catalog = server[one.catalog]
        catalog[mark] = {}
        with connect(other) as other_server:
            is_there = other_server[other.catalog].get(mark) is not None
        catalog.delete(catalog[mark])
    return is_there


@contextmanager
def connect(address: Address, seconds: float = TIMEOUT_SECONDS) -> Iterator[Any]:
    """Opens a `couchdb.Server`, and turns its failures into errors that a user can act on."""
    where = message("CouchDB at {server}", server=address.server)
    server = couchdb.Server(address.server, session=couchdb.Session(timeout=seconds, max_redirects=-1))
    server.resource.headers["Authorization"] = address.login.header
    try:
        yield server
    except (couchdb.Unauthorized, couchdb.Forbidden):
        raise Refused(
            "{where} refuses the login. Give a server administrator's name and password.", where=where
        ) from None
    except ssl.SSLError:
        raise Unavailable("TLS to {where} fails. Name its authority in SSL_CERT_FILE.", where=where) from None
    except (OSError, http.client.HTTPException):
        raise Unavailable(
            "{where} does not answer. Check the address, and that it is running.", where=where
        ) from None
    except (couchdb.HTTPError, couchdb.http.RedirectLimit) as error:
        problem = type(error).__name__
        raise Unavailable(
            "{where} fails with {problem}. Check the address, and see its log.", where=where, problem=problem
        ) from None


@contextmanager
def connect_as_admin(folder: Path, node: Address, seconds: float = TIMEOUT_SECONDS) -> Iterator[Any]:
    """Like `connect`, with the administrator's login that the node keeps, unless it was just refused."""
    admin = replace(node, login=read_login(folder / ADMIN_LOGIN_FILE))
    gate = LoginGate(folder / "spool", admin)
    outdated = Refused(
        "CouchDB at {server} refuses the administrator's login that this node has. Run `edgenode migrate "
        "--couchdb URL` with the same server and the new password.",
        server=node.server,
    )
    if not gate.may_try():
        raise outdated
    try:
        with connect(admin, seconds) as server:
            yield server
    except Refused:
        gate.refused()
        raise outdated from None
    gate.accepted()


def _check_server(server: Any, admin: Address) -> None:
    try:
        _, _, welcome = server.resource.get_json()
    except ssl.SSLError:  # an untrusted certificate is a ValueError too
        raise
    except (ValueError, TypeError, couchdb.ResourceNotFound):
        welcome = None
    if not isinstance(welcome, dict) or not {"couchdb", "express-pouchdb"} & welcome.keys():
        raise BadCall(
            "{server} is not a CouchDB server. Give the server's address, not a database's.",
            server=admin.server,
        )
    if "couchdb" in welcome and int(welcome["version"].partition(".")[0]) < OLDEST_COUCHDB:
        raise BadCall(
            "{server} runs CouchDB {version}. Upgrade it to {oldest_couchdb}.",
            server=admin.server,
            version=welcome["version"],
            oldest_couchdb=OLDEST_COUCHDB,
        )


def _eraser_role(address: Address) -> str:
    """The name of the role that may delete. `validate_doc_update` recognises it by its ending."""
    return f"{address.databases}:node"


def _grant(database: Any, **roles: str) -> None:
    """Adds to a database's `_security`, keeping anybody whom an administrator put there."""
    security = database.security
    for group in ("admins", "members"):
        granted = security.setdefault(group, {}).setdefault("roles", [])
        granted += [role for role in ("_admin", roles.get(group)) if role and role not in granted]
    database.security = security


def _install(database: Any, document: Json) -> None:
    old = database.get(document["_id"], {})
    if old.get("format", design.FORMAT) > design.FORMAT:
        raise NewerFormat(
            message("The CouchDB database {name}", name=database.name), old["format"], design.FORMAT
        )
    if any(old.get(key) != value for key, value in document.items()):
        with suppress(couchdb.ResourceConflict):  # another process is installing the same
            database.save({"identity": secrets.token_hex(16), **old, **document})
