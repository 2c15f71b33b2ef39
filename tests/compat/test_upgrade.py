"""What a release stored opens whole, and gives the same JSON keys, SQL columns, metrics and values."""

import csv
import json
import shutil
import urllib.request
from pathlib import Path
from types import SimpleNamespace

import pydicom
import pytest
from prometheus_client.parser import text_string_to_metric_families

import edgenode
from tests.compat.driver import RELEASES, interface, run_all
from tests.insight import made
from tests.support import samples, wait
from tests.support.nodes import Network
from tests.support.ports import free_port

STUDY, RETRACTED = (samples.uid("compat", name) for name in ("study", "retracted"))
PASSPHRASE = {"EDGENODE_BACKUP_PASSPHRASE": "an old passphrase"}
VIEWS = ("patients", "studies", "series", "instances")
REPORTS = "dose dose-events dose-levels dose-patients outliers plates procedures protocols turnaround"
REPORTS += " turnaround-studies workload"
# These show what is stored, so their values must stay too.
STORED = [
    *(f"{noun} list" for noun in ("correction", "device", "forward", "order", "project", "token", "user")),
    *(f"search * --level {level}" for level in ("study", "series", "instance")),
    *(f"report {name}" for name in REPORTS.split()),
    f"study attachments {STUDY}",
    "study retracted",
    "project mask list trial",
    "project status trial",
    "tag KVP",
    "verify --runs",
]
# These hold times, states or messages, so only their keys must stay.
CHANGING = ["status", "doctor", "check", "peer list", "audit list", "forward queue", "project review trial"]
CHANGING += ["verify --show 1", "project preview trial"]
ROUTES = [
    "/healthz",
    "/api/search",
    "/api/orders",
    "/dicom-web/studies",
    f"/dicom-web/studies/{STUDY}/series",
]
ROUTES += [f"/dicom-web/studies/{STUDY}/instances", f"/dicom-web/studies/{STUDY}/metadata"]


def instances():
    dose = made.as_dataset(made.dose_report("1.2.3", made.scan("1.2.3.9", 400)))
    return [
        *samples.study(3, rows=64, StudyInstanceUID=STUDY, PatientName="Núñez^Eva", SliceThickness=2),
        samples.instance(PatientID="P2", Modality="CR", PlateID="7", BurnedInAnnotation="YES"),
        dose,
    ]


def fill(hub, files, scratch):
    """Gives the node one of everything that it can keep. Returns a token, and a pseudonym."""
    (scratch / "filter.json").write_text('{"Modality": "CR", "StudyDate": {"$gte": "20240101"}}')
    (scratch / "referral.txt").write_text("Please see this patient.")
    retracted = samples.write([samples.instance(StudyInstanceUID=RETRACTED, PatientID="P3")], scratch)
    *_, token, _ = run_all(
        hub,
        ["import", *files, *retracted],
        f"study retract {RETRACTED} --reason Phantom",
        f"correction add {STUDY} PatientName=Núñez^Evelia --reason Misheard",
        f"study note {STUDY} Coughing",
        ["study", "attach", STUDY, scratch / "referral.txt"],
        f"study pin {STUDY}",
        f"study urgent {STUDY}",
        "order add --patient-name Paz^Luz --patient-id P4 --modality CR --procedure Chest",
        f"device add PACS 127.0.0.1:{free_port()} --charset ISO_IR144",
        f"device add {hub.aet} 127.0.0.1:{hub.dicom_port}",
        ["forward", "add", "plain", "PACS", "--filter", scratch / "filter.json", "--existing"],
        "user add ana --role radiologist",
        "peer credential pouch --physician Nunez^Ana",
        "project create trial",
        "project update trial",
        "token create script --role admin",
        ["project", "export", scratch / "copies", "--project", "trial"],
    )
    return token.strip(), pydicom.dcmread(next((scratch / "copies").rglob("*.dcm"))).PatientID


def json_commands(old):
    """Each command that can print JSON, with whether its values must stay."""
    commands = {line: (line.split(), line in STORED) for line in STORED + CHANGING}
    commands |= {view: (["sql", f"SELECT * FROM {view}"], True) for view in VIEWS}
    commands["reidentify"] = (["project", "reidentify", "trial", old.pseudonym, "--reason", "Recall"], True)
    commands["backups"] = (["backup", old.backup, "--list"], True)
    commands["import"] = (["import", *old.files], False)
    if old.hub.couchdb:
        commands["mirrors"] = (["mirror", "list"], False)
    return commands


def printed(node, old):
    """By command: its JSON, and the columns of its table, which an empty JSON list would not show."""
    commands = json_commands(old)
    tables = {name: words for name, (words, _) in commands.items() if old.has_flag(words, "--format csv")}
    texts = run_all(
        node,
        *([*words, "--json"] for words, _ in commands.values()),
        *([*words, "--format", "csv"] for words in tables.values()),
        codes=(0, 1),
    )
    values = dict(zip(commands, map(json.loads, texts), strict=False))
    headings = (next(csv.reader([text.splitlines()[0]])) for text in texts[len(commands) :])
    return values, dict(zip(tables, headings, strict=True))


def served(node, token):
    def get(path):
        request = urllib.request.Request(node.url + path, headers={"Authorization": f"Bearer {token}"})
        with urllib.request.urlopen(request) as reply:
            return reply.read().decode()

    families = text_string_to_metric_families(get("/metrics"))
    metrics = {f.name: {label: 0 for sample in f.samples for label in sample.labels} for f in families}
    return {"/metrics": metrics} | {path: json.loads(get(path)) for path in ROUTES}


def keys(value, path=""):
    """The path of every key, such as `.links[].send.bytes`."""
    if isinstance(value, list):
        return {key for item in value for key in keys(item, f"{path}[]")}
    if isinstance(value, dict):
        return {
            key for name, item in value.items() for key in (f"{path}.{name}", *keys(item, f"{path}.{name}"))
        }
    return set()


def without_additions(new, old):
    """`new`, less the keys that `old` does not have."""
    if isinstance(new, dict) and isinstance(old, dict):
        return {key: without_additions(new[key], old[key]) for key in new if key in old}
    if isinstance(new, list) and isinstance(old, list) and len(new) == len(old):
        return list(map(without_additions, new, old))
    return new


def as_content(rows):
    """A view's rows, without what a rebuilt index may change: their order, and the ids of their headers."""
    return sorted((row | {"header": None} if "header" in row else row for row in rows), key=repr)


def assert_same_values(new, old):
    stored = [name for name, (_, must_stay) in json_commands(old).items() if must_stay]
    expected = {name: old.values[name] for name in stored}
    found = without_additions(new, expected)
    for view in VIEWS:
        assert as_content(found.pop(view)) == as_content(expected.pop(view)), view
    assert found == expected


@pytest.fixture(
    scope="module", params=[(one, end) for one in RELEASES for end in ("embedded", "couchdb")], ids="-".join
)
def old(request, tmp_path_factory):
    """A hub as a release left it, and all that the release said about it. Tests work on copies."""
    release, backend = request.param
    scratch = tmp_path_factory.mktemp("old")
    with Network(scratch / "network") as network:
        settings = {"packing": {"keep_raw_seconds": 0}}
        options = {"couchdb": backend == "couchdb", "settings": settings, "env": PASSPHRASE}
        hub = network.node("hub", "regional", release=release, start=False, **options)
        old = SimpleNamespace(hub=hub, backup=scratch / "backup", release=release)
        old.has_flag = lambda words, flag: (
            f"{command_of(words, release)} {flag}" in interface(release)["commands"]
        )
        old.files = samples.write(instances(), scratch / "files")
        old.token, old.pseudonym = fill(hub, old.files, scratch)
        hub.start()
        network.node("clinic", start=False).join(hub)
        hub.cli("verify", hub.aet, check=False)
        wait.until(lambda: hub.couchdb or list(hub.folder.glob("objects/*/*.pack")), "an image is packed")
        old.served = served(hub, old.token)
        assert hub.stop() == 0
        hub.cli("backup", old.backup)
        old.values, old.columns = printed(hub, old)
        yield old


def command_of(words, release):
    names = (" ".join(["edgenode", *map(str, words[:count])]) for count in (3, 2, 1))
    return next(name for name in names if name in interface(release)["commands"] and " -" not in name)


@pytest.fixture
def upgraded(old, network):
    """A copy of the old hub's folder, under today's code."""
    node = network.node("hub", "regional", start=False, couchdb=False, env=PASSPHRASE)
    shutil.rmtree(node.folder)
    shutil.copytree(old.hub.folder, node.folder, ignore=sockets)
    node.dicom_port, node.url = old.hub.dicom_port, old.hub.url
    return node


def sockets(folder, names):
    return [name for name in names if Path(folder, name).is_socket()]


def test_these_tests_call_every_command_that_printed_json(old):
    offered = {
        name.removesuffix(" --json")
        for name in interface(old.release)["commands"]
        if name.endswith(" --json")
    }
    called = {command_of(words, old.release) for words, _ in json_commands(old).values()}
    assert offered - called == (set() if old.hub.couchdb else {"edgenode mirror list"})


def test_the_folder_opens_whole_and_commands_and_routes_give_all_that_they_did(old, upgraded):
    values, columns = printed(upgraded, old)
    assert_same_values(values, old)
    assert keys(old.values) - keys(values) == set()
    assert {name: set(was) - set(columns[name]) for name, was in old.columns.items()} == {
        n: set() for n in columns
    }
    assert (values["check"]["damaged"], values["check"]["missing"]) == (0, [])
    assert values["status"]["instances"]["held"] == len(old.files)
    assert upgraded.digests("--original") == samples.digests(old.files)
    upgraded.cli("audit", "verify")
    with edgenode.open_archive(upgraded.folder) as archive:
        assert [str(one.PatientName) for one in archive.datasets("SliceThickness=2")] == ["Núñez^Evelia"] * 3

    now = served(upgraded.start(), old.token)
    assert {"./metrics.edgenode_link_up.peer", "./api/orders[].state"} <= keys(old.served)
    assert keys(old.served) - keys(now) == set()
    assert without_additions(now["/api/search"], old.served["/api/search"]) == old.served["/api/search"]
    assert upgraded.stop() == 0


def test_an_old_backup_restores_whole_and_takes_further_snapshots(old, upgraded, tmp_path):
    backup = shutil.copytree(old.backup, tmp_path / "backup")
    shutil.rmtree(upgraded.folder)
    upgraded.cli("restore", backup)
    assert upgraded.digests("--original") == samples.digests(old.files)
    names = ["correction list", "device list", "user list", "order list", f"study attachments {STUDY}"]
    *texts, _, checked = run_all(
        upgraded, *(f"{name} --json" for name in names), ["backup", backup], ["backup", backup, "--check"]
    )
    expected = [old.values[name] for name in names]
    assert without_additions(list(map(json.loads, texts)), expected) == expected
    assert "Whole snapshots: 2" in checked
