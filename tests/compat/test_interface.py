"""Every command, flag, setting, route and Python name of each release is still there."""

import pytest

from tests.compat.driver import RELEASES, interface

# One name of each part, which shows that the probe sees that part at all.
EXAMPLES = {
    "commands": "edgenode project mask add --box VALUE",
    "settings": "dicom.max_associations",
    "routes": "sync POST /v1/hello",
    "python_api": "search(level='study')",
}


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("part", EXAMPLES)
def test_nothing_was_removed_or_renamed(release, part):
    old, new = interface(release)[part], interface()[part]
    assert EXAMPLES[part] in old
    assert sorted(name for name in old - new if not name.startswith("!")) == []


@pytest.mark.parametrize("release", RELEASES)
def test_no_old_command_requires_more_than_it_did(release):
    old, new = interface(release)["commands"], interface()["commands"]
    required = (name[1:] for name in new - old if name.startswith("!"))
    assert [name for name in required if name.split(" -")[0].split(" <")[0] in old] == []
