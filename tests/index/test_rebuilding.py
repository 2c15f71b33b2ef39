from edgenode.archive.find import Query, count
from edgenode.archive.local_node import LocalNode
from edgenode.index import rebuilding
from edgenode.index.index import BATCH
from tests.support.headers import add, header


def test_an_interrupted_rebuild_goes_on_and_a_finished_one_starts_afresh(tmp_path):
    total = BATCH + 20
    with LocalNode.create(tmp_path, {"node": {"name": "hub", "role": "regional"}}) as local:
        add(local.archive, *(header(f"1.1.{number}") for number in range(total)))
        assert rebuilding.begin(local.archive.index, local.archive.catalog) == (0, total)
        next(rebuilding.documents_indexed(local.archive.index))
    with LocalNode(tmp_path) as local:
        index, catalog = local.archive.index, local.archive.catalog
        assert rebuilding.begin(index, catalog) == (BATCH, total)
        assert len(list(rebuilding.documents_indexed(index))) == 20
        assert count(local.archive, Query("instance")) == total
        assert rebuilding.begin(index, catalog) == (0, total)
