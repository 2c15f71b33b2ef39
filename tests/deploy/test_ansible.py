"""The role's decisions, and the example inventory. rehearsal.py runs the playbooks in full."""

import pytest

from deploy.ansible.roles.edgenode.filter_plugins import edgenode_plan as plan
from tests.deploy.tools import ANSIBLE, playbook
from tests.support.ports import free_port

HUB = {"edgenode_role": "regional", "edgenode_address": "hub:8443", "edgenode_projects": {"tb": None}}
PSEUDONYM = "p-0123456789abcdef"


def hosts(role="clinic", **parents):
    return {"hub": HUB, "mute": {}, "site": {"edgenode_role": role, "edgenode_parents": parents}}


def peer(name, side, state="linked", scope="own studies", address=""):
    return {"name": name, "side": side, "state": state, "scope": scope, "address": address}


def wheelhouse(folder, *names):
    for name in names:
        (folder / f"{name}-py3-none-any.whl").touch()
    return sorted(map(str, folder.glob("*.whl")))


def test_the_example_inventory_passes_the_playbooks_own_check(tmp_path):
    wheelhouse(tmp_path, "edgenode-1", "pip-1")
    # Were the tag ever to select a task that connects, it must still reach no other machine.
    nowhere = ("-e", "ansible_host=127.0.0.1", "-e", f"ansible_port={free_port()}")
    options = ("--tags=inventory", "-e", f"edgenode_wheelhouse={tmp_path}", *nowhere)
    done = playbook(tmp_path, "-i", ANSIBLE / "example/hosts.yml", ANSIBLE / "site.yml", *options)
    assert done.returncode == 0 and done.stdout.count(": ok=1 ") == 8, done.stdout


@pytest.mark.parametrize(
    ("inventory", "words"),
    [
        (hosts("hospital"), "Set edgenode_role"),
        (hosts(hbu=None), "another host of the inventory"),
        (hosts(site=None), "another host of the inventory"),
        (hosts(mute=None), "Give mute an edgenode_address"),
        (hosts(hub={"physician": ["A^B"]}), "physician is unknown"),
        (hosts(hub={"physicians": "A^B"}), "must be a list"),
        (hosts(hub={"send_filter": {}}), "not empty"),
        (hosts(hub="tb"), "must be a mapping"),
        (hosts("research", hub={"filter": {"Modality": "CT"}}), "must get no identities"),
        (hosts("research", hub={"project": "hiv"}), "not among the edgenode_projects"),
        (hosts("reader", hub=None), "would get nothing"),
        ({"site": {"edgenode_role": "clinic", "edgenode_parents": ["hub"]}}, "must be a mapping"),
    ],
)
def test_a_mistake_in_the_inventory_is_named(inventory, words):
    (problem,) = plan.inventory_problems("site", inventory)
    assert words in problem


@pytest.mark.parametrize(
    ("above", "below", "replace", "join", "words"),
    [
        (None, None, "", True, ""),
        ("invited", None, "", True, ""),
        (None, "linked", "", True, ""),  # the hub was set up anew
        ("linked", "linked", "", False, ""),
        ("linked", None, "", False, "holds no such link"),
        ("linked", None, "site-2", False, "holds no such link"),
        ("linked", None, "other, site", True, ""),
        ("revoked", "linked", "", False, "was revoked"),
        ("revoked", None, "", False, "was revoked"),
        (None, "revoked", "", False, "was revoked"),
    ],
)
def test_a_known_peer_is_displaced_only_on_request(above, below, replace, join, words):
    (link,) = plan.links("site", hosts(hub=None))
    at_parent = [peer("site", "child", above)] if above else []
    at_child = [peer("hub", "parent", below)] if below else []
    found = plan.link_plan(link, "site", at_parent, at_child, replace)
    assert found["join"] == join and words in found["problem"] and bool(words) == bool(found["problem"])


def test_a_projects_link_is_found_after_its_hub_moves_and_is_never_taken_for_another():
    (link,) = plan.links("site", hosts("research", hub={"project": "tb"}))
    below = peer(PSEUDONYM, "parent", address="old:8443")
    found = plan.link_plan(link, "site", [peer("site", "child", scope="project tb")], [below], "")
    assert (found["below"], found["problem"]) == (below, "")
    for scope in ("project tb2", "physician A^B"):
        found = plan.link_plan(link, "site", [peer("site", "child", scope=scope)], [below], "")
        assert "another project" in found["problem"]


def test_a_clinic_that_also_reads_still_sends_its_own_studies():
    scope = {"physicians": ["A^B"]}
    assert plan.links("site", hosts(hub=scope))[0]["scope"] == ["--own-studies", "--physician=A^B"]
    assert plan.links("site", hosts("reader", hub=scope))[0]["scope"][0] == "--no-own-studies"


def test_projects_are_changed_only_where_they_differ():
    listed = [{"name": "tb", "filter": '{"Modality":"CR"}', "profile": "default", "heads": "included"}]
    assert plan.project_commands({"tb": {"filter": {"Modality": "CR"}}}, listed, "/h") == []
    assert plan.project_commands({"tb": {"profile": "basic"}}, listed, "/h") == [
        ["set", "tb", "--filter=/h/filters/project-tb", "--profile=basic"]
    ]
    with pytest.raises(ValueError, match="exclude_heads"):
        plan.project_commands({"tb": {"exclude_heads": True}}, listed, "/h")


def test_a_child_that_left_the_inventory_is_pointed_out():
    peers = [peer(name, "child") for name in ("site", "mute", "gone")] + [peer("old", "child", "revoked")]
    assert plan.unlisted_children(peers, "hub", hosts(hub=None)) == ["mute", "gone"]


def test_a_release_is_named_for_all_that_it_installs(tmp_path):
    wheels = wheelhouse(tmp_path, "edgenode-1.0", "pip-25")
    names = [plan.release(wheels, extras)["name"] for extras in ([], [], ["ocr"])]
    (tmp_path / "edgenode-1.0-py3-none-any.whl").write_text("other code")
    names += [plan.release(wheels, [])["name"], plan.release(wheelhouse(tmp_path, "numpy-2"), [])["name"]]
    assert names[0] == names[1] and len(set(names)) == 4
    for wrong in ([], wheelhouse(tmp_path, "numpy-3")):
        with pytest.raises(ValueError, match="make wheelhouse"):
            plan.release(wrong, [])


@pytest.mark.parametrize(
    ("listen", "http", "url"),
    [
        ("0.0.0.0", {}, "https://127.0.0.1:8080"),
        ("::", {"port": 443}, "https://[::1]:443"),
        ("127.0.0.1", {}, "http://127.0.0.1:8080"),
        ("localhost", {"certificate": "a.pem"}, "https://localhost:8080"),
    ],
)
def test_health_is_asked_where_the_node_listens(listen, http, url):
    settings = {"node": {"listen": listen}, "http": http}
    assert plan.health_url(settings) == f"{url}/healthz"
    assert plan.has_low_port(settings) == url.endswith(":443")
