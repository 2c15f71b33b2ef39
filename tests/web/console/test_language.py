"""Every sentence that the console can show has a translation, which keeps its placeholders."""

import ast
import functools
import re
from pathlib import Path

import pytest
from babel.messages.extract import extract_from_file
from babel.messages.pofile import read_po

from edgenode.deid import profile
from edgenode.deid.pixels import triage
from edgenode.deid.project import ledger
from edgenode.web.console import language
from edgenode.web.console.language import LANGUAGES, Formats, negotiate
from tests.web.console.harness import words

CONSOLE = Path(language.__file__).parent
pytestmark = pytest.mark.filterwarnings("ignore:Skipping f-string")

TRANSLATED = list(LANGUAGES)[1:]
# An error's text is translated when it is shown, if it is a plain literal.
KEYWORDS = dict.fromkeys(("_", "N_", "BadCall", "BadDicom", "NotFound", "NotHeld", "Refused")) | {
    "ngettext": (1, 2)
}
# These are outside the console, and raise errors that its forms show.
NEIGHBOURS = (
    "web/accounts.py",
    "web/guard.py",
    "clinical/reports.py",
    "clinical/corrections.py",
    "clinical/retractions.py",
)


@functools.cache
def sentences():
    sources = [
        ("python", path)
        for path in (*CONSOLE.rglob("*.py"), *(CONSOLE.parents[1] / name for name in NEIGHBOURS))
    ]
    sources += [("jinja2.ext:babel_extract", path) for path in CONSOLE.glob("templates/*.html")]
    found = {
        message
        for method, path in sources
        for _, message, _, _ in extract_from_file(method, path, KEYWORDS, options={"silent": "false"})
        if message and message not in (" ", ", ")  # Python 3.12 shows the texts inside an f-string's braces
    }
    reasons = {
        value
        for name, value in vars(triage).items()
        if name.isupper() and name[0] != "_" and isinstance(value, str)
    }
    profiles = {profile.load(name).description for name in profile.shipped()}
    return found | reasons | profiles | {ledger.ABSENT, ledger.TWO_PATIENTS}


def catalog(code):
    messages = {}
    for path in language.LOCALE_FOLDER.glob(f"{code}/*.po"):
        with path.open("rb") as file:
            messages |= {message.id: message for message in read_po(file, abort_invalid=True) if message.id}
    return messages


def placeholders(text):
    return sorted(re.findall(r"%\(\w+\)s|\{\w+\}|[%<>&]", text))


@pytest.mark.parametrize("code", TRANSLATED)
def test_no_sentence_lacks_a_translation_and_each_keeps_its_placeholders(code):
    messages, wanted = catalog(code), sentences()
    assert len(wanted) > 400
    assert wanted - messages.keys() == set()
    for key, message in messages.items():
        forms = message.string if message.pluralizable else [message.string]
        assert all(forms) and not message.fuzzy, key
        for form in forms:
            assert placeholders(form) == placeholders(key[0] if message.pluralizable else key), key


def test_the_nodes_own_messages_are_translated_with_their_values_and_are_still_the_nodes():
    assert (
        language.translated("es", "The connection to hub:8443 was cut.")
        == "La conexión con hub:8443 se cortó."
    )
    assert language.translated("en", "The connection to {a} was cut.") == "The connection to {a} was cut."
    paths = [
        path
        for folder in ("archive", "admin", "clinical", "files", "runtime", "sync", "verify")
        for path in (CONSOLE.parents[1] / folder).rglob("*.py")
    ]
    nodes = (node for path in paths for node in ast.walk(ast.parse(path.read_text())))
    literals = "\n".join(
        node.value for node in nodes if isinstance(node, ast.Constant) and type(node.value) is str
    )
    with (language.LOCALE_FOLDER / "es/state.po").open("rb") as file:
        pieces = [piece for message in read_po(file) for piece in re.split(r"\{\w\}", message.id)]
    assert [piece for piece in pieces if piece not in literals] == []


def test_templates_have_no_words_outside_gettext():
    allowed = {"edgenode", "CSV", "JSON"}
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
