import subprocess
import sys

from tests.fuzz import fuzzer
from tests.fuzz.targets import TARGETS, Target
from tests.support.nodes import ROOT


def test_no_input_crashes_a_parser_or_takes_it_past_the_caps():
    command = [sys.executable, "-m", "tests.fuzz.fuzzer", "500"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.count(" 0 kinds of failure") == len(TARGETS)


def test_the_fuzzer_notices_a_crash_and_a_limit_that_is_not_kept():
    assert fuzzer.fuzz("careless", Target(int, [b"12"], [b"9" * 99]), 50, seed=1) == 2
