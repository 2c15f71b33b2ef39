import json

import pytest

from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import BadConfig
from edgenode.settings.cache import CacheSettings
from edgenode.settings.storage import StorageSettings

NODE = {"name": "hub", "role": "regional"}
STORAGE = {"couchdb": "http://127.0.0.1:5984", "databases": "edgenode-hub"}


@pytest.fixture
def configure(run, tmp_path):
    LocalNode.create(tmp_path / "hub", {"node": NODE, "cache": {"priors": 9}, "storage": STORAGE}).close()

    def configure(given):
        (tmp_path / "given.json").write_text(given if isinstance(given, str) else json.dumps(given))
        return run(tmp_path / "hub", "configure", tmp_path / "given.json").split()

    return configure


def test_it_replaces_all_but_storage_and_names_what_changed(configure, tmp_path):
    given = {"node": NODE, "cache": {"max_gb": 5}}
    assert configure(given) == ["cache.max_gb", "cache.priors"]
    assert configure(given) == []
    with LocalNode(tmp_path / "hub") as local:
        assert local.config.get(CacheSettings) == CacheSettings(max_gb=5)
        assert local.config.get(StorageSettings) == StorageSettings(**STORAGE)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"node": NODE, "cache": {"max_gigabytes": 5}}, "is not a setting"),
        ({"node": NODE, "cahce": {}}, "Did you mean cache"),
        ({"node": NODE, "http": {"port": 0}}, "http.port"),
        ({"node": {**NODE, "name": "clinic"}}, "Check the machine"),
        ({"node": NODE, "storage": {}}, "migrate"),
        ({}, "name"),
        ([], "not JSON with an object"),
        ("[node]", "not JSON with an object"),
    ],
)
def test_a_mistake_changes_nothing(configure, tmp_path, given, words):
    before = (tmp_path / "hub/edgenode.toml").read_bytes()
    with pytest.raises(BadConfig, match=words):
        configure(given)
    assert (tmp_path / "hub/edgenode.toml").read_bytes() == before
