"""Ansible and the Docker checkers, which live in a venv of their own."""

import os
import subprocess
from pathlib import Path

from tests.support import needs
from tests.support.nodes import ROOT

ANSIBLE = ROOT / "deploy/ansible"


def tool(name):
    path = Path(os.environ.get("EDGENODE_DEPLOY_TOOLS", ROOT / ".venv-deploy"), "bin", name)
    return str(path) if path.exists() else needs.missing(f"{name} is not installed: run `make lint`")


def playbook(scratch, *arguments, enter=()):
    """Runs ansible-playbook, with all its working files under `scratch`. Its whole log is in `.stdout`."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
    environment |= {
        "ANSIBLE_CONFIG": str(ANSIBLE / "ansible.cfg"),
        **{
            f"ANSIBLE_{name}": str(scratch / "ansible" / name) for name in ("HOME", "REMOTE_TMP", "ASYNC_DIR")
        },
        "LC_ALL": "C.UTF-8",
    }
    return subprocess.run(
        [*enter, tool("ansible-playbook"), *map(str, arguments)],
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
