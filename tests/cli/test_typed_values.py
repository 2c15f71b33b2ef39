"""Searches, orders, corrections, SQL and spreadsheets take values as people type them."""

import json

import pytest

from edgenode.insight.dose.levels import LEVELS_FILE, level_for, read_levels
from edgenode.model.errors import BadCall
from tests.support import samples

PEOPLE = {
    "ct": {"Modality": "CT", "PatientName": "Silva^Maria", "KVP": 120, "PatientBirthDate": "20060304"},
    "mr": {
        "Modality": "MR",
        "PatientName": "da Silva^Rui",
        "KVP": None,
        "PatientSex": "M",
        "SliceThickness": 2.5,
    },
    "cr": {"Modality": "CR", "PatientName": "Okafor^Ada", "KVP": 80, "StudyDescription": "Head and neck"},
}


@pytest.fixture(scope="module")
def folder(run, tmp_path_factory):
    """A node that these tests only read."""
    folder = tmp_path_factory.mktemp("typed")
    run(folder / "node", "init", "--name", "clinic", "--role", "clinic")
    images = [samples.instance(PatientID=name, **values) for name, values in PEOPLE.items()]
    run(folder / "node", "import", *samples.write(images, folder / "files"))
    return folder / "node"


@pytest.mark.parametrize(
    ("query", "found"),
    [
        *((f"Modality=CT {word} KVP>100", "ct") for word in ("and", "AND", "&&", "y", "et", ",")),
        *((f"Modality=CT {word} Modality=MR", "ct mr") for word in ("or", "OR", "||", "ou")),
        *((f"Modality={codes}", "ct mr") for codes in ("CT,MR", "ct, mr", "CT/MR", "[CT,MR]", "CT or MR")),
        *((codes, "ct mr") for codes in ("CT,MR", "CT, MR", "us, ct / mr")),
        ("KVP≥120", "ct"),
        ("Modality≠MR", "cr ct"),
        ("ct or mr", "ct mr"),
        ("Modality=CT, KVP>100", "ct"),
        ("Modality<>MR", "cr ct"),
        ("Modality!=CT,MR", "cr"),
        ("Modality:MR", "mr"),
        ("KVP=>100", "ct"),
        ("KVP=80,100,120", "cr ct"),
        ("SliceThickness=2,5", "mr"),
        ("PatientID=ct,cr", "cr ct"),
        ("PatientSex=male", "mr"),
        ("PatientName=Silva", "ct"),
        ("PatientName=Silva, Maria", "ct"),
        ('PatientName="Rui da Silva"', "mr"),
        ("PatientName=Oka%", "cr"),
        ("PatientBirthDate=2006-3-4", "ct"),
        ("head and neck", "cr"),
    ],
)
def test_the_usual_ways_to_write_a_search_find_the_studies(run, folder, query, found):
    assert (
        sorted(row["PatientID"] for row in json.loads(run(folder, "search", query, "--json")))
        == found.split()
    )


@pytest.mark.parametrize(
    "query",
    [
        "Modality=CT or KVP=80",
        "(Modality=CT or Modality=MR)",
        "head or neck",
        "not Modality=CT",
        "head -neck",
        "Modality in (CT, MR)",
        "KVP between 80 and 120",
        "KVP=80,120",
        "KVP=120..80",
        "StudyDate=2025..2024",
        "StudyDate=2024-02-30",
        "PatientName~silva",
    ],
)
def test_a_search_that_would_be_misread_is_refused(run, folder, query):
    with pytest.raises(BadCall):
        run(folder, "search", query)


def test_an_empty_result_names_the_term_that_nothing_matches(network, tmp_path):
    node = network.node("clinic", start=False)
    node.cli("import", *samples.write([samples.instance()], tmp_path))
    assert node.cli("search", "KVP=120 Modality=MRI").stderr == 'Nothing matches Modality="MRI".\n'


def test_dates_in_sql_compare_with_each_other(run, folder):
    query = """SELECT birth_date, born, julianday(date) - julianday(born) AS days,
               iso_date(attr(studies.header, 'StudyDate')) = date AS same
               FROM studies JOIN patients USING (patient) WHERE born > '2006-01-01'"""
    assert json.loads(run(folder, "sql", query, "--json")) == [
        {"birth_date": "20060304", "born": "2006-03-04", "days": 6542, "same": 1}
    ]


def test_orders_and_corrections_read_a_birth_date_alike(network):
    node = network.node("clinic")
    node.store(image := samples.instance())
    order = (
        "order",
        "add",
        "--patient-name",
        "A^B",
        "--patient-id",
        "1",
        "--modality",
        "CR",
        "--procedure",
        "Chest",
    )
    correction = ("correction", "add", image.StudyInstanceUID, "--reason", "Misheard")
    for day, code in (("2170-03-04", 2), ("0197-03-04", 2), ("1970.3.4", 0)):
        assert node.cli(*order, "--birth-date", day, "--time", "9:30", check=False).returncode == code
        assert node.cli(*correction, f"PatientBirthDate={day}", check=False).returncode == code
    (made,) = json.loads(node.cli("order", "list", "--json").stdout)
    (change,) = json.loads(node.cli("correction", "list", "--json").stdout)
    assert (made["PatientBirthDate"], change["new"]) == ("19700304", "19700304")
    assert made["ScheduledProcedureStepStartTime"] == "093000"


@pytest.mark.parametrize(("codec", "protocol"), [("cp1252", "Crâne"), ("cp1251", "Голова")])
def test_reference_levels_are_read_as_excel_saves_them_on_windows(tmp_path, codec, protocol):
    (tmp_path / LEVELS_FILE).write_bytes(
        f"quantity;level;protocol\r\nctdivol;12,5;{protocol}\r\n".encode(codec)
    )
    assert level_for(read_levels(tmp_path), "ctdivol", "adult", protocol, "", "") == 12.5
