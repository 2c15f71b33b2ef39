"""A link between two nodes in one process. Each method is one step of what a real link does at once."""

import contextlib
from functools import partial

from edgenode.model.message import Message
from edgenode.sync.custody import Custody
from edgenode.sync.objects import inventory
from edgenode.sync.trust import clones, lineage
from tests.simulation.nodes import over_the_wire


class Joining:
    """Stands in for the HTTPS client of `join`, and hands its one request to the parent."""

    parent = None

    def __init__(self, local, peer):
        pass

    async def __aenter__(self):
        return self

    async def __aexit__(self, *_):
        pass

    async def call(self, method, path, shape, request):
        code, local = self.parent.code, self.parent.local
        peer = code.invitations.accept(local, over_the_wire(request, code.messages.Join))
        return over_the_wire(code.handshake.welcome_for(local, peer, {}), shape)


class _End:
    """A catalog end as the other release sees it."""

    def __init__(self, catalog, for_old):
        self._catalog, self._for_old = catalog, for_old
        self.moved = 0

    def __getattr__(self, name):
        return getattr(self._catalog, name)

    async def changes(self, since, limit, wait):
        changes = await self._catalog.changes(since, min(limit, self.batch), 0)
        self.moved += changes.last_seq != since
        return changes

    async def put(self, documents):
        refused = await self._catalog.put(documents)
        return {id_: str(why) if self._for_old else Message(str(why)) for id_, why in refused.items()}


class Session:
    """From a hello until either end restarts or has news."""

    def __init__(self, child, parent, run):
        self.child, self.parent, self._run = child, parent, run
        self.is_refused = False
        self._hello()
        if not self.is_refused:
            if self.basis() != self._said:
                self._hello()
            self._connect()
        self.began_with = self.basis()

    def basis(self):
        """All whose change makes a real link say hello again."""
        child, parent = self.child, self.parent
        above = parent.code.peers.nodes_above if parent.is_old else parent.code.handshake.network_above
        ours = child.peer(parent.name)
        theirs = parent.code.peers.with_credential(parent.local, ours.credential)
        hello = child.code.handshake.hello_for(child.local, ours)
        return (
            child.run,
            parent.run,
            ours,
            theirs,
            hello,
            above(parent.local),
            parent.is_old or lineage.settled_claims(parent.local),
        )

    def _hello(self):
        child, parent = self.child, self.parent
        self._said = self.basis()
        ours, theirs = self._said[2:4]
        if not theirs or theirs.revoked:
            self.is_refused = True
            if not child.is_old:
                child.code.peers.void_receipts(child.local, parent.name)
            return
        if child.is_old:
            hello = child.code.handshake.hello_for(child.local, ours)
        else:
            hello = child.code.handshake.opening_hello(child.local, ours)
        heard, greeting = over_the_wire(hello, parent.code.messages.Hello), parent.code.handshake
        if getattr(heard, "copy", None):
            clones.check(parent.local, theirs, heard.copy, is_connected=False)
        refused = (greeting.consider_hello if parent.is_old else greeting.handle_hello)(
            parent.local, theirs, heard
        )
        welcome = over_the_wire(
            greeting.welcome_for(parent.local, theirs, refused), child.code.messages.Welcome
        )
        greeting = child.code.handshake
        (greeting.take_welcome if child.is_old else greeting.handle_welcome)(
            child.local, parent.name, welcome
        )
        if not child.is_old:
            clones.accepted(child.local, ours, hello.copy)

    def _connect(self):
        child, parent = self.child, self.parent
        self.ours, self.theirs = self.basis()[2:4]
        self._here = _End(
            child.code.endpoints.LocalCatalog(child.local, child.events, self.ours), child.is_old
        )
        self._there = _End(
            parent.code.endpoints.LocalCatalog(parent.local, parent.events, self.theirs), child.is_old
        )
        replicator, on_both = partial(child.code.replicator.Replicator, child.local, parent.name), set()
        self._up = replicator("push", (self._here, self._there), on_both)
        self._down = replicator("pull", (self._there, self._here), on_both, self._drop, self._reconcile)
        copying = self._up.copy, self._pull_study
        self.custody = None if child.is_old else Custody(child.local, child.events, self.ours, self, *copying)

    def documents_up(self, batch=500):
        return self._replicate(self._up, self._here, batch)

    def documents_down(self, batch=500):
        return self._replicate(self._down, self._there, batch)

    def objects_up(self, limit=1000):
        return _transfer(self.child, self.ours, self.parent, self.theirs, limit)

    def objects_down(self, limit=1000):
        return _transfer(self.parent, self.theirs, self.child, self.ours, limit)

    def hand_in(self, _=0):
        feeds = self.custody and self.ours.upgraded and self.child.archive.index.feeds
        if not (feeds and (before := feeds.leftovers(self.ours.name))):
            return False
        self._run(self.custody.hand_in())
        return feeds.leftovers(self.ours.name) != before

    def retry_refused(self):
        for replicator in (self._up, self._down):
            replicator._retry_at = 0

    def compare(self):
        """Offers each end all that the other has for it, as a comparison of summaries does."""
        for replicator, node, peer in (
            (self._up, self.child, self.ours),
            (self._down, self.parent, self.theirs),
        ):
            sql = """SELECT d.id, d.rev FROM documents d JOIN members m ON m.study = d.study
                     WHERE m.feed = (SELECT id FROM feeds WHERE name = ?) ORDER BY d.id"""
            self._run(replicator.copy(dict(map(tuple, node.rows(sql, peer.name)))))

    def ask(self, objects):
        return self._run(self.custody.lacking(objects))

    async def call(self, method, path, shape, body=None):
        assert path == "/v1/objects/lacking"
        return inventory.lacking(self.parent.local, self.theirs, body)

    def _replicate(self, replicator, source, batch):
        source.batch, before = batch, source.moved
        self._run(replicator.step())
        return source.moved != before

    async def _pull_study(self, study):
        await self._down.copy(
            self.parent.archive.index.feeds.revisions_of_study(self.theirs.name, study, "", 500)
        )

    async def _drop(self, studies, trusting=True):
        trusting = trusting and not getattr(self.ours, "upgraded", False)
        self.child.code.withdrawal.withdraw(self.child.local, self.ours, studies, trust_receipts=trusting)

    async def _reconcile(self):
        sql = """SELECT key FROM members JOIN studies s ON s.id = study JOIN feeds f ON f.id = feed
                 WHERE name = ?"""
        shared = {row[0] for row in self.parent.rows(sql, self.theirs.name)}
        offered = self.child.code.withdrawal.offered(self.child.local, self.ours)
        await self._drop([key for key in offered if key not in shared], trusting=False)


def _transfer(sender, to, receiver, source, limit):
    objects = []
    for want in receiver.wanted_from(source):
        if len(objects) < limit and sender.code.outgoing.may_send(sender.local, to, want.study, want.digest):
            with (
                contextlib.suppress(sender.code.errors.NotFound),
                sender.archive.blobs.open(want.digest) as stream,
            ):
                objects.append((want, stream.read()))
    if objects:
        receiver.receive(source, objects)
    return bool(objects)
