import subprocess
import sys


def test_status_waits_for_no_heavy_library(network):
    node = network.node("clinic", start=False, couchdb=False)
    node.cli("status")  # The first call reviews the stored filters.
    command = [sys.executable, "-X", "importtime", *node.command("status")[1:]]
    done = subprocess.run(command, env=node.environment(), capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "edgenode.sync.status" in imported and not imported & {
        "pydicom",
        "numpy",
        "aiohttp",
        "cryptography",
    }
