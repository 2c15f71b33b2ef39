"""Makes a history from a seed, runs it, and shrinks one that fails."""

import asyncio
import contextlib
import functools
import json
import logging
import os
import random
import secrets
import tempfile
import traceback
from collections import Counter
from datetime import datetime
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

from edgenode.index import feeds
from edgenode.settings import config
from tests.simulation import promises
from tests.simulation.link import Joining
from tests.simulation.nodes import code
from tests.simulation.world import LAYOUTS, Skipped, World

# Actions that go wrong together are drawn together. Their arguments, and what comes between, are left to
# chance.
WEIGHTS = {
    "store": 10,
    "store sync_all": 6,
    "store sync_all evict": 5,
    "resend": 4,
    "report": 3,
    "sync_all report correct": 4,
    "report change_scope": 3,
    "correct": 2,
    "retract": 2,
    "retract store sync erase": 4,
    "sync_all report retract erase": 2,
    "erase": 3,
    "evict": 6,
    "sync": 14,
    "sync_all": 6,
    "jump_clock": 2,
    "back_up store sync_all restore evict": 4,
    "back_up": 1,
    "restore": 2,
    "sync_all replace evict": 4,
    "replace": 2,
    "relink": 1,
    "move": 2,
    "move store sync_all": 4,
    "upgrade": 2,
}
_LAYOUT_WEIGHTS = (30, 22, 20, 14, 6, 8)
_WITH_OLD_NODES = 0.2
_MEMORY = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None

_rendered = functools.cache(lambda values, render=config.render: render(json.loads(values)))
_parsed = functools.cache(lambda text, parse=config.parse: parse(text, "The simulation"))


class History(NamedTuple):
    seed: int
    layout: int
    old: tuple
    """The nodes that begin on release 0.1.0."""
    steps: tuple


def generate(seed):
    chance = random.Random(seed)
    (layout,) = chance.choices(range(len(LAYOUTS)), _LAYOUT_WEIGHTS)
    has_old = chance.random() < _WITH_OLD_NODES
    old = tuple(name for name in LAYOUTS[layout] if has_old and chance.random() < 0.5)
    # Each history leaves some actions out, so that the others meet more often.
    weights = [weight * (name == "store" or chance.random() < 0.7) for name, weight in WEIGHTS.items()]
    actions = " ".join(["store", *chance.choices(list(WEIGHTS), weights, k=chance.randint(5, 12))]).split()
    return History(
        seed, layout, old, tuple((action, *(chance.randrange(64) for _ in range(3))) for action in actions)
    )


def run(history, counts=None):
    """Returns the first promise that the history breaks, or "". `counts` gets the number of each action."""
    with tempfile.TemporaryDirectory(dir=_MEMORY) as folder, isolated(history) as (loop, context):
        world = context.world = World(Path(folder), LAYOUTS[history.layout], history.old, loop)
        try:
            before = promises.stored(world)
            for action, *numbers in (*history.steps, ("settle",)):
                world.time += 1
                with contextlib.suppress(Skipped):
                    getattr(world, action)(*numbers)
                now = promises.stored(world)
                promises.after_step(world, action, before, now)
                before = now
                (counts if counts is not None else Counter())[action] += 1
            promises.at_rest(world)
        except AssertionError as error:
            return str(error).partition("\n")[0] or f"error: {traceback.format_exc()}"
        except Exception:
            return f"error: {traceback.format_exc()}"
        finally:
            world.close()
    return ""


def shrink(history):
    """The shortest history found that breaks a promise of the same kind, and what it breaks."""
    broken = run(history)
    size = max(1, len(history.steps) // 2)
    while size:
        for start in range(0, len(history.steps), size):
            shorter = history._replace(steps=history.steps[:start] + history.steps[start + size :])
            if shorter != history and (found := run(shorter)).partition(":")[0] == broken.partition(":")[0]:
                history, broken = shorter, found
                break
        else:
            size //= 2
    return history, broken


@contextlib.contextmanager
def isolated(history):
    """Replaces chance, clocks, threads and the HTTPS client, so that a history always runs the same way."""
    chance, context = random.Random(history.seed), SimpleNamespace(world=None)
    feeds._load.cache_clear()  # Its keys are random, and so repeat when a seed is run again.

    def now():
        return context.world.time + context.world.active.clock_offset if context.world else 0

    async def inline(function, *arguments, **options):
        return function(*arguments, **options)

    patches = [
        mock.patch.object(secrets, "token_bytes", chance.randbytes),
        # Writing and reading the same few settings files would take a fifth of the time.
        mock.patch.object(code(False).local, "render", lambda values: _rendered(json.dumps(values))),
        mock.patch.object(code(False).local, "parse", lambda text, source: _parsed(text)),
        mock.patch.object(config, "parse", lambda text, source: _parsed(text)),
        mock.patch.object(asyncio, "to_thread", inline),
        mock.patch.object(code(False).archive, "time", SimpleNamespace(time=now)),
    ]
    for release in map(code, {False, bool(history.old)}):
        clock = SimpleNamespace(now=lambda zone: datetime.fromtimestamp(now(), zone))
        patches += [
            mock.patch.object(release.archive, "datetime", clock),
            mock.patch.object(release.join, "Client", Joining),
            mock.patch.object(release.replicator, "_CHECKPOINT_SECONDS", -1),
            mock.patch.object(release.partials.packing, "threads", SimpleNamespace(map=map)),
        ]
    with contextlib.ExitStack() as stack:
        for patch in patches:
            stack.enter_context(patch)
        logging.disable(logging.WARNING)
        stack.callback(logging.disable, logging.NOTSET)
        loop = stack.enter_context(contextlib.closing(asyncio.new_event_loop()))
        yield loop.run_until_complete, context
