"""Each peer's own changes feed. Reading one costs what is in it, whatever the size of the archive."""

import secrets
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import msgspec

from edgenode.index import holdings, studies
from edgenode.index.holdings import NOT_ERASED, Claim, Incarnations, ObjectClass
from edgenode.index.studies import Study
from edgenode.model import canonical
from edgenode.model.canonical import Json
from edgenode.model.scope import StudyTest, compile_scope
from edgenode.storage import batches
from edgenode.storage.sqlite import Connection, Row

_VERSIONS_KEPT = 16


class Rule(msgspec.Struct, frozen=True):
    """Which studies a peer shares with this node."""

    node: str
    sites: list[str] = []
    """The studies that began at these sites..."""
    only: Json | None = None
    """...provided that they match this, or ever did: a parent must hear of their corrections."""
    selector: Json | None = None
    """And any study that matches this."""
    everything: bool = False
    lazy: bool = False
    """The peer fetches bulk objects only on demand, so they are no backlog."""
    upstream: list[str] = []
    """For a parent: it and the nodes above it."""
    keepers: list[str] = []
    """Those of `upstream` that can be relied on to keep a copy. Only their receipts make it safe to evict."""
    incarnations: dict[str, list[str]] = {}
    """For the peer and the nodes above it, the incarnations whose receipts count, as far as they
    have said.
    """


@dataclass(frozen=True)
class Feed:
    id: int
    name: str
    rule: Rule
    only: StudyTest | None
    selector: StudyTest | None


class _Feeds:
    """All feeds at one version. It is cached, since a hub has hundreds and they seldom change."""

    def __init__(self, rows: Sequence[Row]) -> None:
        self.by_name = {row["name"]: _feed(*row) for row in rows}
        self.by_id = {feed.id: feed for feed in self.by_name.values()}
        self.open = [feed for feed in self.by_name.values() if feed.selector or feed.rule.everything]
        self.incarnations = _living([feed.rule for feed in self.by_name.values()])
        self.by_site = defaultdict(list)
        for feed in self.by_name.values():
            for site in feed.rule.sites:
                self.by_site[site].append(feed)


def _living(rules: Sequence[Rule]) -> dict[str, set[str]]:
    """A node's own word counts. Where there is only that of others, all of them must agree."""
    own: dict[str, set[str]] = {}
    relayed: dict[str, set[str]] = {}
    for rule in rules:
        for node, names in rule.incarnations.items():
            if node == rule.node:
                own.setdefault(node, set()).update(names)
            else:
                relayed[node] = relayed.get(node, set(names)) & set(names)
    return relayed | own


@dataclass(frozen=True)
class _Version:
    """A key for the cache of feeds: it compares by the version alone, and brings the way to load them."""

    value: str
    db: Connection = field(compare=False)


def _current(db: Connection) -> _Feeds:
    (version,) = db.execute("SELECT value FROM meta WHERE key = 'feeds'").fetchone()
    return _load(_Version(version, db))


@lru_cache(maxsize=_VERSIONS_KEPT)
def _load(version: _Version) -> _Feeds:
    return _Feeds(version.db.execute("SELECT id, name, rule FROM feeds").fetchall())


def record_change(db: Connection) -> None:
    """Gives the feeds a new version, so that every process reloads them."""
    db.execute("REPLACE INTO meta VALUES ('feeds', ?)", (f"v{secrets.token_hex(8)}",))


class Router:
    """Decides which feeds a study is in, trying only those that could take it."""

    def __init__(self, db: Connection) -> None:
        self._db = db
        self._feeds = _current(db)

    def route(self, study: Study, new_rows: Sequence[int]) -> None:
        db = self._db
        before = {row[0] for row in db.execute("SELECT feed FROM members WHERE study = ?", (study.id,))}
        after = set(self._takers(study, before)) if study.documents else set()
        for feed in before - after:
            db.execute("DELETE FROM members WHERE feed = ? AND study = ?", (feed, study.id))
            db.execute("DELETE FROM entries WHERE study = ? AND feed = ?", (study.id, feed))
            db.execute("INSERT INTO entries (feed, study) VALUES (?, ?)", (feed, study.id))
            if (left := self._feeds.by_id.get(feed)) and not left.rule.upstream:
                db.execute("INSERT OR IGNORE INTO former VALUES (?, ?)", (study.key, left.name))
        for feed in after - before:
            db.execute("INSERT INTO members (feed, study) VALUES (?, ?)", (feed, study.id))
            db.execute("DELETE FROM entries WHERE study = ? AND feed = ?", (study.id, feed))
            # Edits go first, so that the receiver never routes the study by a value already corrected.
            db.execute(
                """INSERT INTO entries (feed, study, document) SELECT ?, study, row FROM documents
                   WHERE study = ? ORDER BY kind NOT IN ('correction', 'retraction', 'mark'), row""",
                (feed, study.id),
            )
        if after != before:
            studies.mark_changed(db, study.id)
        batches.insert(
            db,
            "INSERT INTO entries (feed, study, document) VALUES {}",
            [(feed, study.id, row) for feed in after & before for row in new_rows],
        )
        for feed in after:
            self._count_owed(self._feeds.by_id[feed], study)

    def _takers(self, study: Study, members: set[int]) -> Iterator[int]:
        facts = study.facts if study.described else None
        for feed in self._feeds.by_site.get(study.site, ()):
            if not feed.only or feed.id in members or (facts and feed.only(facts)):
                yield feed.id
        for feed in self._feeds.open:
            if feed.rule.everything or (facts and feed.selector and feed.selector(facts)):
                yield feed.id
        for (site,) in self._db.execute("SELECT site FROM referrals WHERE study = ?", (study.id,)).fetchall():
            children = (feed for feed in self._feeds.by_name.values() if not feed.rule.upstream)
            yield from (feed.id for feed in children if site in feed.rule.sites or site == feed.rule.node)
        shared = (
            "SELECT feed FROM offers WHERE study = ? UNION SELECT feed FROM shared_priors WHERE study = ?"
        )
        for row in self._db.execute(shared, (study.key, study.id)).fetchall():
            if row[0] in self._feeds.by_name:
                yield self._feeds.by_name[row[0]].id
        for row in self._db.execute("SELECT feed FROM shares WHERE study = ?", (study.key,)).fetchall():
            if (sharer := self._feeds.by_name.get(row[0])) and sharer.rule.sites:
                yield sharer.id

    def _count_owed(self, feed: Feed, study: Study) -> None:
        lazy = feed.rule.lazy and study.site not in feed.rule.sites
        self._db.execute(
            f"""UPDATE members SET (owed, owed_bytes) = (
                    SELECT count(*), total(size) FROM objects o
                    WHERE o.study = :study AND held AND {NOT_ERASED} AND size IS NOT NULL
                      AND NOT (:lazy AND class = {ObjectClass.BULK}) AND NOT EXISTS (
                        SELECT 1 FROM holders WHERE object = o.id AND node = :node AND claim != {Claim.LOST}))
                WHERE feed = :feed AND study = :study""",
            {"feed": feed.id, "study": study.id, "node": feed.rule.node, "lazy": lazy},
        )


def rules(db: Connection) -> dict[str, Rule]:
    return {name: feed.rule for name, feed in _current(db).by_name.items()}


def incarnations(db: Connection) -> Incarnations:
    return _current(db).incarnations


def set_rules(db: Connection, rules: Mapping[str, Rule]) -> None:
    """Makes these the only feeds. A wider rule back-fills, and a narrower one withdraws."""
    old, was_living = _current(db).by_name, incarnations(db)
    if rules == {name: feed.rule for name, feed in old.items()}:
        return
    record_change(db)
    for name in old.keys() - rules.keys():
        db.execute("DELETE FROM feeds WHERE name = ?", (name,))
        for table in ("members", "entries"):
            db.execute(f"DELETE FROM {table} WHERE feed = ?", (old[name].id,))
        for table in ("offers", "former", "shares", "checkpoints"):
            db.execute(f"DELETE FROM {table} WHERE feed = ?", (name,))
    affected: set[int] = set()
    for name, rule in rules.items():
        if name not in old or old[name].rule != rule:
            db.execute(
                "INSERT INTO feeds (name, rule) VALUES (?, ?) ON CONFLICT DO UPDATE SET rule = excluded.rule",
                (name, canonical.encode(rule)),
            )
            if name not in old or _selection(old[name].rule) != _selection(rule):
                affected.update(_affected(db, rule, old.get(name)))
    living = incarnations(db)
    for node in living.keys() | was_living.keys():
        if living.get(node) != was_living.get(node):
            recounted = holdings.recount_claims(db, node, living.get(node))
            affected.update(recounted)
            for study in recounted:
                studies.mark_changed(db, study)
    if affected:
        router = Router(db)
        for study in sorted(affected):
            router.route(studies.by_id(db, study), ())


def _selection(rule: Rule) -> Rule:
    """The part of a rule that decides what is in its feed."""
    return msgspec.structs.replace(rule, upstream=[], keepers=[], incarnations={})


def _affected(db: Connection, rule: Rule, old: Feed | None) -> Iterator[int]:
    """The studies that a new rule might treat differently."""
    if old:
        yield from (row[0] for row in db.execute("SELECT study FROM members WHERE feed = ?", (old.id,)))
    for site in rule.sites:
        yield from (row[0] for row in db.execute("SELECT id FROM studies WHERE site = ?", (site,)))
    if rule.everything or rule.selector is not None:
        test = compile_scope(rule.selector or {})
        for row in db.execute("SELECT * FROM studies WHERE documents"):
            if rule.everything or test(studies.from_row(row).facts):
                yield row["id"]


@lru_cache(maxsize=4096)
def _feed(id_: int, name: str, encoded: bytes) -> Feed:
    rule = msgspec.json.decode(encoded, type=Rule)
    only, selector = (None if given is None else compile_scope(given) for given in (rule.only, rule.selector))
    return Feed(id_, name, rule, only, selector)
