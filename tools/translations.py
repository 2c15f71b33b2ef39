"""Keeps the translations in step with the source. Run it as `python -m tools.translations`."""

import ast
import hashlib
import re
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import click
from babel.messages.catalog import Catalog
from babel.messages.extract import extract_from_file
from babel.messages.pofile import read_po, write_po

from edgenode.deid import profile
from edgenode.web.console.language import LANGUAGES, LOCALE_FOLDER

SOURCE = Path(__file__).parents[1] / "edgenode"
TRANSLATED = sorted(LANGUAGES.keys() - {"en"})
_ENGLISH_ONLY = ("cli", "demo")
_HEADER = "# These translations are model-made, and no native speaker has checked them."

Code = str | tuple[str, str]
"""A sentence, or its singular and plural."""


@cache
def _nodes() -> list[tuple[Path, ast.AST]]:
    paths = [path for path in sorted(SOURCE.rglob("*.py")) if path.parent.name not in _ENGLISH_ONLY]
    nodes = ((path, node) for path in paths for node in ast.walk(ast.parse(path.read_text())))
    return [(path, node) for path, node in nodes if isinstance(node, ast.Call | ast.ClassDef)]


def _name(node: ast.expr) -> str:
    return getattr(node, "attr", None) or getattr(node, "id", "")


def code_arguments() -> Iterator[tuple[Path, ast.expr, set[str | None]]]:
    """Yields each expression that is given as a code, with its file and the names of its arguments."""
    nodes = _nodes()
    classes = [node for _, node in nodes if isinstance(node, ast.ClassDef)]
    takers = {"EdgenodeError", "Withheld", "message", "N_"}
    while new := {c.name for c in classes if takers & set(map(_name, c.bases))} - takers:
        takers |= new
    for path, node in nodes:
        if isinstance(node, ast.Call) and (name := _name(node.func)) in takers - {"NewerFormat"}:
            position = 1 if name == "Failure" else 0  # Its status comes first.
            for given in node.args[position : position + 1]:
                yield path, given, {keyword.arg for keyword in node.keywords}
        elif isinstance(node, ast.Call) and path.name == "errors.py" and name == "__init__" and node.keywords:
            yield path, node.args[0], {keyword.arg for keyword in node.keywords}  # A class's own sentence.


@cache
def codes() -> dict[Code, str]:
    """Every code that needs a translation, with the first top-level package that uses it."""
    found: dict[Code, str] = {}
    for path in sorted(SOURCE.glob("web/console/templates/*.html")):
        extracted = extract_from_file("jinja2.ext:babel_extract", path, options={"silent": "false"})
        found |= {code: "web" for _, code, _, _ in extracted if code}  # type: ignore[misc]
    for path, given, _ in code_arguments():
        package = path.relative_to(SOURCE).parts[0].removesuffix(".py")
        code = given.value if isinstance(given, ast.Constant) and isinstance(given.value, str) else ""
        if re.search(r"[A-Za-z]", re.sub(r"\{\w+\}", "", code)):
            found.setdefault(code, package)
    return found | {profile.load(name).description: "deid" for name in profile.shipped()}


def load(language: str) -> dict[Code, Code]:
    """All translations into one language."""
    known: dict[Code, Code] = {}
    for path in sorted(LOCALE_FOLDER.glob(f"{language}/*.po")):
        with path.open("rb") as file:
            entries = read_po(file, abort_invalid=True)
        known |= {e.id: e.string for e in entries if e.id and not e.fuzzy}  # type: ignore[misc]
    return known


def save(language: str, known: dict[Code, Code]) -> None:
    """Writes one file for each package, in order, and leaves out what the source no longer uses."""
    catalogs = {path.stem: Catalog() for path in LOCALE_FOLDER.glob(f"{language}/*.po")}
    for code in sorted(known.keys() & codes().keys(), key=_singular):
        catalogs.setdefault(codes()[code], Catalog()).add(code, known[code]).flags.clear()
    for package, catalog in catalogs.items():
        path = LOCALE_FOLDER / language / f"{package}.po"
        if not len(catalog):
            path.unlink()
            continue
        plural = "n > 1" if language == "fr" else "n != 1"
        header = (
            f'{_HEADER}\nmsgid ""\nmsgstr ""\n"Language: {language}\\n"\n'
            '"Content-Type: text/plain; charset=utf-8\\n"\n'
            f'"Plural-Forms: nplurals=2; plural=({plural});\\n"\n\n'
        )
        with path.open("wb") as file:
            file.write(header.encode())
            write_po(file, catalog, width=0, omit_header=True)


def placeholders(text: str) -> list[str]:
    """What a translation must keep: placeholders, and the characters that mean something in a template."""
    return sorted(re.findall(r"%\(\w+\)s|\{\w+\}|[%<>&]", text))


def _singular(code: Code) -> str:
    return code if isinstance(code, str) else code[0]


def _key(code: Code) -> str:
    return hashlib.sha256(_singular(code).encode()).hexdigest()[:5]


def _translation(code: Code, text: str) -> Code:
    forms = [form.strip() for form in text.split(" // ")]
    english = _singular(code)
    if len(forms) != (1 if isinstance(code, str) else 2):
        raise ValueError("give a singular and a plural as `one // several`, and only where English has both")
    if any(not form or placeholders(form) != placeholders(english) for form in forms):
        raise ValueError(f"each translation needs just these placeholders: {placeholders(english)}")
    return " " * english.startswith(" ") + forms[0] if isinstance(code, str) else (forms[0], forms[1])


@click.group()
def main() -> None:
    """Lists and adds translations of the console's text, and of errors and alarms."""


@main.command()
def missing() -> None:
    """Print a key and the English for each code that lacks a translation."""
    known = [load(language) for language in TRANSLATED]
    for code in codes():
        if any(code not in each for each in known):
            click.echo(f"{_key(code)} | {code if isinstance(code, str) else ' // '.join(code)}")


@main.command()
def add() -> None:
    """Read lines of `KEY or English | Spanish | French | Portuguese`, and drop unused translations.

    Write a singular and a plural as `one // several`.
    """
    known = {language: load(language) for language in TRANSLATED}
    by_name = {name: code for code in codes() for name in (_key(code), _singular(code).strip())}
    failed = False
    for line in filter(str.strip, sys.stdin):
        name, *texts = line.split(" | ")
        try:
            code = by_name.get(name.partition(" // ")[0].strip())
            if code is None or len(texts) != len(TRANSLATED):
                raise ValueError("the source has no such code, or there are not three translations")
            given = [_translation(code, text) for text in texts]
        except ValueError as error:
            click.echo(f"Not added: {name}: {error}.", err=True)
            failed = True
            continue
        for language, translation in zip(TRANSLATED, given, strict=True):
            known[language][code] = translation
    for language in TRANSLATED:
        save(language, known[language])
    sys.exit(failed)


if __name__ == "__main__":
    main()
