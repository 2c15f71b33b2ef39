"""`search`, `sql`, `tag` and `reindex`, the search endpoint and the Python API, on one real node."""

import base64
import csv
import io
import json
import re
import subprocess
import sys
import urllib.error
import urllib.request
from pathlib import Path
from urllib.parse import urlencode, urljoin

import pytest
from pydicom import dcmread
from pydicom.data import get_testdata_file

import edgenode
from edgenode.archive.local_node import LocalNode
from edgenode.index.search.private_dictionary import DICTIONARY_FILE
from edgenode.runtime import audit
from tests.support import samples
from tests.support.headers import add, header

DOCS = Path(__file__).resolve().parents[2] / "docs"


@pytest.fixture
def node(network):
    node = network.node("clinic")
    made = samples.study(
        2,
        PatientName="=Núñez^Ana",
        PatientID="=1+1",
        KVP=83,
        Modality="DX",
        SpecificCharacterSet="ISO_IR 192",
    )
    node.store([*made, *(Path(get_testdata_file(name)) for name in ("CT_small.dcm", "test-SR.dcm"))])
    (node.folder / DICTIONARY_FILE).write_text(
        re.search(r"```\n(# \(group.*?)```", page("search.md"), re.S)[1]
    )
    node.viewer = node.token("viewer")
    return node


@pytest.fixture
def archive(node):
    with edgenode.open_archive(node.folder) as archive:
        yield archive


def page(name):
    return (DOCS / name).read_text()


def get(node, target=None, **parameters):
    url = urljoin(f"{node.url}/api/search", target or "?" + urlencode(parameters))
    request = urllib.request.Request(url, headers={"Authorization": f"Bearer {node.viewer}"})
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as reply:
        return reply.read().decode(), reply.headers


def test_the_command_http_and_python_give_the_same_plain_rows(node, archive):
    rows = json.loads(node.cli("search", "KVP<90", "nunez", "--level", "instance", "--format", "json").stdout)
    assert [(row["KVP"], row["InstanceNumber"], row["PatientID"]) for row in rows] == [
        (83, 1, "=1+1"),
        (83, 2, "=1+1"),
    ]
    assert json.loads(get(node, q="KVP<90 nunez", level="instance")[0]) == rows
    assert archive.search("KVP<90 nunez", level="instance") == rows
    with LocalNode(node.folder) as local:
        entries = audit.search(
            local.private, audit.Filter(text=rows[0]["StudyInstanceUID"], action="search"), limit=9
        )
    assert {entry.protocol for entry in entries} == {"cli", "http", "python"}


def test_a_wrong_search_exits_2_and_prints_no_rows(node):
    result = node.cli("search", "KVPP=83", "--format", "csv", check=False)
    assert (result.returncode, result.stdout) == (2, "")
    assert "Did you mean KVP?" in result.stderr
    assert node.cli("search", "KVP=1", "--format", "json").stdout == "[]\n"


def test_words_of_a_real_report_are_found(archive):
    assert [row["ModalitiesInStudy"] for row in archive.search('"a mass of" RIESMEIER')] == ["SR"]


def test_http_pages_lead_to_each_other_and_csv_holds_no_formula(node):
    first, headers = get(
        node, level="instance", columns="PatientID,(0008,0018)", order="PatientID", limit=3, format="csv"
    )
    second, last_headers = get(node, re.fullmatch('<(.*)>; rel="next"', headers["Link"])[1])
    rows = [row for text in (first, second) for row in csv.DictReader(io.StringIO(text))]
    assert [row["PatientID"] for row in rows] == ["", "1CT1", "'=1+1", "'=1+1"]
    assert len({row["SOPInstanceUID"] for row in rows}) == 4
    assert "Link" not in last_headers


@pytest.mark.parametrize(
    "query", ["query=x", "q=a&q=b", "limit=0", "limit=99999", "offset=-1", "level=x", "format=x"]
)
def test_http_refuses_what_cannot_be_meant(node, query):
    with pytest.raises(urllib.error.HTTPError) as refusal:
        get(node, f"?{query}")
    with refusal.value as reply:
        assert (reply.status, "error" in json.load(reply)) == (400, True)


def test_a_named_private_tag_is_searched_shown_and_translated(node, archive):
    assert archive.search("tablefeed>1", columns=["PatientID"]) == [{"PatientID": "1CT1", "TableFeed": 5}]
    rows = json.loads(node.cli("tag", "00191123", "kvp", "(0010,0010)", "--format", "json").stdout)
    assert [(row["Tag"], row["Keyword"]) for row in rows] == [
        ("(0019,xx23)", "TableFeed"),
        ("(0018,0060)", "KVP"),
        ("(0010,0010)", "PatientName"),
    ]


def test_a_name_follows_its_creator_and_gives_stored_bytes_a_meaning(tmp_path):
    def private(block, creator, number):
        value = base64.b64encode(number.to_bytes(2, "little")).decode()
        return {
            f"001100{block}": {"vr": "LO", "Value": [creator]},
            f"0011{block}01": {"vr": "UN", "InlineBinary": value},
        }

    with LocalNode.create(tmp_path, {"node": {"name": "hub", "role": "regional"}}) as local:
        add(
            local.archive,
            header("1.1.1") | private("10", "ACME", 7),
            header("2.1.1") | private("12", "ACME", 9),
        )
        add(
            local.archive,
            header("3.1.1") | private("10", "OTHER", 7),
            header("4.1.1") | private("10", "ACME", 2),
        )
        local.archive.try_catch_up_index()
    with edgenode.open_archive(tmp_path) as archive:
        (tmp_path / DICTIONARY_FILE).write_text('(0011,"ACME",01)\tUS\tGain\t1\tPrivateTag\r\n', "utf-16")
        assert sorted((row["PatientID"], row["Gain"]) for row in archive.search("Gain>5")) == [
            ("P1", 7),
            ("P2", 9),
        ]
        for text in ('(0010,"ACME",01) US Gain', '(0011,"ACME",01) US KVP', '(0011,"ACME",01) Gain'):
            (tmp_path / DICTIONARY_FILE).write_text(f"# ours\n{text}")
            with pytest.raises(edgenode.EdgenodeError, match="line 2"):
                archive.search("Gain>5")


def test_one_sql_query_spans_all_kinds_of_object(node):
    sql = """SELECT i.modality, s.site, attr(i.header, 'KVP') AS kvp, attr(i.header, 'TextValue', 1) AS text,
                    count(*) AS n, max(e.instances) AS in_series, max(p.studies) AS studies
             FROM instances i JOIN series e USING (study, series_uid) JOIN studies s USING (study)
             JOIN patients p ON p.patient = s.patient GROUP BY 1"""
    assert [tuple(row.values()) for row in json.loads(node.cli("sql", sql, "--format", "json").stdout)] == [
        ("CT", "clinic", 120, None, 1, 1, 1),
        ("DX", "clinic", 83, None, 2, 2, 1),
        ("SR", "clinic", None, "A mass of", 1, 1, 1),
    ]


def test_the_views_have_the_documented_columns(archive):
    views = re.findall(r"^\| `(\w+)` \| (`.*`header`.*) \|$", page("search.md"), re.M)
    assert len(views) == 4
    for view, columns in views:
        assert list(archive.sql(f"SELECT * FROM {view}")[0]) == re.findall(r"`(\w+)`", columns)


@pytest.mark.parametrize(
    ("sql", "message"),
    [
        ("DELETE FROM search_instances", "Only SELECT"),
        ("DROP VIEW instances", "Only SELECT"),
        ("PRAGMA query_only = OFF", "Only SELECT"),
        ("ATTACH ':memory:' AS other", "Only SELECT"),
        ("VACUUM", "Only SELECT|cannot VACUUM"),
        ("SELECT 1; SELECT 2", "one statement"),
        ("SELECT zeroblob(1000000000)", "too big"),
        ("SELECT attr(header, 'KVPP') FROM instances", "Did you mean KVP"),
        ("SELECT attr(sop_uid, 'KVP') FROM instances", "first argument"),
        ("SELECT * FROM study", "The views are"),
        ("-- nothing", "no query"),
        (
            "WITH RECURSIVE n(x) AS (SELECT 1 UNION ALL SELECT x FROM n) SELECT count(*) FROM n",
            "stopped after",
        ),
    ],
)
def test_sql_only_reads_and_not_for_ever(archive, sql, message):
    with pytest.raises(edgenode.EdgenodeError, match=message):
        archive.sql(sql, timeout=0.1 if "RECURSIVE" in sql else 60)
    assert archive.sql("SELECT count(*) AS n FROM instances") == [{"n": 4}]


def test_the_documented_example_runs(node, tmp_path):
    (tmp_path / "slices.py").write_text(re.search(r"```python\n(.*?)```", page("python-api.md"), re.S)[1])
    command = [sys.executable, tmp_path / "slices.py", node.folder]
    printed = subprocess.run(
        command, env=node.environment(), capture_output=True, text=True, check=True
    ).stdout
    assert printed.splitlines() == ["1CT1 5 mm", "  slice 1 (128, 128)", "CT 1", "DX 2", "SR 1"]


def test_a_dataset_is_the_one_that_was_sent(archive):
    assert list(archive.datasets("PatientID=1CT1")) == [dcmread(get_testdata_file("CT_small.dcm"))]


def test_reindex_beside_a_running_node_loses_nothing(node, archive):
    before = archive.search(level="instance")
    result = node.cli("reindex")
    assert "documents indexed" in result.stdout
    assert json.loads(get(node, level="instance")[0]) == before
