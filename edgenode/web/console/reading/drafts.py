"""Unsigned reports. They are one person's, stay on this node, and never replicate."""

import time
from collections.abc import Mapping

import msgspec

from edgenode.archive.local_node import Site
from edgenode.storage.sqlite import Database

KEPT_DAYS = 90
_SCHEMA = [
    "CREATE TABLE drafts (user TEXT, study TEXT, sections BLOB, saved REAL, PRIMARY KEY (user, study));"
]


def _table(site: Site) -> Database:
    site.private.ensure("drafts", _SCHEMA)
    return site.private


def save(site: Site, user: str, study: str, sections: Mapping[str, str]) -> None:
    if any(text.strip() for text in sections.values()):
        values = (user, study, msgspec.json.encode(sections), time.time())
        _table(site).execute("REPLACE INTO drafts VALUES (?, ?, ?, ?)", values)
    else:
        discard(site, user, study)


def load(site: Site, user: str, study: str) -> dict[str, str]:
    row = _table(site).one("SELECT sections FROM drafts WHERE user = ? AND study = ?", (user, study))
    return msgspec.json.decode(row[0], type=dict[str, str]) if row else {}


def discard(site: Site, user: str, study: str) -> None:
    _table(site).execute("DELETE FROM drafts WHERE user = ? AND study = ?", (user, study))


def studies_with_drafts(site: Site, user: str) -> set[str]:
    return {row[0] for row in _table(site).rows("SELECT study FROM drafts WHERE user = ?", (user,))}


def forget_orphans(site: Site) -> None:
    """A draft goes with its erased study. One whose study is merely absent waits: it may come back."""
    for user, key, saved in _table(site).rows("SELECT user, study, saved FROM drafts"):
        study = site.archive.study(key)
        if (study.erased_below and not study.known) if study else time.time() - saved > KEPT_DAYS * 86400:
            discard(site, user, key)
