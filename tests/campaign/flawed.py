"""edgenode broken on purpose, to show that the campaign can fail. Its first argument names the flaws."""

import sys

from edgenode import cli
from tests.support.flaws import FLAWS

if __name__ == "__main__":
    for name in sys.argv.pop(1).split(","):
        for patch in FLAWS[name]():
            patch.start()
    cli.main()
