"""Every readable sample file goes in by C-STORE and comes back by C-MOVE with the same data set bytes."""

from pathlib import Path

import data_store
import pydicom
import pytest
from pynetdicom.sop_class import StudyRootQueryRetrieveInformationModelMove as MOVE

from edgenode.dicom.part10 import file_meta, locate
from tests.dimse import peers
from tests.support import samples, shared

SETS = {
    "pydicom": lambda: [Path(package.__file__).parent / "data" for package in (pydicom, data_store)],
    "vendor-files": lambda: [shared.folder("vendor-files")],
}
# These end in the middle of a value.
TRUNCATED = {"MR_truncated.dcm", "rtplan_truncated.dcm", "emri_small_jpeg_2k_lossless_too_short.dcm"}


def readable(folder):
    """What pydicom takes for an instance, with its class, syntax and data set."""
    for path in sorted(folder.rglob("*")):
        try:
            dataset = pydicom.dcmread(path, stop_before_pixels=True, force=path.suffix == ".dcm")
        except Exception:
            continue
        uids = [
            dataset.get(f"{name}UID")
            for name in ("SOPClass", "SOPInstance", "SeriesInstance", "StudyInstance")
        ]
        if all(uids) and path.name not in TRUNCATED:
            with path.open("rb") as file:
                located = locate(file)
            yield path, dataset, located.syntax, path.read_bytes()[located.offset :]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", SETS)
def test_every_readable_file_comes_back_unchanged(network, tmp_path, monkeypatch, name):
    found = [file for folder in SETS[name]() for file in readable(folder)]
    node, inbox = network.node("clinic"), peers.Inbox()
    paths = [tmp_path / f"{number}.dcm" for number in range(len(found))]
    for path, (_, dataset, syntax, data) in zip(paths, found, strict=True):
        path.write_bytes(file_meta(dataset.SOPClassUID, dataset.SOPInstanceUID, syntax) + data)
    statuses = node.store(paths, check=False)
    assert [path.name for (path, *_), status in zip(found, statuses, strict=True) if status != 0] == []
    sent = {data for *_, data in found}
    assert len(sent) > 40
    assert node.digests() == samples.digests(paths)

    monkeypatch.setattr("pynetdicom._config.UNRESTRICTED_STORAGE_SERVICE", True)
    port = peers.register(node, "VIEWER")
    identifier = peers.data_set(QueryRetrieveLevel="STUDY")
    identifier.StudyInstanceUID = sorted({dataset.StudyInstanceUID for _, dataset, *_ in found})
    with peers.listening(port, {MOVE: peers.PLAIN}, inbox.handlers), peers.calling(node, MOVE) as association:
        assert list(association.send_c_move(identifier, "VIEWER", MOVE))[-1][0].Status == 0
    # Of the files that share a SOP Instance UID, a retrieval gives one.
    assert set(inbox.uids) == {dataset.SOPInstanceUID for _, dataset, *_ in found}
    assert all(data in sent for data in inbox.data)
