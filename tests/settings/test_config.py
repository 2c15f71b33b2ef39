import re

import pytest

from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import BadConfig, NewerFormat
from edgenode.settings.config import CONFIG_FILE, Config, parse, render
from edgenode.settings.node import NodeSettings
from edgenode.settings.sync import SyncSettings

NODE = {"node": {"name": "clinic", "role": "clinic"}}
TEXT = render(NODE)
BARE = '[node]\nname = "clinic"\nrole = "clinic"\n'


def test_every_commented_default_is_the_real_default_and_is_explained():
    uncommented = re.sub(r"(?m)^# (\w+ = )", r"\1", TEXT)
    assert uncommented != TEXT and parse(uncommented, "") == parse(TEXT, "")
    assert not re.search(r"\n\n(# )?\w+ = ", TEXT), "a key has no comment"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (BARE + "[sync]\nport = 70000", "sync.port"),
        (BARE + '[sync]\nport = "8443"', "sync.port"),
        (BARE + "[sync]\nprot = 1", "Did you mean sync.port"),
        (BARE + "[Sync]", "Did you mean sync"),
        (BARE + '[link]\nbulk_windows = ["7pm-7am"]', r"link.bulk_windows\[0\].*19:00-07:00"),
        (BARE.replace('role = "clinic"', 'role = "hub"'), "node.role.*regional"),
        ('[node]\nrole = "clinic"', "node.*name"),
        (BARE + "listen = 0.0.0.0", "line 4"),
        (BARE + '[urgent]\nselector = {StudyDate = {"$gt" = 2024-01-31}}', "urgent.*20240131"),
    ],
)
def test_a_mistake_is_named_by_its_key(text, words):
    with pytest.raises(BadConfig, match=words):
        parse(text, CONFIG_FILE)


def test_a_newer_version_is_refused():
    with pytest.raises(NewerFormat, match="Upgrade"):
        parse("version = 2\n" + BARE, CONFIG_FILE)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    (tmp_path / CONFIG_FILE).write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    assert Config(tmp_path).get(NodeSettings).name == "clinic"


def test_an_edit_is_taken_up_and_a_broken_one_is_not(tmp_path):
    path = tmp_path / CONFIG_FILE
    path.write_text(BARE)
    config = Config(tmp_path)
    path.write_text(BARE + "[sync]\nport = 9")
    assert config.was_edited() and config.get(SyncSettings).port == 9
    path.write_text(BARE + "[sync]\nport = -100")
    assert config.was_edited() and config.get(SyncSettings).port == 9 and "sync.port" in str(config.problem)


def test_a_nodes_name_cannot_change(tmp_path):
    LocalNode.create(tmp_path, NODE).close()
    (tmp_path / CONFIG_FILE).write_text(BARE.replace('name = "clinic"', 'name = "other"'))
    with pytest.raises(BadConfig, match='back to "clinic"'):
        LocalNode(tmp_path)
