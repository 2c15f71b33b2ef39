"""Who is one subject, and the coordinator's lists."""

import io
from datetime import datetime

import openpyxl
import pytest

from edgenode.deid.project import admin, consent, id_lists, projects, roster
from edgenode.model.errors import BadCall, BadConfig, NotFound
from edgenode.runtime import audit
from tests.deid.copies import errors_of
from tests.deid.project.harness import ADMIN, copies, new_local_node, store, stored_copies, tally
from tests.support import samples

YUSUF = {"PatientName": "Abdi^Yusuf", "PatientSex": "M", "PatientBirthDate": "19500101"}
MINISTRY = {"IssuerOfPatientID": "MOH"}


def visit(local, number, **attributes):
    return store(local, [samples.instance(InstanceNumber=number, **attributes)])


def subjects_of(local):
    """The instance numbers of the copies, grouped by subject."""
    found = copies(local)
    return sorted(
        sorted(c.InstanceNumber for c in found if c.PatientID == one) for one in {c.PatientID for c in found}
    )


def listed(text):
    return id_lists.read(text.encode())


@pytest.fixture
def hub(tmp_path):
    """A hub with the project `lung`."""
    with new_local_node(tmp_path, "hub") as hub:
        projects.create(hub, "lung", by=ADMIN)
        yield hub


def sync(clinic, hub):
    hub.archive.put(clinic.archive.catalog.changes("", 1000).documents)


@pytest.mark.parametrize(
    ("first", "second", "is_one"),
    [
        ({}, MINISTRY, True),
        (MINISTRY, {}, True),
        ({}, {"PatientName": "Mamani^Rosa"}, True),
        (MINISTRY, {"IssuerOfPatientID": "ARMY"}, False),
        ({}, MINISTRY | {"PatientName": "Other^Ana", "PatientBirthDate": ""}, False),
        ({}, YUSUF, False),
        ({"PatientID": "UNKNOWN"}, {"PatientID": "UNKNOWN"}, True),
        ({"PatientID": "UNKNOWN"}, {"PatientID": "UNKNOWN"} | YUSUF, False),
        ({"PatientID": "000000"}, {"PatientID": "000000", "PatientName": "Mamani^Rosa"}, False),
        (*[{"PatientID": "n/a", "PatientName": "Unknown^Female"}] * 2, False),
        (*[{"PatientID": "11", "PatientName": ""}] * 2, True),
    ],
)
def test_studies_are_one_subject_only_if_they_are_one_persons(local, first, second, is_one):
    visit(local, 1, StudyDate="20240101", **first)
    (before,) = copies(local)
    visit(local, 2, StudyDate="20240301", **second)
    assert subjects_of(local) == ([[1, 2]] if is_one else [[1], [2]])
    assert before in copies(local)
    if is_one:
        earlier, later = sorted(datetime.strptime(copy.StudyDate, "%Y%m%d") for copy in copies(local))
        assert (later - earlier).days == 60


@pytest.mark.parametrize("covered", [{}, {"site": "south"}])
def test_an_opt_out_at_one_clinic_holds_for_the_same_person_at_another(hub, tmp_path, covered):
    admin.change(hub, "lung", selector=covered, by=ADMIN)
    with new_local_node(tmp_path, "north") as north, new_local_node(tmp_path, "south") as south:
        visit(north, 1, **MINISTRY)
        visit(south, 2, **MINISTRY)
        visit(south, 3)
        visit(south, 4, **YUSUF, IssuerOfPatientID="ARMY")
        for clinic in (north, south):
            sync(clinic, hub)
        everyone = tally(hub)[2]
        admin.set_consent(north, "P1001", opted_out=True, by=ADMIN)
        sync(north, hub)
        assert (everyone, tally(hub)[2]) == (3 if covered else 4, 1)
        admin.set_consent(north, "P1001", opted_out=False, by=ADMIN)
        sync(north, hub)
        assert tally(hub)[2] == everyone


def test_a_relayed_opt_out_covers_later_studies_and_ends_where_it_began(tmp_path):
    with (
        new_local_node(tmp_path, "hub", "regional") as hub,
        new_local_node(tmp_path, "north") as north,
        new_local_node(tmp_path, "south") as south,
    ):

        def covered_at_south():
            for _ in range(2):
                for clinic in (north, south):
                    clinic.archive.index.catch_up()
                    consent.announce(clinic)
                    sync(clinic, hub)
                hub.archive.index.catch_up()
                consent.announce(hub)
                for clinic in (north, south):
                    for study in clinic.archive.index.studies.all_keys():
                        clinic.archive.put(hub.archive.documents(study))
            return tally(south)[2]

        projects.create(south, "lung", by=ADMIN)
        visit(north, 1, **MINISTRY)
        admin.set_consent(north, "P1001", opted_out=True, by=ADMIN)
        assert covered_at_south() == 0
        visit(south, 2, **MINISTRY)
        visit(south, 3, PatientID="OTHER", **MINISTRY)
        assert covered_at_south() == 1
        for node, opted_out, covered in (
            (south, True, 1),
            (north, False, 1),
            (south, False, 2),
            (hub, True, 1),
            (hub, False, 2),
        ):
            admin.set_consent(node, "P1001", opted_out=opted_out, by=ADMIN)
            assert covered_at_south() == covered


def test_merged_subjects_share_dates_and_an_opt_out_and_can_be_split_again(local):
    visit(local, 1)
    visit(local, 2, PatientID="NEW-7")
    one, two = sorted(copies(local), key=lambda copy: copy.InstanceNumber)
    roster.merge(local, "lung", two.PatientID.lower(), one.PatientID, by=ADMIN)
    assert stored_copies(local) == [one]
    visit(local, 3, PatientID="NEW-7")
    assert {(copy.PatientID, copy.StudyDate) for copy in copies(local)} == {(one.PatientID, one.StudyDate)}
    admin.set_consent(local, "NEW-7", opted_out=True, by=ADMIN)
    assert stored_copies(local) == []
    admin.set_consent(local, "NEW-7", opted_out=False, by=ADMIN)
    assert subjects_of(local) == [[1, 2, 3]]

    new = roster.split(local, "lung", [two.StudyInstanceUID], by=ADMIN)
    assert subjects_of(local) == [[1, 3], [2]]
    assert len(admin.reidentify(local, "lung", new, "a check", by=ADMIN)) == 1
    with pytest.raises(BadCall):
        roster.split(local, "lung", [two.StudyInstanceUID], by=ADMIN)
    with pytest.raises(NotFound):
        roster.merge(local, "lung", "P1001", new, by=ADMIN)


def test_only_enrolled_patients_take_part_under_their_trial_ids(local, tmp_path):
    admin.change(local, "lung", policy={"enrolled_only": True}, by=ADMIN)
    image = samples.instance(PatientID="000417")
    store(local, [image, samples.instance()])
    assert copies(local) == []
    outcome = roster.enrol(local, "lung", listed("Patient ID;Trial ID\n417;TB-01\nLATER-1;TB-02\n"), by=ADMIN)
    assert outcome == (2, [3], [])
    visit(local, 2, PatientID="LATER-1")
    found = sorted(copies(local), key=lambda copy: copy.InstanceNumber)
    assert [copy.ClinicalTrialSubjectID for copy in found] == ["TB-01", "TB-02"]
    assert errors_of(samples.part10(found[0]), tmp_path) <= errors_of(samples.part10(image), tmp_path)
    with pytest.raises(BadConfig, match="Line 3"):
        roster.enrol(local, "lung", listed("id,subject id\nP1001,TB-03\nX-1,TB-01"), by=ADMIN)
    assert len(copies(local)) == 2

    table = roster.key_table(local, "lung", "laboratory results", by=ADMIN)
    row = next(row for row in table if row[0] == found[0].PatientID)
    assert row[1:5] == ("TB-01", "clinic", "", "000417")
    assert (datetime.strptime(found[0].StudyDate, "%Y%m%d") - datetime(2024, 1, 31)).days == row[5]
    assert "laboratory" in audit.search(local.private, audit.Filter("", "reidentify"), limit=1)[0].detail

    assert roster.opt_out(local, "lung", listed("417\nlater-1\nnobody"), by=ADMIN).unknown == [3]
    roster.enrol(local, "lung", listed("000417"), by=ADMIN)
    assert (stored_copies(local), copies(local)) == ([], [])


def test_an_id_that_two_people_have_enrols_nobody_until_its_site_is_given(hub, tmp_path):
    admin.change(hub, "lung", policy={"enrolled_only": True}, by=ADMIN)
    for name, who in (("north", {}), ("south", YUSUF)):
        with new_local_node(tmp_path, name) as clinic:
            visit(clinic, 1, **who)
            sync(clinic, hub)
    assert (roster.enrol(hub, "lung", listed("P1001"), by=ADMIN).ambiguous, tally(hub)[2]) == ([1], 0)
    with pytest.raises(BadConfig, match="site"):
        roster.enrol(hub, "lung", listed("Patient ID,Site\nP1001,nrth"), by=ADMIN)
    roster.enrol(hub, "lung", listed("Patient ID,Site\nP1001,North"), by=ADMIN)
    assert tally(hub)[2] == 1


def workbook(*rows):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


@pytest.mark.parametrize(
    "data",
    [
        b"Patient ID,Trial ID\n\xc3\x91-1,A1\n4417,A2\n",
        "sep=;\r\nNombre;ID del paciente;Trial ID;\r\nPeña, Ana;Ñ-1;A1;\r\n;;;\r\nB;4417 ;A2;\r\n".encode(
            "cp1252"
        ),
        'Trial ID\tMRN\r\nA1\t"Ñ-1"\r\nA2\t="4417"\r\n'.encode("utf-16"),
        "\ufeffpatient_id,subject_id\rÑ-1,A1\r'4417,A2".encode(),
        workbook(["Enrolment log"], [], ["Patient ID", "Trial ID"], ["Ñ-1", "A1"], [4417.0, "A2"]),
    ],
    ids=["plain", "cp1252", "utf-16", "mac", "xlsx"],
)
def test_a_list_is_read_however_a_spreadsheet_saved_it(data):
    assert [row[1:3] for row in id_lists.read(data)] == [("Ñ-1", "A1"), ("4417", "A2")]


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        (b"Patient ID\n1.23457E+11", "Line 2"),
        (workbook(["Patient ID"], [datetime(2024, 3, 1)]), "Line 2"),
        (b"Patient ID,Trial ID\n,A1", "Line 2"),
        (b"Patient ID,Trial ID\n77001,TB-77001", "must not hold"),
        (b"77001,A1", "several columns"),
        (b"Patient ID\n", "no Patient ID"),
        (b"PK\3\4 and no more", "cannot be read"),
        (b"\xd0\xcf\x11\xe0 an old workbook", "cannot be read"),
        (b"1\n" * 50_001, "Split it"),
    ],
    ids=range(9),
)
def test_a_list_that_could_mean_the_wrong_patients_is_refused(data, complaint):
    with pytest.raises(BadConfig, match=complaint) as raised:
        id_lists.read(data)
    assert "77001" not in str(raised.value)
