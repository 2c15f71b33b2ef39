"""What must be true once the faults have stopped. Each broken promise is told in one line."""

import tempfile
from pathlib import Path

from edgenode.clinical import corrections
from edgenode.model.documents import site_of
from edgenode.model.errors import EdgenodeError
from tests.campaign.world import CLINICS, EVICTING_CLINIC, READ_PHYSICIAN, READER, ROLES
from tests.support import samples


class View:
    """What one node has, by its index and its stores."""

    def __init__(self, local, *, read):
        archive = local.archive
        archive.index.catch_up()
        rows = archive.index._db.rows("SELECT digest, held, evicted FROM objects JOIN instances USING (id)")
        self.known = {row["digest"] for row in rows}
        self.held = {row["digest"] for row in rows if row["held"]}
        self.evicted = {row["digest"] for row in rows if row["evicted"]}
        self.damaged = {digest for digest in self.held if read and not archive.blobs.is_intact(digest)}
        self.stored = {name[:64] for name in archive.stores.objects.names()}
        keys = [row[0] for row in archive.index._db.rows("SELECT key FROM studies WHERE documents")]
        self.studies = {study.key: study.attributes for study in map(archive.study, keys) if study}
        self.corrections = {(change.study, change.id) for change in corrections.history(archive)}


def broken(world, workload):
    """Reads every object only once all else is in order, since it is called until the network settles."""
    for read in (False, True):
        views = {}
        for name in ROLES:
            try:
                with world.local(name) as local:
                    views[name] = View(local, read=read)
            except EdgenodeError as error:
                return [f"unreadable: {name}: {error}"]
        if lines := list(_judge(views, workload)):
            return lines
    return []


def broken_for_users(world, workload):
    """Asks the nodes themselves: what `export` gives, byte for byte, and what `check` says."""
    lines = []
    with world.local("national") as local:
        truth = View(local, read=False)
    for name, node in world.nodes.items():
        due = {d for d in workload.acknowledged if _is_due(name, workload.sent[d].study, truth)}
        with tempfile.TemporaryDirectory(dir=world.folder) as scratch:
            node.cli("export", scratch, "--original", check=False, timeout=900)
            exported = samples.digests(Path(scratch).rglob("*.dcm"))
        if exported - due or (due - exported and name != EVICTING_CLINIC):
            lines.append(
                f"export: {name} gives {len(exported & due)} of {len(due)}, and {len(exported - due)} more"
            )
        if (result := node.cli("check", check=False, timeout=900)).returncode:
            lines.append(f"check: {name}: {result.stdout[-600:]}{result.stderr[-600:]}")
    return lines


def _is_due(name, study, truth):
    if name == READER:
        return truth.studies.get(study, {}).get("ReferringPhysicianName") == READ_PHYSICIAN
    return name not in CLINICS or site_of(study) == name


def _judge(views, workload):
    truth, sent = views["national"], workload.sent
    whole = set().union(*(view.held - view.damaged for view in views.values()))
    evicted = views[EVICTING_CLINIC].evicted
    yield from _line("last copy evicted", "", evicted - whole)
    yield from _line("lost", "", workload.acknowledged - whole - evicted)
    yield from _line("correction lost", "", {made[1:] for made in workload.corrections} - truth.corrections)
    for name, view in views.items():
        due = {digest for digest in sent if _is_due(name, sent[digest].study, truth)}
        excused = view.evicted if name == EVICTING_CLINIC else set()
        yield from _line("missing", name, (due & workload.acknowledged) - view.held - excused)
        yield from _line("damaged", name, view.damaged)
        studies = {key for key in view.studies if not _is_due(name, key, truth)}
        yield from _line("out of scope", name, (view.known | (view.stored & sent.keys())) - due | studies)
        shared = view.studies.keys() & truth.studies.keys()
        differing = {key for key in shared if view.studies[key] != truth.studies[key]}
        differing |= {study for study, _ in view.corrections ^ truth.corrections if study in shared}
        yield from _line("corrections differ", name, differing)


def _line(promise, name, items):
    if items:
        yield f"{promise}: {len(items)}{name and ' at ' + name}, such as {min(map(str, items))}"
