"""The folder of the installed program, such as /opt/edgenode. It is root's, so the node can only read it.

This module needs only the standard library: the package runs it before anything is installed.
"""

import json
import os
import re
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Home:
    path: Path

    @classmethod
    def of_this_program(cls) -> "Home":
        """The program runs from HOME/releases/NAME. Anywhere else, this is a folder with no keys."""
        prefix = Path(sys.prefix).resolve()
        usual = prefix.parent.parent if prefix.parent.name == "releases" else prefix
        return cls(Path(os.environ.get("EDGENODE_HOME") or usual))

    @property
    def wheels(self) -> Path:
        """Those of the current release, which a later one need not send again."""
        return self.path / "wheels"

    def keys(self) -> set[str]:
        """The public keys that may sign a release, from `release-keys`.

        With none, the site takes no release.
        """
        with suppress(OSError):
            text = (self.path / "release-keys").read_bytes().replace(b"\0", b"").decode(errors="replace")
            return set(re.findall(r"(?m)^\W*([0-9a-f]{64})\b", re.sub(r"#.*", "", text).lower()))
        return set()

    def failure(self) -> dict[str, str]:
        """The `version` that last failed to install, with its `build`, and the `step` that failed."""
        with suppress(OSError, ValueError):
            return dict(json.loads((self.path / "failed.json").read_bytes()))
        return {}
