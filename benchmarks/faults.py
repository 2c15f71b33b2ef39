"""The long fault campaign: five real nodes under continuous ingest, and what must hold afterwards."""

import argparse
from pathlib import Path

from benchmarks import common
from tests.campaign import campaign
from tests.support.flaws import FLAWS
from tests.support.nodes import Network


def main(scratch):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--couchdb", action="store_true", help="put every node on the test CouchDB")
    parser.add_argument(
        "--flaw", action="append", default=[], choices=FLAWS, help="break the nodes on purpose"
    )
    parser.add_argument("--gap", type=float, default=0.4, help="mean seconds between faults")
    parser.add_argument(
        "--patience", type=float, default=180, help="seconds of calm allowed with no progress"
    )
    parser.add_argument("--keep", type=Path, help="a new folder to leave the nodes and their logs in")
    given = parser.parse_args()
    with Network((given.keep or scratch).absolute()) as network, common.timed() as elapsed:
        outcome = campaign.run(
            network,
            faults=given.faults,
            seed=given.seed,
            couchdb=given.couchdb,
            flaws=given.flaw,
            gap=given.gap,
            patience=given.patience,
            scrub_seconds=max(3, given.faults / 20),
        )
    common.figure("faults", outcome.faults.total(), at_least=given.faults)
    for kind, count in outcome.faults.most_common():
        common.figure(f"  {kind.replace('_', ' ')}", count)
    common.figure("instances acknowledged", outcome.acknowledged)
    common.figure("  evicted at the clinic", outcome.evicted)
    common.figure("corrections", outcome.corrections)
    common.figure("whole campaign", elapsed.seconds, "s")
    common.figure("  from the last fault until every promise held", outcome.settling_seconds, "s")
    common.figure("losses avoided only because the modality sent them again", outcome.sent_again)
    common.figure("  of those acknowledged", 100 * outcome.sent_again / max(outcome.acknowledged, 1), "%")
    common.figure("broken promises, after those were sent again", len(outcome.broken), at_most=0)
    for line in outcome.broken:
        print(f"  {line}")


if __name__ == "__main__":
    common.run(main)
