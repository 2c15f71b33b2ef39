"""Runs many seeded histories of the real sync, index and cache code, and shrinks those that break a promise.

python -m benchmarks.simulation --histories 10000
python -m benchmarks.simulation --first 1234 --histories 1    # replays one
"""

import argparse
import sys
import time
from collections import Counter
from multiprocessing import Pool

from tests.simulation import history


def _run(seed):
    counts = Counter()
    return seed, history.run(history.generate(seed), counts), counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--histories", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--processes", type=int, default=1)
    options, began = parser.parse_args(), time.monotonic()
    total, failed = Counter(), 0
    with Pool(options.processes, maxtasksperchild=500) as pool:
        seeds = range(options.first, options.first + options.histories)
        for done, (seed, broken, counts) in enumerate(pool.imap(_run, seeds), 1):
            total += counts
            if broken:
                failed += 1
                print(*history.shrink(history.generate(seed)), sep="\n  ", flush=True)
            if done % 500 == 0:
                print(f"{done} histories, {failed} failed", file=sys.stderr, flush=True)
    print(f"{options.histories} histories in {time.monotonic() - began:.0f} s, {failed} failed.")
    print("Steps:", dict(total))
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
