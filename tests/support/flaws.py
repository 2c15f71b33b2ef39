"""Deliberate flaws, to show that the simulation and the fault campaign can fail. Each gives its patches."""

from unittest import mock

from edgenode.archive import ingest, resends
from edgenode.archive.cache import eviction
from edgenode.index import feeds, holdings
from edgenode.index.queries.feeds import FeedQueries
from edgenode.model.retraction import Coverage
from edgenode.sync.catalog import admission, endpoints, withdrawal
from edgenode.sync.trust import lineage
from edgenode.verify import damage, unreachable


def forgetful():
    """Acknowledges some instances that it never wrote."""
    store = ingest.Intake._store

    def sometimes(self, reference, header):
        if reference.digest[0] in "01":
            study = ingest._study_for(self._archive, header.json)
            return ingest.Stored(reference.digest, study, "", "", False, ())
        return store(self, reference, header)

    yield mock.patch.object(ingest.Intake, "_store", sometimes)


def hasty():
    """Evicts with no receipt."""

    def everything(archive, study, *_):
        return [one.digest for one in archive.index.objects.of_study(study) if one.held]

    yield mock.patch.object(eviction, "_evictable", everything)


def credulous():
    """Counts the receipts of a machine that was replaced or restored."""
    yield mock.patch.object(feeds, "_living", lambda rules: {})


def sweeping():
    """Lets a retraction cover images that its author had not seen."""
    add = Coverage.add

    def by_clock_alone(self, retraction, clock):
        add(self, retraction, clock)
        self.whole = [(clock, None) for clock, _ in self.whole]

    yield mock.patch.object(Coverage, "add", by_clock_alone)


def clinging():
    """Keeps a study that has left its scope."""
    yield mock.patch.object(withdrawal, "withdraw", lambda *arguments, **options: None)


def blind():
    """Never notices that an object is damaged or missing."""
    yield mock.patch.object(damage, "examine_objects", lambda local, archive, digests: 0)


def silent():
    """Does not report what no node holds."""
    yield mock.patch.object(unreachable, "instances", lambda archive: iter(()))


def stubborn():
    """Takes no correction from a parent."""
    accepts = admission._Rules.accepts

    def unless_correction(self, document):
        return accepts(self, document) and not (document.kind == "correction" and self._peer.side == "parent")

    yield mock.patch.object(admission._Rules, "accepts", unless_correction)


def unordered():
    """Chooses between two versions of an instance without regard to which came later."""
    yield mock.patch.object(holdings, "sequence_of", lambda document: -int(document.body.get("sequence", 0)))
    yield mock.patch.object(resends, "corrections", lambda *arguments: [])


def stranding():
    """Refuses a report on a study that has left the reader's scope."""
    yield mock.patch.object(FeedQueries, "withdrawn_on", lambda self, study: set())


def selfish():
    """Carries nobody else's documents to a parent."""
    for_parent = endpoints.LocalCatalog._for_parent

    def own_only(self, rows):
        return [
            row for row in for_parent(self, rows) if row[1].split(":")[1] in (self.local.name, self.peer.node)
        ]

    yield mock.patch.object(endpoints.LocalCatalog, "_for_parent", own_only)


def nostalgic():
    """Goes on sending a moved clinic's studies to its former hub."""
    yield mock.patch.object(lineage, "accept_moves", lambda *arguments: None)


FLAWS = {
    flaw.__name__: flaw
    for flaw in (
        *(forgetful, hasty, credulous, sweeping, clinging, blind),
        *(silent, stubborn, unordered, stranding, selfish, nostalgic),
    )
}
