"""Listing an archive that cuts its answers short and calls that success."""

import pytest
from pynetdicom import evt
from pynetdicom.sop_class import StudyRootQueryRetrieveInformationModelFind as FIND

from edgenode.archive.local_node import LocalNode
from edgenode.dimse import pull
from edgenode.runtime.devices import Device
from tests.dimse import peers
from tests.support.ports import free_port

SPREAD = [f"20{year:02}0101" for year in range(20)]


@pytest.mark.parametrize(
    ("dates", "cut_at", "listed", "doubts"),
    [(SPREAD, 4, 20, 0), (["20200101"] * 9, 99, 9, 0), (["20200101"] * 9 + SPREAD, 4, 24, 1)],
)
def test_every_study_is_listed_or_the_day_that_cannot_be_is_named(tmp_path, dates, cut_at, listed, doubts):
    def find(event):
        first, _, last = event.identifier.StudyDate.partition("-")
        matching = [(number, day) for number, day in enumerate(dates) if first <= day <= (last or "9")]
        for number, day in matching[:cut_at]:
            yield 0xFF00, peers.data_set(StudyInstanceUID=f"1.2.{number}", StudyDate=day)

    port = free_port()
    with (
        LocalNode.create(tmp_path, {"node": {"name": "clinic", "role": "clinic"}}) as local,
        peers.listening(port, {FIND: peers.PLAIN}, [(evt.EVT_C_FIND, find)]),
    ):
        studies, unlisted = pull.list_studies(local, Device("OLD", "127.0.0.1", port), {})
    assert (len(studies), len(unlisted)) == (listed, doubts)
    assert all("20200101" in doubt for doubt in unlisted)
