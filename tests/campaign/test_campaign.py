"""The short fault campaign. `python -m benchmarks.faults` is the long one."""

import pytest

from tests.campaign import campaign

pytestmark = pytest.mark.timeout(900)


@pytest.mark.parametrize("couchdb", [False, True], ids=["embedded", "couchdb"])
def test_every_promise_holds_after_faults(network, couchdb):
    outcome = campaign.run(network, faults=24, seed=1, couchdb=couchdb, gap=0.15, pause=2 if couchdb else 0.8)
    assert outcome.broken == []
    assert outcome.acknowledged


def test_the_campaign_fails_a_product_that_is_broken_on_purpose(network):
    outcome = campaign.run(network, faults=5, seed=1, flaws=["forgetful"], patience=2)
    assert any(line.startswith("lost:") for line in outcome.broken)
