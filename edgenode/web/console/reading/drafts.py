"""Stores unsigned reports. A draft belongs to one account, stays on this node, and is never replicated."""

import time
from collections.abc import Mapping

import msgspec

from edgenode.archive.local_node import LocalNode
from edgenode.storage.sqlite import Database

KEPT_DAYS = 90
_SCHEMA = [
    "CREATE TABLE drafts (user TEXT, study TEXT, sections BLOB, saved REAL, PRIMARY KEY (user, study));"
]


def _table(local: LocalNode) -> Database:
    local.private.ensure("drafts", _SCHEMA)
    return local.private


def save(local: LocalNode, user: str, study: str, sections: Mapping[str, str]) -> None:
    if any(text.strip() for text in sections.values()):
        values = (user, study, msgspec.json.encode(sections), time.time())
        _table(local).execute("REPLACE INTO drafts VALUES (?, ?, ?, ?)", values)
    else:
        discard(local, user, study)


def load(local: LocalNode, user: str, study: str) -> dict[str, str]:
    row = _table(local).one("SELECT sections FROM drafts WHERE user = ? AND study = ?", (user, study))
    return msgspec.json.decode(row[0], type=dict[str, str]) if row else {}


def discard(local: LocalNode, user: str, study: str) -> None:
    _table(local).execute("DELETE FROM drafts WHERE user = ? AND study = ?", (user, study))


def studies_with_drafts(local: LocalNode, user: str) -> set[str]:
    return {row[0] for row in _table(local).rows("SELECT study FROM drafts WHERE user = ?", (user,))}


def forget_orphans(local: LocalNode) -> None:
    """Deletes the drafts of studies that were erased or withdrawn, and old ones of studies that are not here.

    A reader is not told whether a withdrawn study was erased, and a draft may name its patient.
    """
    for user, key, saved in _table(local).rows("SELECT user, study, saved FROM drafts"):
        if study := local.archive.study(key):
            is_orphan = bool(study.erased_below and not study.known)
        else:
            is_orphan = (
                bool(local.archive.index.feeds.withdrawn_on(key)) or time.time() - saved > KEPT_DAYS * 86400
            )
        if is_orphan:
            discard(local, user, key)
            local.private.compact()
