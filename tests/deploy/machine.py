"""A throwaway machine with a real systemd, made of namespaces on this one. It needs root."""

import os
import subprocess
from contextlib import contextmanager
from pathlib import Path

import psutil

from tests.support import needs, wait

_SPACES = ("--pid", "--mount", "--uts", "--ipc", "--cgroup")


@contextmanager
def booted(debian=()):
    """Yields the words that run a command on it. Its users, files and processes all end with it.

    It is this machine's own system, unless `debian` gives a Debian root and an empty folder for the changes.
    """
    spaces, script = ((*_SPACES, "--net"), "boot_debian.sh") if debian else (_SPACES, "boot.sh")
    if os.geteuid() != 0:
        needs.missing("only root can make namespaces")
    needs.program("systemctl", "systemd")
    top = subprocess.check_output(["findmnt", "-nfo", "TARGET", "-t", "cgroup2"], text=True).strip()
    own = Path("/proc/self/cgroup").read_text().rpartition("0::")[2].strip()
    group = Path(top + own, f"edgenode-rehearsal-{os.getpid()}")
    group.mkdir()
    unshare = [
        "unshare",
        *spaces,
        "--mount-proc",
        "--kill-child",
        "sh",
        Path(__file__).with_name(script),
        *debian,
    ]
    process = subprocess.Popen(["sh", "-c", 'echo $$ > "$0/cgroup.procs" && exec "$@"', group, *unshare])
    try:
        first = wait.until(psutil.Process(process.pid).children, "it has a first process")[0]
        enter = ["nsenter", f"--target={first.pid}", *spaces]

        def is_up():
            assert process.poll() is None
            state = [*enter, "systemctl", "is-active", "--quiet", "systemd-journald"]
            return first.name() == "systemd" and subprocess.run(state, capture_output=True).returncode == 0

        wait.until(is_up, "systemd is up", interval=0.5)
        yield enter
        # So that each unit takes its private folder out of /tmp.
        subprocess.run([*enter, "systemctl", "stop", "*.service"], capture_output=True)
    finally:
        process.kill()
        process.wait()
        wait.until(lambda: "populated 0" in (group / "cgroup.events").read_text(), "its processes have ended")
        for folder, _, _ in os.walk(group, topdown=False):
            os.rmdir(folder)
