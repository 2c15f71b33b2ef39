"""The rule table and the profiles."""

import codecs
import csv

import pytest

from edgenode.deid import profile, pseudonyms
from edgenode.deid.attributes import safe_list
from edgenode.deid.attributes.rules import OPTION_CODES, Rule, rules
from edgenode.model.errors import BadConfig, NewerFormat
from edgenode.model.shipped import FILTERS
from tests.deid.copies import KEY
from tests.support import shared

COLUMNS = {
    "retain_safe_private": "safe-private",
    "retain_uids": "uids",
    "retain_device_identity": "device-identity",
    "retain_institution_identity": "institution-identity",
    "retain_patient_characteristics": "patient-characteristics",
    "retain_longitudinal_full_dates": "full-dates",
    "retain_longitudinal_modified_dates": "modified-dates",
    "clean_descriptors": "clean-descriptors",
    "clean_structured_content": "clean-structured-content",
}


def test_the_table_states_what_the_standard_does():
    expected, whole_groups = {}, []
    with shared.file("ps315-table-e1-1.csv").open(encoding="utf-8") as file:
        for row in csv.DictReader(file):
            if "xx" in row["tag"] or "gggg" in row["tag"]:
                whole_groups.append(row["name"])
                continue
            keep, clean = ({o for column, o in COLUMNS.items() if row[column] == mark} for mark in "KC")
            tag = int(row["tag"].strip("()").replace(",", ""), 16)
            expected[tag] = Rule(row["basic_profile"].rstrip("*"), keep, clean)
    assert rules() == expected
    assert sorted(whole_groups) == ["Curve Data", "Overlay Comments", "Overlay Data", "Private Attributes"]
    assert set(COLUMNS.values()) == OPTION_CODES.keys()


def test_nothing_is_called_safe_that_the_standard_treats():
    assert not (safe_list.SAFE_TEXT | safe_list.SAFE_BYTES | safe_list.LABELS) & rules().keys()


def test_the_derivations_never_change():
    patient = ("site:clinic-a", "P1001")
    derived = pseudonyms.pseudonym(KEY, patient), pseudonyms.shift_days(KEY, patient)
    assert (*derived, pseudonyms.replace_uid(KEY, "1.2.3.4")) == (
        "P373512143129172335",
        -2014,
        "2.25.283866447555468758070770196903382454391",
    )


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    ],
)
def test_a_profile_reads_alike_however_it_was_saved(tmp_path, resave):
    (tmp_path / "default.toml").write_bytes(resave((FILTERS / "profiles/default.toml").read_text()))
    assert profile.read(tmp_path / "default.toml") == profile.load("default")


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ('options = ["retain-everything"]', "retain-everything"),
        ('options = ["full-dates", "modified-dates"]', "not both"),
        ('keep = ["SeriesDiscription"]', "SeriesDiscription"),
        ('keep = ["PatientName"]', "PatientName"),
        ('keep = ["StudyDescription"]\nremove = ["00081030"]', "both"),
        ('private = ["0029,SIEMENS CSA HEADER,10,OB"]', "VR of a number"),
        ("option = []", "option"),
        ("options = [", "not a profile"),
    ],
)
def test_a_bad_profile_is_refused_with_its_fault(tmp_path, text, complaint):
    (tmp_path / "p.toml").write_text(text)
    with pytest.raises(BadConfig, match=complaint):
        profile.read(tmp_path / "p.toml")


def test_a_newer_profile_and_a_path_as_a_name_are_refused(tmp_path):
    (tmp_path / "p.toml").write_text("version = 2\nnovelty = true")
    with pytest.raises(NewerFormat):
        profile.read(tmp_path / "p.toml")
    with pytest.raises(BadConfig, match="no profile"):
        profile.load("tables/words")
