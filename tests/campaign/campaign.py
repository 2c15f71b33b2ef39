"""One campaign: seeded faults under continuous ingest, then calm, then the verdict.

The seed fixes the instances and the draws. How they interleave with five real processes is up to the machine.
"""

import contextlib
import random
import time
from collections import Counter
from dataclasses import dataclass, field

from edgenode.model.errors import EdgenodeError
from tests.campaign import promises
from tests.campaign.faults import KINDS, Faults, NotNow
from tests.campaign.workload import Workload
from tests.campaign.world import EVICTING_CLINIC, PARENTS, ROLES, World

_LONGEST_FAULT_SECONDS = 2.5
_CORRECTION_CHANCE = 0.2
_RELINK_CHANCE = 0.3
_DURING_RECOVERY = 0.3
_STARTING_SECONDS = 600


@dataclass
class Outcome:
    faults: Counter = field(default_factory=Counter)
    acknowledged: int = 0
    sent_again: int = 0
    corrections: int = 0
    evicted: int = 0
    settling_seconds: float = 0
    broken: list = field(default_factory=list)


def run(network, *, faults, seed, couchdb=False, flaws=(), gap=0.4, pause=0, patience=180, scrub_seconds=3):
    """`gap` is the mean time between faults, and `pause` that between a clinic's studies.

    `patience` is how long the calm may pass with no progress.
    """
    world = World(network, couchdb=couchdb, scrub_seconds=scrub_seconds, flaws=flaws)
    outcome, chance = Outcome(), random.Random(seed)
    with contextlib.closing(Workload(world, seed, pause=pause or 2.5 * gap)) as workload:
        striker = Faults(world, workload, chance)
        with (world.folder / "faults.log").open("w", buffering=1) as log:
            _strike(striker, faults, gap, outcome, log)
        workload.stop_making()
        began = time.monotonic()
        outcome.broken += _settle(world, workload, patience)
        outcome.settling_seconds = time.monotonic() - began
    outcome.broken = outcome.broken or promises.broken_for_users(world, workload)
    outcome.acknowledged, outcome.corrections = len(workload.acknowledged), len(workload.corrections)
    outcome.sent_again = striker.sent_again
    with contextlib.suppress(EdgenodeError), world.local(EVICTING_CLINIC) as local:
        outcome.evicted = len(promises.View(local, read=False).evicted)
    return outcome


def _strike(striker, count, gap, outcome, log):
    world, chance, lasting = striker.world, striker.chance, {}
    while outcome.faults.total() < count:
        time.sleep(chance.uniform(0, 2 * gap))
        for target, (ends_at, end) in list(lasting.items()):
            if time.monotonic() > ends_at:
                del lasting[target]
                end()
        if chance.random() < _CORRECTION_CHANCE:
            striker.workload.correct(chance)
        _restart_crashed(world, lasting, log)
        if chance.random() < _RELINK_CHANCE:
            world.relink()
        starting = [name for name, node in world.nodes.items() if node.running and not node.is_ready()]
        # Some faults strike in the middle of a recovery, but nodes that never get up would test nothing.
        if starting and chance.random() > _DURING_RECOVERY / len(starting) ** 2:
            continue
        kind = _next_kind(chance, outcome.faults, count)
        where = KINDS[kind][1]
        free = [name for name in (ROLES if where == "node" else PARENTS) if (where, name) not in lasting]
        if not free:
            continue
        name = chance.choice(free)
        try:
            end = getattr(striker, kind)(name)
        except (NotNow, EdgenodeError):
            continue
        outcome.faults[kind] += 1
        striker.workload.keep_making()
        print(f"{time.strftime('%T')} {outcome.faults.total()} {kind} {name}", file=log)
        if end:
            lasting[where, name] = time.monotonic() + chance.uniform(0, _LONGEST_FAULT_SECONDS), end
    for _, end in lasting.values():
        end()


def _next_kind(chance, so_far, count):
    """By weight; but half way through, the kinds that have not struck yet come first."""
    untried = [kind for kind in KINDS if not so_far[kind]]
    if untried and so_far.total() >= count / 2:
        return chance.choice(untried) if chance.random() < 0.9 else "kill"
    return chance.choices(list(KINDS), [weight for weight, _ in KINDS.values()])[0]


def _restart_crashed(world, lasting, log):
    """As its service manager would: a node may refuse to start on a full disk or a damaged index."""
    for name, node in world.nodes.items():
        if not node.running and ("node", name) not in lasting:
            print(f"{time.strftime('%T')} {name} exited with {node.process.returncode}", file=log)
            node.start(ready=False)


def _settle(world, workload, patience):
    """Clocks stay as wrong as they were left."""
    last, deadline = None, 0.0
    with (world.folder / "faults.log").open("a", buffering=1) as log:
        while True:
            _restart_crashed(world, {}, log)
            began = time.monotonic()
            waiting = [f"unacknowledged: {workload.waiting()}"] if workload.waiting() else []
            starting = [f"not ready: {name}" for name, node in world.nodes.items() if not node.is_ready()]
            waiting += [f"not linked: {name}" for name in world.relink()]
            broken = starting or waiting + promises.broken(world, workload)
            if not broken or (broken == last and time.monotonic() > deadline):
                return broken
            if broken != last:
                print(time.strftime("%T"), *broken, sep="\n  ", file=log)
                last, deadline = broken, time.monotonic() + (_STARTING_SECONDS if starting else patience)
            # Looking must leave the nodes most of the machine.
            time.sleep(max(0.5, time.monotonic() - began))
