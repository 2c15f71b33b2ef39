"""Mutates valid inputs of each parser, under a cap on memory and time: `python -m tests.fuzz.fuzzer INPUTS`.

A parser may accept an input or refuse it with an `EdgenodeError`. Anything else is printed, and exits 1.
"""

import argparse
import random
import re
import resource
import signal
import sys
import traceback
from collections import Counter

import psutil

from edgenode.model.errors import EdgenodeError
from tests.fuzz.targets import TARGETS

EXTRA_MEMORY_BYTES = 256 << 20
CPU_SECONDS_PER_INPUT = 2
_TOKEN = re.compile(rb'"[^"]*"|[\w.$-]+|.', re.DOTALL)
_AWKWARD = (
    *(b"", b"\0", b"\xff\xff\xff\xff", b"\x7f\xff", b"\xed\xa0\x80", "\u0663\u00b2".encode(), b"\r\n", b"\\"),
    *(b"null", b"true", b"[]", b"{}", b'""', b'"\\ud800"', b"-1", b"0", b"1e999", b"NaN", b"9" * 5000, b"*"),
)


class TooSlow(BaseException):
    pass


def mutate(data, others, chance):
    for _ in range(chance.choice([1, 1, 1, 2, 4])):
        tokens = _TOKEN.findall(data) or [b""]
        at, place = chance.randrange(len(tokens)), chance.randrange(len(data) + 1)
        match chance.randrange(7):
            case 0:
                data = data[:place] + chance.randbytes(1) + data[place + 1 :]
            case 1:
                data = data[:place]
            case 2:
                patch = chance.choice(_AWKWARD)[:8]
                data = data[:place] + patch + data[place + len(patch) :]
            case 3:
                data = (
                    data[:place]
                    + data[place : place + chance.randint(1, 20)] * chance.randint(2, 60)
                    + data[place:]
                )
            case 4:
                data = b"".join(
                    [*tokens[:at], chance.choice(_TOKEN.findall(chance.choice(others))), *tokens[at + 1 :]]
                )
            case _:
                data = b"".join([*tokens[:at], chance.choice(_AWKWARD), *tokens[at + 1 :]])
    return data


def attempt(parse, data):
    """Returns "accepted", "refused", or what went wrong."""
    signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS_PER_INPUT)
    try:
        parse(data)
    except EdgenodeError:
        return "refused"
    except (Exception, TooSlow) as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        return f"{type(error).__name__} at {frame.filename}:{frame.lineno}"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return "accepted"


def fuzz(name, target, inputs, seed):
    chance, seen, failures = random.Random(f"{seed}:{name}"), Counter(), {}
    for cases, right in ((target.valid, "accepted"), (target.too_much, "refused")):
        for data in cases:
            if (outcome := attempt(target.parse, data)) != right:
                failures[f"not {right}, but {outcome}"] = data
    for _ in range(inputs):
        data = mutate(chance.choice(target.valid), target.valid, chance)
        seen[outcome := attempt(target.parse, data)] += 1
        if outcome not in ("accepted", "refused"):
            failures.setdefault(outcome, data)
    print(f"{name}: {seen['accepted']} accepted, {seen['refused']} refused, {len(failures)} kinds of failure")
    for failure, data in failures.items():
        print(f"  {failure}: {data[:600]!r}")
    return len(failures)


def _too_slow(*_):
    raise TooSlow


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("inputs", type=int, help="for each parser")
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    targets = {name: make() for name, make in TARGETS.items()}
    cap = psutil.Process().memory_info().vms + EXTRA_MEMORY_BYTES
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    signal.signal(signal.SIGPROF, _too_slow)
    sys.exit(bool(sum(fuzz(name, target, given.inputs, given.seed) for name, target in targets.items())))


if __name__ == "__main__":
    main()
