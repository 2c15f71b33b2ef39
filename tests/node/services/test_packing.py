"""The background work of a real node."""

import psutil
import pytest
from pydicom import Dataset

from edgenode.archive import previews
from edgenode.archive.blobs import Form
from edgenode.archive.local_node import LocalNode
from tests.support import samples, scans, wait


@pytest.fixture
def node(network):
    settings = {"packing": {"keep_raw_seconds": 0}, "urgent": {"selector": {"StationName": "ER-CT"}}}
    return network.node("clinic", settings=settings, start=False)


@pytest.fixture
def archive(node):
    with LocalNode(node.folder) as local:
        yield local.archive


@pytest.fixture
def stored_while_stopped(node, archive):
    datasets = scans.ct_series(2, side=256)
    scans.ingested(archive, datasets)
    node.start()
    return datasets


pytestmark = pytest.mark.usefixtures("stored_while_stopped")


def key(dataset):
    return f"clinic:{dataset.StudyInstanceUID}"


def forms(archive, datasets):
    return {form for found in archive.blobs.forms(list(samples.digests(datasets))).values() for form in found}


def wait_for_previews(archive, datasets):
    digests = samples.digests(datasets)
    wait.until(lambda: previews.previewed(archive, key(datasets[0]), digests) == digests, "previews")


def test_studies_are_previewed_and_packed_and_then_no_process_is_left(node, archive, stored_while_stopped):
    datasets = scans.ct_series(3, side=256)
    node.store(datasets)
    for study in (stored_while_stopped, datasets):
        wait_for_previews(archive, study)
    wait.until(lambda: forms(archive, datasets + stored_while_stopped) == {Form.PACKED}, "packed only")
    wait.until(lambda: not psutil.Process(node.process.pid).children(), "the workers end")
    assert node.digests() >= samples.digests(datasets + stored_while_stopped)
    assert len(archive.documents(key(datasets[0]), "preview")) == 1


def test_a_recent_study_stays_raw_until_its_time_is_up(node, archive):
    node.configure("packing", keep_raw_seconds=3600)
    datasets = scans.ct_series(1)
    node.store(datasets)
    wait_for_previews(archive, datasets)
    wait.until(lambda: not psutil.Process(node.process.pid).children(), "the workers end")
    assert forms(archive, datasets) == {Form.RAW}
    node.configure("packing", keep_raw_seconds=0)
    wait.until(lambda: forms(archive, datasets) == {Form.PACKED}, "packed only")


def is_urgent(archive, dataset):
    archive.try_catch_up_index()
    return archive.study(key(dataset)).urgent


def test_priority_attributes_and_the_selector_mark_studies_urgent(node, archive):
    request = Dataset()
    request.RequestedProcedurePriority = "STAT"
    routine = samples.instance(RequestedProcedurePriority="ROUTINE", StationName="CT2")
    urgent = [
        samples.instance(RequestedProcedurePriority="HIGH"),
        samples.instance(RequestAttributesSequence=[request]),
        samples.instance(StationName="ER-CT"),
    ]
    node.store([routine, *urgent])
    wait.until(lambda: all(is_urgent(archive, each) for each in urgent), "three urgent studies")
    assert not is_urgent(archive, routine)


def test_a_person_overrules_the_rules(node, archive):
    asks = {"RequestedProcedurePriority": "STAT", "StationName": "ER-CT"}
    first, second = samples.study(2, **asks)
    node.store([first])
    wait.until(lambda: is_urgent(archive, first), "the mark")
    node.cli("study", "urgent", first.StudyInstanceUID, "--off")
    later = samples.instance(StationName="ER-CT")
    node.store([second, later])
    wait.until(lambda: is_urgent(archive, later), "a later study's mark")
    assert not is_urgent(archive, first)
    node.cli("study", "urgent", first.StudyInstanceUID)
    assert is_urgent(archive, first)


def test_an_unknown_study_cannot_be_marked(node):
    result = node.cli("study", "urgent", "1.2.3", check=False)
    assert (result.returncode, "knows no study '1.2.3'" in result.stderr) == (1, True)
