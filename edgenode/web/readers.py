"""Readers who use this node's console: their scopes, their pools, and which studies each may see."""

import re
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any
from weakref import WeakKeyDictionary

import msgspec

from edgenode.archive.archive import Archive
from edgenode.archive.local_node import LocalNode
from edgenode.clinical import cases, reports
from edgenode.index.queries.cases import Selection, mask_of
from edgenode.index.studies import Study
from edgenode.model.canonical import Json
from edgenode.model.case import Case
from edgenode.model.documents import NODE_NAME
from edgenode.model.errors import BadCall, NotFound
from edgenode.model.scope import compile_scope
from edgenode.storage.sqlite import Database
from edgenode.sync.trust.peers import Scope
from edgenode.web import accounts

_SCOPED_ROLES = ("radiologist", "viewer")
_STUDIES_AT_ONCE = 1000
_VIEWS_KEPT = 200
_MIGRATIONS = (
    """
    CREATE TABLE profiles (user TEXT PRIMARY KEY, body BLOB NOT NULL);
    CREATE TABLE pools (name TEXT PRIMARY KEY, body BLOB NOT NULL);
    """,
)


class AccountScope(msgspec.Struct, frozen=True):
    """The studies that a peer with these physicians and this filter would get, and these pools' cases."""

    physicians: list[str] = []
    filter: Json | None = None
    pools: list[str] = []

    @property
    def selector(self) -> Json | None:
        return Scope(self.physicians, self.filter).selector


class Profile(msgspec.Struct, frozen=True):
    scope: AccountScope | None = None
    """None: every study on this node."""
    away: bool = False
    registration: str = ""


class Pool(msgspec.Struct, frozen=True):
    name: str
    filter: Json | None = None


@dataclass(frozen=True)
class Reader:
    id: str
    """`account@node`, as claims name a reader."""
    account: str
    name: str
    profile: Profile


def profile_of(local: LocalNode, account: str) -> Profile:
    row = _tables(local).one("SELECT body FROM profiles WHERE user = ?", (account,))
    return msgspec.json.decode(row[0], type=Profile) if row else Profile()


def check_scope(local: LocalNode, role: str, scope: AccountScope | None) -> None:
    if scope is None:
        return
    if role not in _SCOPED_ROLES:
        raise BadCall("Only a radiologist's or a viewer's account can be limited to some studies.")
    Scope(scope.physicians, scope.filter).check()
    if unknown := set(scope.pools) - {pool.name for pool in pools(local)}:
        raise NotFound("There is no pool {name}. `edgenode pool list` shows them.", name=min(unknown)[:64])


def add_account(
    local: LocalNode, name: str, role: str, password: str, full_name: str, scope: AccountScope | None
) -> accounts.User:
    """Creates an account and its scope in one step, so that it is never without the scope."""
    accounts.users(local.private)  # Tables are made outside the transaction.
    with _tables(local).write():
        user = accounts.add_user(local.private, name, role, password, full_name)
        change_profile(local, user.name, scope=scope)
    local.wakeup.notify()
    return user


def change_account(local: LocalNode, name: str, **changes: Any) -> str:
    """As `accounts.change_user`. A new role must suit the scope, and cases are then routed again."""
    scope = profile_of(local, accounts.normal_name(name)).scope
    if changes.get("role"):
        check_scope(local, changes["role"], scope)
    summary = accounts.change_user(local.private, name, **changes)
    local.wakeup.notify()
    return summary


def change_profile(local: LocalNode, account: str, **changes: object) -> None:
    """Changes fields of an account's `Profile`. A reader who goes away gives up their claims."""
    account = accounts.normal_name(account)
    user = next((one for one in accounts.users(local.private) if one.name == account), None)
    if not user:
        raise NotFound("There is no such account. `edgenode user list` shows them.")
    with _tables(local).write() as db:
        profile = msgspec.structs.replace(profile_of(local, account), **changes)
        if "scope" in changes:
            check_scope(local, user.role, profile.scope)
        reports.checked_registration(profile.registration)
        db.execute("REPLACE INTO profiles VALUES (?, ?)", (account, msgspec.json.encode(profile)))
    if profile.away:
        reader = reader_id(local, account)
        for row in local.archive.index.cases.worklist(Selection("mine", reader), -1):
            cases.release(local.archive, row.study.key, reader)
    local.wakeup.notify()


def reader_id(local: LocalNode, account: str) -> str:
    return f"{account}@{local.name}"


def all_readers(local: LocalNode) -> list[Reader]:
    """The radiologists who may sign in here."""
    return [
        Reader(
            reader_id(local, user.name), user.name, user.full_name or user.name, profile_of(local, user.name)
        )
        for user in accounts.users(local.private)
        if user.role == "radiologist" and not user.disabled
    ]


def pools(local: LocalNode) -> list[Pool]:
    """In the order in which they are offered a case: those with a filter first, then by name."""
    rows = _tables(local).rows("SELECT body FROM pools ORDER BY name")
    return sorted((msgspec.json.decode(row[0], type=Pool) for row in rows), key=lambda pool: not pool.filter)


def add_pool(local: LocalNode, pool: Pool) -> None:
    """Adds a pool, or replaces its filter."""
    if not re.fullmatch(NODE_NAME, pool.name):
        raise BadCall("A name is made of letters, digits, '.', '_' and '-'.")
    compile_scope(pool.filter or {})
    _tables(local).execute("REPLACE INTO pools VALUES (?, ?)", (pool.name, msgspec.json.encode(pool)))
    local.wakeup.notify()


def remove_pool(local: LocalNode, name: str) -> None:
    """Its members stay limited to the rest of their scopes, which may be nothing."""
    with _tables(local).write() as db:
        if not db.execute("DELETE FROM pools WHERE name = ?", (name,)).rowcount:
            raise NotFound("There is no pool {name}. `edgenode pool list` shows them.", name=name[:64])
        for user in accounts.users(local.private):
            if (scope := profile_of(local, user.name).scope) and name in scope.pools:
                rest = msgspec.structs.replace(scope, pools=[pool for pool in scope.pools if pool != name])
                profile = msgspec.structs.replace(profile_of(local, user.name), scope=rest)
                db.execute("REPLACE INTO profiles VALUES (?, ?)", (user.name, msgspec.json.encode(profile)))
    local.wakeup.notify()


def study_test(selector: Json | None) -> Callable[[Study], bool]:
    """Whether a study matches a selector, as for a feed. No study matches None."""
    return _study_test(msgspec.json.encode(selector))


@lru_cache(maxsize=1024)
def _study_test(encoded: bytes) -> Callable[[Study], bool]:
    selector = msgspec.json.decode(encoded)
    test = None if selector is None else compile_scope(selector)
    return lambda study: bool(test and study.described and test(study.facts))


def covers(scope: AccountScope | None, node: str, study: Study, case: Case | None) -> bool:
    """Whether a study is in the scope of an account at `node`. Only that node puts a case in a pool."""
    if scope is None:
        return True
    routing = case.routing_at(node) if case else None
    return bool(routing and routing.pool in scope.pools) or study_test(scope.selector)(study)


def able_to_read(local: LocalNode, study: Study, case: Case) -> list[Reader]:
    """The radiologists here who cover a case, are not away, and have not declined it."""
    present = (one for one in all_readers(local) if not one.profile.away and one.id not in case.declined)
    return [one for one in present if covers(one.profile.scope, local.name, study, case)]


@dataclass(frozen=True)
class View:
    """What a scoped account may see at one moment."""

    cases: dict[str, int]
    """The studies in its scope: their ids by their keys."""
    keys: frozenset[str]
    """Those, and the priors that are shared for them, which it may only look at."""
    mask: bytes
    """The ids of `cases`, as a `Selection` takes them."""


_NOTHING = View({}, frozenset(), mask_of(()))


class _Follower:
    """Keeps one scope's view up to date. It reads only the studies that have changed since it last did."""

    def __init__(self, scope: AccountScope) -> None:
        self._scope = scope
        self._lock = threading.Lock()
        self._epoch, self._cursor = "", 0
        self._priors: dict[str, list[str]] = {}
        self._view = _NOTHING

    def view(self, archive: Archive) -> View:
        archive.try_catch_up_index()
        with self._lock:
            if self._epoch != archive.index.epoch:
                self._epoch, self._cursor = archive.index.epoch, 0
                self._view, self._priors = _NOTHING, {}
            changed = archive.index.cases.changed(self._cursor, _STUDIES_AT_ONCE)
            if changed:
                self._take(archive, changed)
            return self._view

    def _take(self, archive: Archive, changed: list[tuple[Study, Case | None]]) -> None:
        """Makes a new view from these changes and all later ones. Requests may still be using the old one."""
        ids, priors = dict(self._view.cases), dict(self._priors)
        while changed:
            for study, case in changed:
                ids.pop(study.key, None)
                priors.pop(study.key, None)
                if case and covers(self._scope, archive.origin, study, case):
                    ids[study.key] = study.id
                    shared = [h for one in case.priors if one.origin == archive.origin for h in one.studies]
                    if shared:
                        priors[study.key] = [one.key for one, _ in archive.index.cases.with_handles(shared)]
            cursor = changed[-1][0].changed
            changed = archive.index.cases.changed(cursor, _STUDIES_AT_ONCE)
        self._view = View(ids, frozenset(ids).union(*priors.values()), mask_of(ids.values()))
        self._priors, self._cursor = priors, cursor


_followers: WeakKeyDictionary[Archive, Callable[[bytes], _Follower]] = WeakKeyDictionary()


def view_of(archive: Archive, scope: AccountScope) -> View:
    """Accounts with the same scope share the work, which the first call does for the whole archive."""
    if archive not in _followers:
        _followers[archive] = lru_cache(_VIEWS_KEPT)(
            lambda encoded: _Follower(msgspec.json.decode(encoded, type=AccountScope))
        )
    return _followers[archive](msgspec.json.encode(scope)).view(archive)


def _tables(local: LocalNode) -> Database:
    local.private.ensure("readers", _MIGRATIONS)
    return local.private
