import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edgenode.model.names import fold, physician_key, physician_keys


@pytest.mark.parametrize(
    ("text", "typed"),
    [
        ("NÚÑEZ", "nunez"),
        ("Nu\u0301n\u0303ez", "nunez"),
        ("Søren Łukasz Đặng", "soren lukasz dang"),
        ("İŞIK ışık", "isik isik"),
        ("Straße", "strasse"),
        ("ΔΙΟΝΥΣΙΟΣ", "Διονυσιος"),
        ("ПЁТР", "петр"),
        ("ﾔﾏﾀﾞ", "ヤマダ"),
        ("مُحَمَّد", "محمد"),
        ("N’Diaye", "n'diaye"),
    ],
)
def test_case_and_accents_are_ignored(text, typed):
    assert fold(text) == fold(typed)


@pytest.mark.parametrize(
    ("one", "other"), [("ヤマダ", "ヤマタ"), ("कुमार", "कमार"), ("สุดา", "สีดา"), ("й", "и")]
)
def test_marks_that_make_another_letter_are_kept(one, other):
    assert fold(one) != fold(other)


@pytest.mark.parametrize(
    "spelling",
    [
        "NUNEZ^ANA",
        "Núñez^Ana^^^",
        " Nunez ^ Ana \0",
        "Nunez^Ana^^Dr.",
        "Nunez^Ana^^Sra.^MD, PhD",
        "Nunez^Ana^Dr",
        "Nunez^Ana^MD",
        "Dr. Nunez^Ana",
        "Dr.Nunez^Ana",
        "Nunez^Dra. Ana",
        "Nunez^Ana Dr.",
        "Prof. Dr. med. Nunez^Ana",
        "Nunez^Ana, M.D.",
        "Nunez^Ana MD Ph.D.",
        "Nunez^Ana==",
        "Nunez^Ana=^^^^",
    ],
)
def test_spellings_of_one_physician_match(spelling):
    assert physician_key(spelling) == physician_key("Nunez^Ana")


def test_different_physicians_never_match():
    names = [
        "Nunez^Ana",
        "Nunez^Anabel",
        "Nunez^Ana^Maria",
        "Nunez^Ana^M.D.",
        "Nunez^A",
        "Nunez^DR",
        "Nunez^Md Ana",
        "Nunez^Md",
        "Nunez",
        "^Nunez",
        "Ana^Nunez",
        "Nunez Ana",
        "Nunez Diaz^Ana",
        "Nunez^Ana^^^Jr.",
        "Nunez^Ana^^^Sr.",
        "Drnunez^Ana",
        "Med Nunez^Ana",
        "Nunez^*",
    ]
    assert len({physician_key(name) for name in names}) == len(names)


@pytest.mark.parametrize("name", ["", " ", "^^^^", "^^^Dr.^MD", "==", "^^^^Jr"])
def test_no_name_has_no_key(name):
    assert physician_key(name) == ""
    assert not physician_keys(name)


def test_a_name_in_several_scripts_is_claimed_by_any_group_that_is_not_contradicted():
    keys = physician_keys("Wang^Wei^^Dr=王^伟")
    assert {physician_key(name) for name in ("WANG^WEI", "王^伟", "=王^伟", "Wang^Wei=王^伟")} == keys
    assert physician_key("Wang^Wei=汪^伟") not in keys


@settings(derandomize=True, deadline=None)
@given(st.text("aÁ ^=.,drMD王", max_size=14))
def test_a_name_claims_itself_whatever_its_case_and_padding(name):
    assert physician_key(name.swapcase() + " ") == physician_key(name)
    assert physician_key(name) in physician_keys(name) or not physician_keys(name)
