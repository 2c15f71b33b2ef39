"""Makes this release's fixture: `python -m tests.formats.make_fixture`. Run it once, when releasing.

A fixture is a hub's folder, a clinic's, and an encrypted backup, and it is never made again: every later
release must open it. Its patients are invented, and its keys were made for it and protect nothing.
"""

import json
import shutil
import tarfile
import tempfile
from pathlib import Path

from edgenode import __version__
from edgenode.archive.local_node import LocalNode
from tests.support import samples, wait
from tests.support.nodes import Network

RELEASES = Path(__file__).with_name("releases")
PASSPHRASE = "a fixture's passphrase"
KEPT = ("hub", "clinic", "backup", "expected.json")


def make(network):
    hub = network.node("hub", "regional", couchdb=False)
    clinic = network.node("clinic", couchdb=False, settings={"packing": {"keep_raw_seconds": 0}})
    clinic.join(hub)
    hub.cli("project", "create", "trial")
    hub.cli("device", "add", "PACS", "127.0.0.1:104")
    token = hub.token("viewer")
    study = samples.study(3, rows=64, PatientName="Núñez^Eva", KVP="83")
    clinic.store(study)
    uid = study[0].StudyInstanceUID
    clinic.cli("correction", "add", uid, "PatientName=Núñez^Evelia", "--reason", "Misheard")
    clinic.cli("study", "note", uid, "Seen at the clinic.")
    with LocalNode(clinic.folder) as below, LocalNode(hub.folder) as above:
        digests = sorted(samples.digests(study))
        wait.until(lambda: all(list(f) == [".pack"] for f in below.archive.blobs.forms(digests).values()))
        wait.until(lambda: all(below.archive.holders(f"clinic:{uid}", digest) for digest in digests))
        wait.until(lambda: above.archive.documents(f"clinic:{uid}", "attachment"))
        wait.until(lambda: above.archive_for("trial").index._db.one("SELECT 1 FROM studies WHERE held = 3"))
    clinic.stop(), hub.stop()
    clinic.env["EDGENODE_BACKUP_PASSPHRASE"] = PASSPHRASE
    clinic.cli("check")
    clinic.cli("backup", network.folder / "backup")
    return {"digests": digests, "corrected_name": "Núñez^Evelia", "token": token}


def anonymous(member):
    member.uid = member.gid = member.mtime = 0
    member.uname = member.gname = ""
    return member


def main():
    # The audit trail names the backup's folder, so it gets a path that tells nothing of this machine.
    with tempfile.TemporaryDirectory(prefix="edgenode-fixture-") as scratch, Network(scratch) as network:
        (network.folder / "expected.json").write_text(json.dumps(make(network)))
        draft = network.folder / f"{__version__}.tar.xz"
        with tarfile.open(draft, "w:xz") as tar:
            for name in KEPT:
                tar.add(network.folder / name, name, filter=anonymous)
        RELEASES.mkdir(exist_ok=True)
        print(shutil.copy(draft, RELEASES))


if __name__ == "__main__":
    main()
