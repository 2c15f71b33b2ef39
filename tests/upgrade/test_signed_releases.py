"""A signed release reaches the sites that it names, in part only, and no hub can forge or turn back one."""

import json
import random

import pytest

from edgenode.sync.releases import PIECE_BYTES
from tests.support import inside, samples, wait

BIG = random.Random(1).randbytes(2 * PIECE_BYTES + 5)
SAME = random.Random(2).randbytes(3 * PIECE_BYTES)


@pytest.fixture
def operator(network, tmp_path):
    """The operator's own computer, with a key; and a way to make sites that have pinned it."""
    desk = network.node("desk", start=False)
    public = desk.cli("release", "keygen", tmp_path / "key").stdout

    def site(name, role="clinic", *, pinned=True, **options):
        (home := tmp_path / f"home-{name}" / "wheels").mkdir(parents=True)
        (home / "same-1.0-py3-none-any.whl").write_bytes(SAME)
        (home.parent / "release-keys").write_text(
            f"# The ministry's\r\n{public.upper() * pinned}", encoding="utf-16"
        )
        return network.node(name, role, env={"EDGENODE_HOME": str(home.parent)}, **options)

    def sign(version, *options, key=tmp_path / "key"):
        (folder := tmp_path / version).mkdir(exist_ok=True)
        for name, data in ((f"edgenode-{version}", BIG), ("pip-25.0", b"pip"), ("same-1.0", SAME)):
            (folder / f"{name}-py3-none-any.whl").write_bytes(data)
        desk.cli("release", "sign", folder, "--key", key, *(options or ["--all-sites"]))
        return folder

    desk.site, desk.sign = site, sign
    return desk


def wheels(node):
    return {path.name.partition("-")[0] for path in node.folder.glob("release/*.whl")}


def test_a_release_goes_to_a_few_sites_and_then_all_over_a_link_that_is_cut_within_its_budget(
    network, operator
):
    top, hub = operator.site("top", "national"), operator.site("hub", "regional")
    first, later = operator.site("first"), operator.site("later", settings={"link": {"monthly_budget_mb": 1}})
    link = network.link(hub, cut_every=700_000, rate=1e6)
    for child, parent, via in ((hub, top, None), (first, hub, link), (later, hub, None)):
        inside.connect(child, parent, via=via)

    top.cli("release", "add", operator.sign("9.0.0", "--site", "first"))
    wait.until(lambda: wheels(first) == {"edgenode", "pip"})
    assert "installs once the site is idle" in first.cli("release", "status").stdout
    assert len(BIG) < link.bytes_down < len(BIG) + len(SAME)
    wait.until(lambda: "not yet among" in later.cli("release", "status").stdout)
    assert not wheels(later)

    later.configure("link", monthly_budget_mb=1, max_kbit_per_second=4000)
    top.cli("release", "add", operator.sign("9.0.0"))
    wait.until(lambda: "budget" in str(inside.report(later)["alarms"]), interval=0.2)
    assert "on its way" in later.cli("release", "status").stdout and not wheels(later)
    later.configure("link", monthly_budget_mb=0, max_kbit_per_second=0)
    wait.until(lambda: wheels(later) == {"edgenode", "pip"})


def test_a_site_takes_nothing_that_is_unsigned_changed_or_older_and_with_no_key_nothing_at_all(
    operator, tmp_path
):
    site, unpinned = operator.site("site", start=False), operator.site("unpinned", pinned=False, start=False)
    operator.cli("release", "keygen", tmp_path / "other")

    def refusal(node, folder):
        done = node.cli("release", "add", folder, check=False)
        assert done.returncode and "Traceback" not in done.stderr
        return done.stderr

    assert "not signed with a key" in refusal(site, operator.sign("9.0.1", key=tmp_path / "other"))
    folder = operator.sign("9.0.2", "--site", "elsewhere")
    assert "not signed with a key" in refusal(unpinned, folder)
    signed = json.loads((folder / "release.json").read_text())
    (folder / "release.json").write_text(
        json.dumps(signed | {"manifest": signed["manifest"].replace("elsewhere", "site")})
    )
    assert "not signed with a key" in refusal(site, folder)
    (operator.sign("9.0.2") / "pip-25.0-py3-none-any.whl").write_bytes(b"pop")
    assert "not the file that was signed" in refusal(site, folder)
    assert site.cli("release", "prepare", tmp_path, check=False).returncode == 1
    site.cli("release", "add", operator.sign("9.0.2"))
    assert "newer release" in refusal(site, operator.sign("8.0.0"))

    fresh = operator.site("fresh", start=False)
    fresh.cli("release", "add", operator.sign("0.0.9"))
    assert "installs" not in fresh.cli("release", "status").stdout


def test_a_release_goes_by_courier_and_waits_for_an_idle_site_and_a_backup(operator, tmp_path):
    hub, clinic = operator.site("hub", "regional", start=False), operator.site("clinic", start=False)
    drive, backups = tmp_path / "drive", tmp_path / "backups"
    drive.mkdir(), backups.mkdir()
    hub.cli("release", "add", operator.sign("9.0.0"))
    clinic.cli("join", hub.invite("clinic"), "--by-courier")
    for node, step in ((clinic, "pack"), (hub, "unpack"), (hub, "pack"), (clinic, "unpack")):
        node.cli("courier", step, drive)
    assert wheels(clinic) == {"edgenode", "pip"}

    def is_prepared():
        return clinic.cli("release", "prepare", backups, check=False).returncode == 0

    assert not is_prepared()
    clinic.start().store(samples.study(1))
    assert not is_prepared() and not list(backups.iterdir())
    assert is_prepared() and "Whole snapshots: 1." in clinic.cli("backup", backups, "--check").stdout
