"""`/healthz` and `/metrics`. Neither says anything about a patient or a physician."""

import asyncio
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from edgenode.archive.local_node import LocalNode
from edgenode.clinical import inbox
from edgenode.index.queries.cases import Selection
from edgenode.model.canonical import Json
from edgenode.model.case import State
from edgenode.sync.fleet import facts
from edgenode.sync.status import status
from edgenode.sync.trust.peers import COUCHDB_CLIENT
from edgenode.web.context import local_node_of

_INSTANCES = {
    "known": "Instances in the catalog.",
    "held": "Instances whose bytes are here.",
    "clashes": "SOP Instance UIDs with more than one content.",
    "rejected": "Data sets that were refused and kept aside.",
}
_BACKLOG = {
    "studies": ("backlog_studies", "Studies that have yet to cross the link."),
    "bytes": ("backlog_bytes", "Bytes, before packing, that have yet to cross the link."),
    "rate": ("rate_bytes_per_second", "The link's recent rate."),
}
_SITES = {
    "connected": ("connected", "1 while a site below is connected, with every hub between."),
    "disk_free": ("disk_free_bytes", "As it last reported."),
    "days_until_full": ("days_until_full", "At the rate of the last two weeks."),
    "backlog_bytes": ("backlog_bytes", "What it has yet to send up, before packing."),
    "overdue_cases": ("cases_overdue", "Its cases that have waited too long for a reader."),
    "restarts": ("restarts", "In the last week."),
    "clock_error": ("clock_error_seconds", "How far its clock is ahead of this node's."),
    "reported_at": ("report_timestamp_seconds", "It measured these."),
    "oldest_unsent": ("oldest_unsent_timestamp_seconds", "Its oldest unsent study came."),
    "last_backup": ("backup_timestamp_seconds", "Its last backup ended."),
}


async def healthz(request: web.Request) -> web.Response:
    """Answers if the node runs and can read its index.

    A link or CouchDB that is down is no reason to restart.
    """
    await asyncio.to_thread(lambda: local_node_of(request).archive.index.epoch)
    return web.json_response({"status": "ok"})


async def metrics(request: web.Request) -> web.Response:
    """Serves the status report in Prometheus's format."""
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(await asyncio.to_thread(_Status, local_node_of(request)))
    return web.Response(body=generate_latest(registry), headers={"Content-Type": CONTENT_TYPE_LATEST})


class _Status(Collector):
    def __init__(self, local: LocalNode) -> None:
        self._report, cases = status(local), local.archive.index.cases
        self._states = cases.counts_by_state()
        self._overdue = cases.count(inbox.with_targets(local, Selection())).overdue
        self._sites = [facts.of(row) for row in facts.rows(local)]

    def collect(self) -> Iterator[GaugeMetricFamily]:
        report = self._report
        about = (report["name"], report["role"], report["edgenode"])
        yield _gauge("info", "The node and its release.", ("node", "role", "version"), {about: 1})
        yield _gauge("studies", "Studies in the catalog.", (), {(): report["studies"]["known"]})
        for name, words in _INSTANCES.items():
            yield _gauge(f"instances_{name}", words, (), {(): report["instances"][name]})
        states = {(state.value,): self._states.get(state, 0) for state in State}
        yield _gauge("cases", "Cases, apart from those that need no report.", ("state",), states)
        yield _gauge(
            "cases_overdue", "Cases that have waited too long for a reader.", (), {(): self._overdue}
        )
        for name in ("free", "total"):
            yield _gauge(
                f"disk_{name}_bytes", "Of the disk of the node's folder.", (), {(): report["disk"][name]}
            )
        spooled = report["storage"].get("spool", {}).get("documents", 0)
        yield _gauge("spool_documents", "Documents that wait for CouchDB.", (), {(): spooled})
        kinds = Counter((alarm["key"].partition(":")[0],) for alarm in report["alarms"])
        yield _gauge("alarms", "Alarms that are up.", ("kind",), dict(kinds))
        yield from _sites(self._sites)
        # A standard replication client calls when it likes, so its silence means nothing.
        yield from _links(
            [link for link in report["links"] if not link["revoked"] and link["role"] != COUCHDB_CLIENT]
        )


def _links(links: list[Json]) -> Iterator[GaugeMetricFamily]:
    labels = ("peer", "side")
    by_peer = {(link["name"], link["side"]): link for link in links}
    yield _gauge("link_up", "1 while the link is up.", labels, {k: v["up"] for k, v in by_peer.items()})
    refused = {key: sum(link["refused"].values()) for key, link in by_peer.items()}
    yield _gauge("link_refused", "Documents and objects that wait for another try.", labels, refused)
    for field, words in (
        ("last_contact", "The peer was last heard."),
        ("oldest_unsent", "The oldest unsent study came."),
    ):
        moments = {key: _seconds(link[field]) for key, link in by_peer.items() if link[field]}
        yield _gauge(f"link_{field}_timestamp_seconds", words, labels, moments)
    for field, (name, words) in _BACKLOG.items():
        values = {
            (*key, way): link[way][field] for key, link in by_peer.items() for way in ("send", "receive")
        }
        yield _gauge(f"link_{name}", words, (*labels, "direction"), values)


def _sites(sites: list[Json]) -> Iterator[GaugeMetricFamily]:
    about = {(one["name"], one["parent"], one["version"] or "", one["state"]): 1 for one in sites}
    yield _gauge("site_info", "Each site below, on any tier.", ("site", "parent", "version", "state"), about)
    alarms = {(one["name"], alarm["key"]): 1 for one in sites for alarm in one["alarms"]}
    yield _gauge("site_alarms", "Its alarms that are up.", ("site", "kind"), alarms)
    for field, (name, words) in _SITES.items():
        known = {(one["name"],): one[field] for one in sites if one[field] is not None}
        values = {key: _seconds(value) if isinstance(value, str) else value for key, value in known.items()}
        yield _gauge(f"site_{name}", words, ("site",), values)


def _gauge(name: str, words: str, labels: Sequence[str], values: Mapping[Any, float]) -> GaugeMetricFamily:
    gauge = GaugeMetricFamily(f"edgenode_{name}", words, labels=labels)
    for key, value in values.items():
        gauge.add_metric(key, float(value))
    return gauge


def _seconds(moment: str) -> float:
    try:
        return datetime.fromisoformat(moment).timestamp()
    except ValueError:  # another node's clock wrote it
        return float("nan")


PUBLIC_ROUTES = [web.get("/healthz", healthz)]
STATUS_ROUTES = [web.get("/metrics", metrics)]
