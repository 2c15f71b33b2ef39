"""edgenode broken on purpose, to show that the campaign can fail. Its first argument names the flaws."""

import sys

from edgenode import cli


def forgetful():
    """Acknowledges some instances that it never wrote."""
    from edgenode.archive import ingest

    store = ingest.Intake._store

    def sometimes(self, reference, header):
        if reference.digest[0] in "01":
            return ingest.Stored(reference.digest, "", "", "", False, ())
        return store(self, reference, header)

    ingest.Intake._store = sometimes


def hasty():
    """Evicts with no receipt."""
    from edgenode.archive.cache import eviction

    evictable = eviction._evictable
    eviction._evictable = lambda archive, study, receipts: evictable(archive, study, 0)


def clinging():
    """Keeps a study that has left its scope."""
    from edgenode.sync.catalog import withdrawal

    withdrawal.withdraw = lambda *arguments, **options: None


def blind():
    """Never mends a damaged object."""
    from edgenode.verify import damage

    damage.examine_objects = lambda local, archive, digests: 0


def stubborn():
    """Takes no correction from a parent."""
    from edgenode.sync.catalog import admission

    accepts = admission._Rules.accepts
    admission._Rules.accepts = lambda self, document: (
        accepts(self, document) and not (document.kind == "correction" and self._peer.side == "parent")
    )


FLAWS = {flaw.__name__: flaw for flaw in (forgetful, hasty, clinging, blind, stubborn)}

if __name__ == "__main__":
    for name in sys.argv.pop(1).split(","):
        FLAWS[name]()
    cli.main()
