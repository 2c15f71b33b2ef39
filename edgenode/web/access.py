"""Permissions, the roles that have them, and the caller of a request. `routes.py` gives each route one."""

import hashlib
from dataclasses import dataclass
from enum import StrEnum


class Permission(StrEnum):
    """What a route requires of its caller."""

    PUBLIC = "public"  # Needs no sign-in, and shows nothing about patients or peers.
    STATUS = "status"  # Links, disk, alarms, metrics, and one's own account.
    VIEW = "view"  # Find, view and retrieve studies.
    STORE = "store"  # Add to studies and move them: upload, order, mark urgent, pin, fetch.
    ANNOTATE = "annotate"  # Add notes and attachments.
    REPORT = "report"  # Write and sign reports.
    CORRECT = "correct"  # Correct, merge, undo, retract and restore.
    RESEARCH = "research"  # See projects and export their de-identified copies.
    COORDINATE = "coordinate"  # Propose a project, choose its cohort and subjects, and sign off.
    KEYS = "keys"  # Take a project's key table, which leads from pseudonyms to Patient IDs.
    REVIEW = "review"  # Look at withheld images, which may show a name, and release or refuse them.
    MANAGE = "manage"  # Peers, accounts, projects, verification, SQL and the audit trail.


_P = Permission
ROLES: dict[str, frozenset[Permission]] = {
    "admin": frozenset(_P) - {_P.PUBLIC, _P.REPORT},
    "clerk": frozenset({_P.STATUS, _P.VIEW, _P.STORE, _P.ANNOTATE, _P.CORRECT}),
    "radiologist": frozenset({_P.STATUS, _P.VIEW, _P.STORE, _P.ANNOTATE, _P.REPORT, _P.RESEARCH, _P.REVIEW}),
    "coordinator": frozenset({_P.STATUS, _P.RESEARCH, _P.COORDINATE}),
    "keyholder": frozenset({_P.STATUS, _P.RESEARCH, _P.KEYS}),
    "viewer": frozenset({_P.STATUS, _P.VIEW}),
    "monitor": frozenset({_P.STATUS}),
}


SCOPED_PERMISSIONS = frozenset({_P.STATUS, _P.VIEW, _P.ANNOTATE, _P.REPORT})
"""The most that an account with a scope has, whatever its role."""


def permissions_of(role: str, node_role: str) -> frozenset[Permission]:
    """Returns the permissions of an account's role at a node of this role."""
    granted = ROLES.get(role, frozenset())
    # A coordinator never sees an identity, and a research node holds none.
    return granted | {_P.VIEW} if (role, node_role) == ("coordinator", "research") else granted


def csrf_token(session_secret: str) -> str:
    """Derives the token that a session's forms must send back."""
    return hashlib.sha256(b"csrf " + session_secret.encode("utf-8", "replace")).hexdigest()


@dataclass(frozen=True)
class Caller:
    """The account or token that makes a request.

    `actor` is its name in the audit trail: `user:ana` or `token:viewer-1`.
    """

    actor: str
    display_name: str
    role: str
    permissions: frozenset[Permission]
    csrf: str = ""
    is_scoped: bool = False

    @property
    def name(self) -> str:
        return self.actor.partition(":")[2]

    @property
    def is_person(self) -> bool:
        return self.actor.startswith("user:")

    def may(self, permission: str) -> bool:
        return permission == Permission.PUBLIC or permission in self.permissions


NOBODY = Caller("", "", "", frozenset())
