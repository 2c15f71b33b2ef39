"""Every value of every sample file can be found by asking for it."""

import contextlib
from pathlib import Path

import pydicom.data

from edgenode.archive import ingest
from edgenode.archive.find import Query, count, find
from edgenode.archive.local_node import LocalNode
from edgenode.dicom import part10, streams
from edgenode.index.search import values
from edgenode.index.search.computed import COMPUTED_TAGS
from edgenode.model.attributes import value_text
from edgenode.model.errors import BadCall, BadDicom

SAMPLES = Path(pydicom.data.__file__).parent


def test_each_value_leads_back_to_its_instance(tmp_path):
    with LocalNode.create(tmp_path, {"node": {"name": "hub", "role": "regional"}}) as local:
        archive = local.archive
        for path in sorted(SAMPLES.glob("*_files/*.dcm")):
            with path.open("rb") as file, contextlib.suppress(BadDicom):
                located = part10.locate(file)
                ingest.store(
                    archive, streams.tail(file, located.offset), located.syntax, ingest.Source("test")
                )
        hits = find(archive, Query("instance", all_fields=True))
        assert len(hits) > 30
        assert not archive.index._db.rows("SELECT * FROM unindexed")

        searches = {}
        for hit in hits:
            for tag, attribute in hit.attributes.items():
                vr, found = values.values(attribute)
                text = value_text(found[-1]) if found and vr != "SQ" and tag not in COMPUTED_TAGS else ""
                if 0 < len(text.strip("^= ")) < 200 and '"' not in text:
                    searches[f'{tag}="{text}"'] = hit.study
        missed = []
        for search, study in searches.items():
            try:
                missed += [] if count(archive, Query(search=search, studies=[study])) else [search]
            except BadCall:
                missed.append(search)
        assert len(searches) > 1000
        assert not missed
