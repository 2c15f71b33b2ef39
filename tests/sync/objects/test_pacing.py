"""The pacer on a model of a line, whose sender would go half as fast again as the line if it were let."""

import random
from collections import deque

import pytest

from edgenode.sync.objects.pacing import Pacer, Sample

STEP = 0.1


def run(seconds, rate_at, round_trip, foreign_queue_at=lambda now: 0):
    """For each step, the seconds of our queue and the share of the line that was used."""
    pacer, queued, delivered, history = Pacer(), 0.0, 0.0, []
    under_way = deque([(0.0, 0.0)] * max(1, round(round_trip / STEP)))
    pacer.begin(0)
    for step in range(int(seconds / STEP)):
        rate = rate_at(step * STEP)
        queued += min(1.5 * rate, pacer.cap or 1.5 * rate) * STEP
        queued = min(queued, 3 * rate)  # the modem's buffer
        queued -= (carried := min(queued, rate * STEP))
        history.append((queued / rate, carried / rate / STEP))
        under_way.append((carried, queued / rate))
        arrived, waited = under_way.popleft()
        delivered += arrived
        foreign_queue = foreign_queue_at(step * STEP)
        trip = round_trip + waited + foreign_queue
        flying = queued + sum(size for size, _ in under_way) + foreign_queue * carried / STEP
        pacer.update(Sample(step * STEP, int(delivered), int(flying), trip, round_trip, 1448))
    return history


def used(history):
    return sum(share for _, share in history) / len(history)


@pytest.mark.parametrize("round_trip", [0.05, 0.6])
@pytest.mark.parametrize("rate", [64_000, 125_000, 1_000_000])
def test_the_queue_stays_short_and_the_line_full(rate, round_trip):
    history = run(60, lambda _: rate, round_trip)[100:]
    assert max(queue for queue, _ in history) < 0.2
    assert used(history) > 0.97


@pytest.mark.parametrize("factor", [0.4, 5])
def test_the_cap_follows_a_line_whose_rate_changes(factor):
    history = run(80, lambda now: 250_000 * (factor if now > 20 else 1), 0.3)[400:]
    assert max(queue for queue, _ in history) < 0.2
    assert used(history) > 0.95


def test_images_do_not_starve_behind_the_queue_of_another_program():
    assert used(run(200, lambda _: 125_000, 0.1, lambda now: 1.0)) > 0.8


@pytest.mark.parametrize("spell", [0.3, 1, 3])
@pytest.mark.parametrize("most", [0.15, 0.4, 1.0])
def test_the_jitter_of_a_mobile_line_is_not_taken_for_our_queue(most, spell):
    def jitter(now):
        return most * random.Random(int(now / spell)).random()

    history = run(200, lambda _: 125_000, 0.1, jitter)
    assert used(history) > 0.8
    assert most > 0.2 or max(queue for queue, _ in history[100:]) < 0.2
