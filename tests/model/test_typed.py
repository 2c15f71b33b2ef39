from datetime import date

import pytest

from edgenode.model import typed
from edgenode.model.errors import BadCall


@pytest.mark.parametrize("text", ["20240401", "2024-04-01", "2024.04.01", "2024/4/1", " 2024-4-01 "])
def test_a_date_is_read_in_any_spelling_with_the_year_first(text):
    assert typed.day(text) == date(2024, 4, 1)


@pytest.mark.parametrize("text", ["01/04/2024", "2024-04", "20230229", "2024-13-01", "２０２４0401", ""])
def test_an_ambiguous_partial_or_impossible_date_is_no_day(text):
    assert typed.day(text) is None


def test_someone_born_on_a_leap_day_comes_of_age_on_the_first_of_march():
    born = date(2004, 2, 29)
    assert [int(typed.age_on(born, day)) for day in (date(2022, 2, 28), date(2022, 3, 1))] == [17, 18]


@pytest.mark.parametrize(
    ("text", "cause"), [("2170-03-04", "future"), ("0197-03-04", "year 197"), ("4/3/70", "first")]
)
def test_a_birth_date_that_nobody_can_have_is_refused(text, cause):
    with pytest.raises(BadCall, match=cause):
        typed.checked_birth_date(text)


def test_a_clock_that_reads_1970_refuses_no_real_birth_date(monkeypatch):
    class Stopped(date):
        today = staticmethod(lambda: date(1970, 1, 2))

    monkeypatch.setattr(typed, "date", Stopped)
    assert typed.checked_birth_date("2026-06-01") == "20260601"
