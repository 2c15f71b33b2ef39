"""A few seeded histories. `benchmarks/simulation.py` runs many, and replays one by its seed."""

import contextlib

import pytest

from tests.simulation import history
from tests.simulation.world import LAYOUTS, World
from tests.support.flaws import FLAWS

# For each flaw: the promise that it breaks, and a seed from which to look for a history that shows it.
CAUGHT_BY = {
    "forgetful": ("not served", 0),
    "hasty": ("last copy", 0),
    "credulous": ("last copy", 50),
    "sweeping": ("last copy", 2),
    "clinging": ("out of scope", 0),
    "silent": ("silent loss", 0),
    "stubborn": ("disagreement", 0),
    "unordered": ("not served", 0),
    "stranding": ("out of scope", 46),
    "selfish": ("disagreement", 0),
    "nostalgic": ("out of scope", 23),
}


@contextlib.contextmanager
def flawed(name):
    with contextlib.ExitStack() as stack:
        for patch in FLAWS[name]():
            stack.enter_context(patch)
        yield


@pytest.mark.parametrize("first", range(0, 60, 20))
def test_no_history_breaks_a_promise(first):
    for seed in range(first, first + 20):
        assert not history.run(history.generate(seed)), (seed, history.shrink(history.generate(seed)))


@pytest.mark.parametrize("seed", [1974, 3229, 9516, 9601])
def test_histories_that_found_a_fault_hold(seed):
    assert not history.run(history.generate(seed))


@pytest.mark.parametrize("name", CAUGHT_BY)
def test_each_flaw_is_caught_alone_by_a_history_that_sound_code_passes(name):
    promise, first = CAUGHT_BY[name]
    with flawed(name):
        histories = map(history.generate, range(first, first + 300))
        caught = next(one for one in histories if history.run(one).startswith(promise))
    assert not history.run(caught)


def test_a_failure_replays_alike_and_shrinks_to_its_cause():
    with flawed("hasty"):
        long = next(one for one in map(history.generate, range(100)) if history.run(one))
        assert history.run(long) == history.run(long)
        short, broken = history.shrink(long)
    assert broken.startswith("last copy")
    assert [step[0] for step in short.steps] == ["store", "evict"]


def test_a_study_that_comes_back_while_its_last_report_is_dropped_comes_back_whole(tmp_path):
    with (
        history.isolated(history.History(0, 1, (), ())) as (run, context),
        contextlib.closing(World(tmp_path, LAYOUTS[1], (), run)) as world,
    ):
        context.world, hub, reader = world, world.nodes["north"], world.nodes["reader"]
        world.store(0, 0, 0)
        world.settle()
        world.report(1, 0, 0)
        world.change_scope(0, 0, 1)
        link = world.session(reader, hub)
        for step in (link.documents_down, link.hand_in, link.objects_up):
            step()
        world.change_scope(0, 0, 0)
        link = world.session(reader, hub)
        missing = link._here.missing

        async def drop_after_asking(revisions):
            link._here.missing, answer = missing, await missing(revisions)
            assert await link.custody.hand_in()
            return answer

        link._here.missing = drop_after_asking
        link.documents_down()
        link.objects_down()
        assert link._here.missing is missing
        assert reader.stored_digests() == set(world.images) and len(world.images) == 2
