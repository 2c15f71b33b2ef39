"""What must hold after every step of a history, and once the network is at rest."""

from edgenode.archive import retrieve
from edgenode.model.documents import site_of
from edgenode.verify import unreachable


def stored(world):
    return {name: node.stored_digests() & world.images.keys() for name, node in world.nodes.items()}


def after_step(world, action, before, now):
    """`before` and `now` are what `stored` gave around the step."""
    gone = set().union(*before.values()) - set().union(*now.values())
    for digest in sorted(gone) if action not in ("replace", "restore") else ():
        actors = {name for name in before if digest in before[name]}
        image = world.images[digest]
        assert _was_erasable(world, digest) or _could_not_know(world, digest, actors), (
            f"last copy: {action} at {sorted(actors)} destroyed {image.uid} of {image.study}"
        )
    for name, node in world.nodes.items():
        for key in {study.key for study in node.studies()} | {world.images[d].study for d in now[name]}:
            assert _may_have(world, node, key), f"out of scope: {name} has {key}"


def at_rest(world):
    current = {name: node for name, node in world.nodes.items() if not node.is_old}
    copies = stored(world)
    for clinic in (node for node in current.values() if node.role == "clinic"):
        above = _above(world, clinic.name)
        # What a hub of release 0.1.0 passes on, and what it counts, is not today's code's to promise.
        if above <= current.keys():
            _check_agreement(world, clinic, above)
            _check_losses(world, clinic, above, copies)
    if {"reader", "north"} <= current.keys():
        _check_reader(world, current["reader"], current["north"])


def _was_erasable(world, digest):
    image = world.images[digest]
    if digest in world.retracted or image.study in world.retracted_blindly:
        return True
    # A report goes with the images that it is about.
    return image.is_report and not image.seen_images.isdisjoint(world.retracted)


def _could_not_know(world, digest, actors):
    """Whether another node had dropped its copy, and no news of that had reached the node that acted."""
    return any(digest in drop.digests and not actors <= drop.known_at for drop in world.drops)


def _may_have(world, node, key):
    if node.role == "clinic":
        return site_of(key) == node.name
    if node.role == "reader":
        return not world.physicians_of[key].isdisjoint(world.scopes)
    return (node.name, key) not in world.forbidden


def _above(world, name):
    return {node for parent in world.parents[name] for node in (parent, *_above(world, parent))}


def _served(node, key):
    study = node.archive.study(key)
    if not (study and study.known):
        return None
    return study.attributes, {one.digest for one in retrieve.of_study(node.archive, key) if not one.replaced}


def _check_agreement(world, clinic, above):
    for name in sorted(above):
        hub = world.nodes[name]
        for key in sorted({s.key for node in (clinic, hub) for s in node.studies() if s.site == clinic.name}):
            ours, theirs = _served(clinic, key), _served(hub, key)
            assert ours == theirs, f"disagreement: on {key}, {clinic.name} has {ours} and {name} {theirs}"
    if clinic.name in world.lost_data or world.had_old_nodes:
        return
    latest = {(one.study, one.uid): digest for digest, one in world.images.items() if not one.is_report}
    for (key, uid), digest in latest.items():
        if site_of(key) == clinic.name and digest not in world.retracted:
            assert digest in (_served(clinic, key) or ({}, ()))[1], f"not served: the last version of {uid}"


def _check_losses(world, clinic, above, copies):
    """Every instance that the clinic lists is within its reach, or is reported as lost."""
    reachable = set().union(*(copies[name] for name in (clinic.name, *above)))
    reported = {one.digest for one in unreachable.instances(clinic.archive)}
    listed = {
        one.digest for study in clinic.studies() for one in retrieve.of_study(clinic.archive, study.key)
    }
    anywhere = set().union(*copies.values())
    silent = [d for d in listed - reachable - reported if not (world.images[d].is_report and d in anywhere)]
    assert not silent, f"silent loss: {clinic.name} does not report {world.images[silent[0]].uid}"
    assert not reported & reachable, f"false alarm: {clinic.name} reports what it can reach"
    for name in world.parents[clinic.name]:
        hub = world.nodes[name]
        higher = set().union(*(copies[node] for node in (name, *_above(world, name))))
        assert listed & copies[clinic.name] <= higher, f"not sent: {name} lacks what {clinic.name} holds"
        assert not hub.archive.index.documents.unindexed(), f"unindexed: {name} could not index a document"


def _check_reader(world, reader, hub):
    due = {
        s.key
        for s in hub.studies()
        if s.known and s.described and s.attributes.get("ReferringPhysicianName") == world.physician
    }
    has = {study.key for study in reader.studies() if study.known}
    assert due <= has, f"not sent: the reader lacks {due - has}"
    # A hub that has lost its records no longer knows that the reader once had the study, and says so.
    if "north" not in world.lost_data and not world.had_old_nodes:
        assert has <= due, f"out of scope: the reader keeps {has - due}"
        for digest, image in world.images.items() if not world.lost_data else ():
            site = world.nodes[site_of(image.study)]
            if image.is_report and not _was_erasable(world, digest):
                assert digest in site.stored_digests(), (
                    f"stranded: report {image.uid} never reached its clinic"
                )
