"""Local accounts, their sessions, and bearer tokens. Only hashes of secrets are stored."""

import hashlib
import hmac
import re
import secrets
import sqlite3
import time
import unicodedata
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime

from edgenode.model.errors import BadCall, NewerFormat, NotFound, OutOfSpace
from edgenode.model.message import message
from edgenode.storage.sqlite import Database
from edgenode.web.access import ROLES

MAX_SESSION_SECONDS = 12 * 3600
_TOUCH_SECONDS = 30
_NAME = re.compile(r"\w[\w.@-]{0,63}")
_PASSWORD_VERSION = 1
# One of OWASP's settings for scrypt: 32 MiB suits a small PC, and p makes up the work.
_SCRYPT = {"n": 2**15, "r": 8, "p": 3, "maxmem": 64 << 20}
_UNAMBIGUOUS = "abcdefghjkmnpqrstuvwxyz23456789"

_SCHEMA = [
    """
    CREATE TABLE users (
        name TEXT PRIMARY KEY, full_name TEXT NOT NULL, role TEXT NOT NULL, disabled INTEGER NOT NULL,
        password TEXT NOT NULL);
    CREATE TABLE sessions (
        hash TEXT PRIMARY KEY, user TEXT NOT NULL, began REAL NOT NULL, seen REAL NOT NULL);
    CREATE TABLE tokens (
        name TEXT PRIMARY KEY, role TEXT NOT NULL, created TEXT NOT NULL, hash TEXT NOT NULL UNIQUE);
    """
]


@dataclass(frozen=True)
class User:
    """A person's account on this node."""

    name: str
    full_name: str
    role: str
    disabled: bool


@dataclass(frozen=True)
class Token:
    """A program's bearer token, without its secret."""

    name: str
    role: str
    created: str


def _tables(db: Database) -> Database:
    db.ensure("accounts", _SCHEMA)
    return db


def normal_name(name: str) -> str:
    """Returns an account's name in its stored form. Case and outer spaces are ignored, as phones add both."""
    return unicodedata.normalize("NFKC", name).strip().casefold()


def _check(name: str, role: str) -> None:
    if not _NAME.fullmatch(name):
        raise BadCall("A name has 1 to 64 letters, digits, '.', '@', '_' or '-', and no spaces.")
    if role not in ROLES:
        raise BadCall("The role must be one of: {choices}.", choices=", ".join(ROLES))


def _full_name(text: str) -> str:
    text = " ".join(text.split())
    # It signs reports, as a DICOM person name.
    if len(text) > 64 or not text.isprintable() or set(text) & set("\\=^"):
        raise BadCall("A full name has at most 64 characters, and none of \\ = ^.")
    return text


def _digest(secret: str) -> str:
    return hashlib.sha256(secret.encode("utf-8", "replace")).hexdigest()


def _password_hash(password: str, salt: str) -> str:
    data = unicodedata.normalize("NFKC", password).encode("utf-8", "replace")
    return f"{_PASSWORD_VERSION}${salt}${hashlib.scrypt(data, salt=salt.encode(), dklen=32, **_SCRYPT).hex()}"


def _new_hash(name: str, password: str) -> str:
    if not 10 <= len(password) <= 256:
        raise BadCall("A password has 10 to 256 characters.")
    if len(set(password)) < 5 or normal_name(password) == name:
        raise BadCall("That password is too easy to guess. A few unrelated words make a good one.")
    return _password_hash(password, secrets.token_hex(16))


def new_password() -> str:
    """Generates a password that is easy to read aloud and to type."""
    return "-".join("".join(secrets.choice(_UNAMBIGUOUS) for _ in range(4)) for _ in range(4))


def users(db: Database) -> list[User]:
    rows = _tables(db).rows("SELECT name, full_name, role, disabled FROM users ORDER BY name")
    return [User(name, full_name, role, bool(disabled)) for name, full_name, role, disabled in rows]


def _user(db: Database, name: str) -> User | None:
    row = _tables(db).one("SELECT full_name, role, disabled FROM users WHERE name = ?", (name,))
    return User(name, row[0], row[1], bool(row[2])) if row else None


def add_user(db: Database, name: str, role: str, password: str, full_name: str = "") -> User:
    """Creates an account. Raises `BadCall` if the name is taken or a value is not allowed."""
    name = normal_name(name)
    _check(name, role)
    values = (name, _full_name(full_name), role, _new_hash(name, password))
    with _tables(db).write() as c:
        if not c.execute("INSERT OR IGNORE INTO users VALUES (?, ?, ?, 0, ?)", values).rowcount:
            raise BadCall("An account of that name exists already. Choose another name.")
    return User(name, values[1], role, False)


def change_user(
    db: Database,
    name: str,
    *,
    role: str | None = None,
    full_name: str | None = None,
    disabled: bool | None = None,
    password: str | None = None,
) -> str:
    """Changes the given fields of an account, and returns a summary for the audit trail.

    Accounts are disabled and never deleted, so that a name in the trail always means one person.
    """
    name = normal_name(name)
    if not _NAME.fullmatch(name) or not _user(db, name):
        raise NotFound("There is no such account. `edgenode user list` shows them.")
    if role is not None:
        _check(name, role)
    values = (
        role,
        full_name and _full_name(full_name),
        disabled,
        None if password is None else _new_hash(name, password),
    )
    with db.write() as c:
        admins = _admins(c)
        c.execute(
            """UPDATE users SET role = coalesce(?, role), full_name = coalesce(?, full_name),
               disabled = coalesce(?, disabled), password = coalesce(?, password) WHERE name = ?""",
            (*values, name),
        )
        if admins and not _admins(c):
            raise BadCall("This is the last administrator. Make another one first.")
        if disabled or password is not None:
            c.execute("DELETE FROM sessions WHERE user = ?", (name,))
    words = (f"role {role}", f"full name {values[1]}", "disabled" if disabled else "enabled", "new password")
    return f"account {name}: " + ", ".join(
        word for word, value in zip(words, values, strict=True) if value is not None
    )


def _admins(c: sqlite3.Connection) -> int:
    return int(c.execute("SELECT count(*) FROM users WHERE role = 'admin' AND NOT disabled").fetchone()[0])


def check_password(db: Database, name: str, password: str) -> bool:
    """Returns whether the password is right. An unknown name takes as long, so timing reveals no names."""
    name = normal_name(name)
    sql = "SELECT password FROM users WHERE name = ? AND NOT disabled"
    row = _tables(db).one(sql, (name,)) if _NAME.fullmatch(name) else None
    stored: str = row[0] if row else f"{_PASSWORD_VERSION}$$"
    version, salt, _ = stored.split("$")
    if int(version) > _PASSWORD_VERSION:
        raise NewerFormat(message("The account's password"), int(version), _PASSWORD_VERSION)
    return hmac.compare_digest(stored, _password_hash(password, salt))


def start_session(db: Database, name: str) -> str:
    """Starts a session, and returns the secret for its cookie."""
    secret, now = secrets.token_urlsafe(32), time.time()
    with _tables(db).write() as c:
        c.execute("DELETE FROM sessions WHERE abs(? - began) > ?", (now, MAX_SESSION_SECONDS))
        c.execute("INSERT INTO sessions VALUES (?, ?, ?, ?)", (_digest(secret), normal_name(name), now, now))
    return secret


def session_user(db: Database, secret: str, idle_seconds: float, *, touch: bool = True) -> User | None:
    """Returns the user of a session that has not expired. With `touch`, the session counts as used now.

    A clock that jumps either way only ends sessions.
    """
    digest, now = _digest(secret), time.time()
    row = _tables(db).one("SELECT user, began, seen FROM sessions WHERE hash = ?", (digest,))
    if not row or abs(now - row[1]) > MAX_SESSION_SECONDS or abs(now - row[2]) > idle_seconds:
        return None
    if touch and abs(now - row[2]) > _TOUCH_SECONDS:
        with suppress(OutOfSpace):  # Home must still open, to say that the disk is full.
            db.execute("UPDATE sessions SET seen = ? WHERE hash = ?", (now, digest))
    return _user(db, row[0])


def end_session(db: Database, secret: str) -> None:
    with _tables(db).write() as c:
        c.execute("DELETE FROM sessions WHERE hash = ?", (_digest(secret),))


def tokens(db: Database) -> list[Token]:
    return [Token(*row) for row in _tables(db).rows("SELECT name, role, created FROM tokens ORDER BY name")]


def create_token(db: Database, name: str, role: str) -> str:
    """Creates a token and returns its secret, which is not stored."""
    _check(name, role)
    secret = "ent_" + secrets.token_urlsafe(32)
    values = (name, role, datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ"), _digest(secret))
    with _tables(db).write() as c:
        if not c.execute("INSERT OR IGNORE INTO tokens VALUES (?, ?, ?, ?)", values).rowcount:
            raise BadCall("A token of that name exists already. Revoke it first, or choose another name.")
    return secret


def find_token(db: Database, secret: str) -> Token | None:
    row = _tables(db).one("SELECT name, role, created FROM tokens WHERE hash = ?", (_digest(secret),))
    return Token(*row) if row else None


def revoke_token(db: Database, name: str) -> None:
    with _tables(db).write() as c:
        if not _NAME.fullmatch(name) or not c.execute("DELETE FROM tokens WHERE name = ?", (name,)).rowcount:
            raise NotFound("There is no such token. `edgenode token list` shows them.")


def copy_administrators(source: Database, target: Database) -> None:
    """Gives a new node the administrators of the one that it was cloned from, so that they can sign in."""
    for row in _tables(source).rows("SELECT * FROM users WHERE role = 'admin'"):
        _tables(target).execute(f"INSERT INTO users VALUES ({', '.join('?' * len(row))})", tuple(row))
