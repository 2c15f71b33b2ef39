"""De-identification beside dicom-anonymizer 2.1, which needs `pip install dicom-anonymizer==2.1.0`.

python -m benchmarks.deid
"""

import io
import warnings

import pydicom
import pytest

from benchmarks.common import figure, run, timed
from edgenode.archive import ingest
from edgenode.archive.local_node import LocalNode
from edgenode.clinical.common import Actor
from edgenode.deid.project import copier, ledger, projects
from tests.deid import markers
from tests.deid.copies import copy_bytes
from tests.support import samples, shared

ROUNDS = 3


def main(scratch):
    peer = pytest.importorskip("dicomanonymizer.simpledicomanonymizer").anonymize_dicom_file
    warnings.simplefilter("ignore")
    for name in ("ct-phantom", "ct-head"):
        speed(name, peer, scratch / name)

    data, places = markers.marked_file()
    theirs = io.BytesIO()
    peer(io.BytesIO(data), theirs)
    figure("markers planted", len(places))
    figure("markers left by dicom-anonymizer", len(markers.found_in(theirs.getvalue())))
    figure("markers left by edgenode", len(markers.found_in(copy_bytes(data))), at_most=0)


def images_of(name):
    return [path for path in shared.files(name) if "Rows" in pydicom.dcmread(path, stop_before_pixels=True)]


def speed(name, peer, folder):
    """The best of some rounds, taken in turns."""
    paths = images_of(name)
    with LocalNode.create(folder, {"node": {"name": "clinic", "role": "clinic"}}) as local:
        for path in paths:
            stream = io.BytesIO(samples.dataset_bytes(path))
            ingest.store(local.archive, stream, pydicom.uid.ExplicitVRLittleEndian, ingest.Source("import"))
        local.archive.try_catch_up_index()
        rounds = []
        for project in (f"round-{number}" for number in range(ROUNDS)):
            with timed() as theirs:
                for path in paths:
                    peer(str(path), str(folder / f"theirs-{path.name}"))
            with timed() as ours:
                for path in paths:
                    (folder / f"ours-{path.name}").write_bytes(copy_bytes(path))
            projects.create(local, project, by=Actor("benchmark", "cli"))
            with timed() as whole:
                copier.update(local, project)
            assert ledger.counts(local, project).released == len(paths)
            rounds.append((theirs.seconds, ours.seconds, whole.seconds))
    theirs, ours, whole = (len(paths) / min(seconds) for seconds in zip(*rounds, strict=True))
    figure(f"{name}: dicom-anonymizer, file to file", theirs, "instances/s")
    figure(f"{name}: edgenode, file to file", ours, "instances/s")
    figure(f"{name}: a project, with fsync and indexing", whole, "instances/s")
    figure(f"{name}: file to file, to dicom-anonymizer", ours / theirs, "times", at_least=1)
    figure(f"{name}: a project, to dicom-anonymizer", whole / theirs, "times", at_least=1)


if __name__ == "__main__":
    run(main)
