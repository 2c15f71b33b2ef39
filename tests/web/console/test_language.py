"""Every sentence that the console can show has a translation, which keeps its placeholders."""

import ast
import re
from pathlib import Path

import pytest

from edgenode.model.errors import BadCall
from edgenode.model.message import message
from edgenode.web.console import language
from edgenode.web.console.language import Formats, negotiate
from tests.web.console.harness import words
from tools import translations

CONSOLE = Path(language.__file__).parent


@pytest.mark.parametrize("name", translations.TRANSLATED)
def test_every_code_has_a_translation_with_its_placeholders_and_none_is_unused(name):
    known, wanted = translations.load(name), translations.codes()
    assert wanted.keys() - known.keys() == set(), "See `python -m tools.translations --help`."
    assert known.keys() - wanted.keys() == set(), "`python -m tools.translations add </dev/null` drops these."
    for code, text in known.items():
        english, forms = (code, [text]) if isinstance(code, str) else (code[0], text)
        for form in forms:
            assert form and translations.placeholders(form) == translations.placeholders(english), code


def test_no_code_is_built_at_run_time_and_each_is_given_its_arguments():
    for path, code, arguments in translations.code_arguments():
        place = f"{path}:{code.lineno}"
        parts = [code.body, code.orelse] if isinstance(code, ast.IfExp) else [code]
        assert not any(isinstance(part, ast.JoinedStr | ast.BinOp) for part in parts), place
        assert not (isinstance(code, ast.Call) and re.match(r"str\(|.*\.format\(", ast.unparse(code))), place
        if isinstance(code, ast.Constant):
            assert set(re.findall(r"\{(\w+)\}", code.value)) == arguments - {"reviewable"}, place
        else:
            assert not any(isinstance(part, ast.Constant) for part in parts), place


def test_a_message_is_translated_from_its_code_and_its_arguments_stay_as_they_are():
    cut = message("The connection to {address} was cut.", address="Home {address}")
    paused = message("Project {name} has paused. {error}", name="Home", error=BadCall(cut))
    assert (
        language.translated("es", paused)
        == "El proyecto Home está en pausa. La conexión con Home {address} se cortó."
    )
    assert language.translated("es", str(cut)) == str(cut)


def test_an_alarm_is_shown_in_the_language_of_the_page(console):
    cut = message("The connection to {address} was cut.", address="hub:8443")
    console.local.alarms.set("language", cut)
    client = console.client("viewer")
    client.headers["Accept-Language"] = "es"
    page = client.text("/status")
    console.local.alarms.clear("language")
    assert "La conexión con hub:8443 se cortó." in page


def test_templates_have_no_words_outside_gettext():
    allowed = {"edgenode", "CSV", "JSON", "PDF", "PIN"}
    for path in CONSOLE.glob("templates/*.html"):
        text = re.sub(r"(?s)\{#.*?#\}|\{%.*?%\}|\{\{.*?\}\}|<code>.*?</code>", "", path.read_text())
        assert set(re.findall(r"[A-Za-z]{2,}", re.sub(r"<[^>]*>", " ", text))) <= allowed, path.name


def test_a_choice_beats_the_browsers_wish_and_is_said_to_be_model_made(console):
    assert [negotiate("", wish) for wish in ("pt-BR,pt;q=0.9", "de,fr;q=0.5,es;q=0.7", "zz;q=x", "")] == [
        "pt",
        "es",
        "en",
        "en",
    ]
    client = console.client("viewer")
    client.headers["Accept-Language"] = "fr"
    assert client.submit("/language", language="es", next="/studies").headers["Location"] == "/studies"
    page = client.text("/studies")
    assert "Estudios" in page and "traducción" in page and "modelo" in page
    assert "Su rol no permite" in words(client.get("/audit"))


def test_numbers_and_dates_follow_the_language_and_bad_ones_stay_as_they_are():
    assert [Formats(code).day("20240304") for code in ("en", "fr")] == ["4 Mar 2024", "4 mars 2024"]
    assert Formats("es").size(1_540_000).split() == ["1,5", "MB"]
    formats = Formats("en")
    assert [formats.day("04/03/24"), formats.when("soon"), formats.ago("")] == ["04/03/24", "soon", ""]
    assert formats.ago("2999-01-01T12:00:00Z").endswith(formats.when("2999-01-01T12:00:00Z"))
