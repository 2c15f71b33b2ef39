"""States, for each case, whether a reader here covers it, and shares its priors with those readers."""

import hashlib
from collections.abc import Collection, Sequence
from datetime import UTC, datetime, timedelta

import msgspec

from edgenode.archive.local_node import LocalNode
from edgenode.clinical import cases, priors
from edgenode.index.queries.cases import CaseRow
from edgenode.index.studies import Study
from edgenode.model.case import Case, handle_of
from edgenode.model.case_statements import CASE, Loan, Priors, Routing
from edgenode.runtime import audit
from edgenode.settings.cases import CaseSettings
from edgenode.settings.node import HUB_ROLES, NodeSettings
from edgenode.sync.trust import peers
from edgenode.web import readers

# An older study that has a reader, or needs none, gets no statement. An upgrade then sends little.
_RECENT = timedelta(days=30)


class Coverage:
    """Who reads at this node or through it, at one moment."""

    def __init__(self, local: LocalNode) -> None:
        self._local = local
        role = local.config.get(NodeSettings).role
        children = [
            p for p in peers.all_peers(local) if p.side == "child" and not (p.revoked or p.scope.project)
        ]
        self.is_hub = role in HUB_ROLES or bool(children)
        self._is_reading_site = role == "reader"
        self._sites = set() if role == "research" else peers.own_sites(local)
        self._feeds = {p.name: p.scope.selector for p in children if p.role == "reader" or p.scope.physicians}
        self._above = peers.nodes_above(local)
        self._nodes = {peer.name: peer.node for peer in children}
        self._readers = readers.all_readers(local)
        self._pools = readers.pools(local)
        self._priors = local.config.get(CaseSettings).share_priors if self.is_hub else 0
        self._recent = f"{datetime.now(UTC) - _RECENT:%Y-%m-%dT%H:%M:%SZ}"

    @property
    def fingerprint(self) -> str:
        """Changes whenever open cases must be routed again."""
        nodes = sorted(self._sites), sorted(self._above)
        parts = (self.is_hub, nodes, self._feeds, self._readers, self._pools, self._priors)
        return hashlib.sha256(msgspec.json.encode([*parts, priors.all_links(self._local)])).hexdigest()

    @property
    def shares_priors(self) -> bool:
        return bool(self._priors)

    def route(self, rows: Sequence[CaseRow]) -> None:
        archive, documents = self._local.archive, {}
        for study, case in rows:
            if study.site in self._sites and study.described and (routing := self._news(study, case)):
                own = [one.id for one in cases.known(archive, study, Routing) if one.origin == archive.origin]
                documents[study.key] = cases.fields_for(msgspec.structs.replace(routing, replaces=own))
        if documents:
            archive.write_all(CASE, documents)

    def forget_former_hubs(self, rows: Sequence[CaseRow]) -> None:
        """Ends the word of hubs that this site has left, so that a case does not count on their readers."""
        archive = self._local.archive
        for study, case in (row for row in rows if row.study.site == archive.origin and self._above):
            for hub in {one.origin for one in case.routings} - self._above - {archive.origin}:
                said = [one.id for one in cases.known(archive, study, Routing) if one.origin == hub]
                cases.write(archive, study, Routing(former=hub, replaces=said))

    def share_priors(self, study: Study, case: Case | None) -> None:
        """Gives an open case's readers its priors, and takes them back once it is closed."""
        local, index = self._local, self._local.archive.index
        is_open = self._priors and case and case.to_read and study.site in self._sites
        found = priors.to_share(local, study, self._priors) if is_open else []
        feeds = self._feeds_of(study) if found else []
        wanted = {(one.id, feed) for one in found for feed in feeds}
        for prior in found:  # First, so that a reader never takes it for a new case.
            self.update_loan(prior, index.cases.get(prior), feeds)
        if index.cases.share_priors(study, wanted):
            local.wakeup.notify()
        handles = sorted(handle_of(one.key) for one in found)
        listed = [h for one in (case.priors if case else ()) if one.origin == local.name for h in one.studies]
        if case and handles != listed:
            ended = [row.study.key for row in index.cases.with_handles(set(listed) - set(handles))]
            for detail, keys in (
                ("shared as a prior", [one.key for one in found]),
                ("no longer a prior", ended),
            ):
                if keys:
                    audit.record(local.private, "node", "share", "sync", studies=keys, detail=detail)
            cases.overrule(
                local.archive, study, Priors(studies=handles), lambda one: one.origin == local.name
            )

    def update_loan(self, study: Study, case: Case | None, feeds: Collection[str] = ()) -> None:
        """States which readers get a study only as a prior: those of `feeds` and earlier ones,
        unless in scope.
        """
        if not (case and (feeds or case.loans)):
            return
        name = self._local.name
        before = {node for loan in case.loans if loan.origin == name for node in loan.nodes}
        out_of_scope = {self._nodes[feed] for feed in self._feeds.keys() - self._feeds_of(study)}
        now = (before | {self._nodes[feed] for feed in feeds}) & out_of_scope
        now -= {referral.site for referral in case.referrals}
        if now != before:
            cases.overrule(
                self._local.archive, study, Loan(nodes=sorted(now)), lambda one: one.origin == name
            )

    def _feeds_of(self, study: Study) -> list[str]:
        return [name for name, selector in self._feeds.items() if readers.study_test(selector)(study)]

    def _news(self, study: Study, case: Case) -> Routing | None:
        """What this node should now state about a case, if that differs from what it has stated."""
        before = case.routing_at(self._local.name)
        # A pool keeps what it has reported, unless the study is now some physician's reader's.
        if (
            case.reports
            and not case.to_read
            and not (before and before.pool and self._is_claimed_by_scope(study))
        ):
            return None
        now = self._routing(study, case)
        if before:
            return None if (before.covered, before.pool) == (now.covered, now.pool) else now
        if now.covered:
            is_news = now.pool or case.is_uncovered or study.began > self._recent or not case.delivered
        else:
            is_news = self.is_hub and not case.routings and (case.needed or study.began > self._recent)
        return now if is_news or (self.is_hub and study.site == self._local.name and case.needed) else None

    def _is_claimed_by_scope(self, study: Study) -> bool:
        scopes = (reader.profile.scope for reader in self._readers if not reader.profile.away)
        return bool(self._feeds_of(study)) or any(s and readers.study_test(s.selector)(study) for s in scopes)

    def _routing(self, study: Study, case: Case) -> Routing:
        present = [r.profile.scope for r in self._readers if not r.profile.away and r.id not in case.declined]
        declining = {reader.rpartition("@")[2] for reader in case.declined}
        if any(self._nodes[feed] not in declining for feed in self._feeds_of(study)) or any(
            scope and readers.study_test(scope.selector)(study) for scope in present
        ):
            return Routing(covered=True, is_hub=self.is_hub)
        elsewhere = any(
            one.covered and not one.pool for one in case.routings if one.origin != self._local.name
        )
        matching = (pool.name for pool in self._pools if readers.study_test(pool.filter or {})(study))
        pool = next(matching, "") if case.needed and not elsewhere else ""
        covered = self._is_reading_site or any(scope is None or pool in scope.pools for scope in present)
        return Routing(covered=covered, pool=pool, is_hub=self.is_hub)
