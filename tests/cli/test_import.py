"""`import` and `export` as commands, and every sample file in and out again."""

import json
import subprocess

import psutil
import pydicom

from edgenode.archive.local_node import LocalNode
from edgenode.files import importer
from tests.support import samples, wait


def test_a_killed_import_leaves_no_workers_and_resumes(network, tmp_path):
    node, datasets = network.node("clinic", start=False), samples.study(300, rows=2)
    samples.write(datasets, tmp_path / "in")
    (tmp_path / "in" / "README").write_text("Burnt by the hospital.")
    command = node.command("import", tmp_path / "in")
    with (
        subprocess.Popen(command, env=node.environment(), stderr=subprocess.DEVNULL) as first,
        LocalNode(node.folder) as local,
    ):
        wait.until(lambda: local.archive.catalog.changes("", 1).documents, interval=0.005)
        workers = psutil.Process(first.pid).children()
        first.kill()
    wait.until(lambda: not any(w.is_running() and w.status() != psutil.STATUS_ZOMBIE for w in workers))
    counts = json.loads(node.cli("import", tmp_path / "in", "--json").stdout)
    assert counts["stored"] + counts["duplicate"] == 300
    assert counts["duplicate"] > 0
    assert counts["reasons"] == {"It is not DICOM.": [str(tmp_path / "in" / "README")]}
    assert node.digests() == samples.digests(datasets)


def test_export_writes_clashes_lays_corrections_over_and_reports_damage(network, tmp_path):
    node, first = network.node("clinic", start=False), samples.instance()
    clash = samples.instance(SOPInstanceUID=first.SOPInstanceUID, StudyInstanceUID=first.StudyInstanceUID)
    other = samples.instance()
    node.cli("import", *samples.write([first, clash, other], tmp_path / "in"))
    with LocalNode(node.folder) as local, local.archive.scratch() as path:
        local.archive.write(
            "correction", f"clinic:{first.StudyInstanceUID}", {"changes": {"PatientID": "new"}}
        )
        path.write_bytes(samples.dataset_bytes(other)[:-2] + b"??")
        local.archive.blobs.put({samples.digest(other): path})
    assert node.digests("--original", "--study", first.StudyInstanceUID) == samples.digests([first, clash])
    result = node.cli("export", tmp_path / "out", check=False)
    assert (result.returncode, "1 not written" in result.stdout) == (1, True)
    written = [path for path in (tmp_path / "out").rglob("*") if path.is_file()]
    assert [pydicom.dcmread(path).PatientID for path in written] == ["new", "new"]


def test_an_interrupted_import_audits_what_it_stored(run, tmp_path, monkeypatch):
    dataset, whole = samples.instance(), importer.run

    def interrupted(*arguments):
        yield from whole(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(importer, "run", interrupted)
    run(tmp_path / "node", "init", "--name", "n", "--role", "clinic")
    run(tmp_path / "node", "import", *samples.write([dataset], tmp_path / "in"), code=1)
    (entry,) = json.loads(run(tmp_path / "node", "audit", "list", "--action", "store", "--json"))
    assert entry["study"] == f"n:{dataset.StudyInstanceUID}"
