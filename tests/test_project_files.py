"""The lock file and the documents outside the manual, which `make docs` does not check."""

import re
import tomllib

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.support.nodes import ROOT

LOCK = (ROOT / "requirements.lock").read_text()
PINS = [Requirement(pin) for line in LOCK.splitlines() if (pin := line.partition("#")[0].strip())]


def deployed_requirements():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    named = Requirement(extras["all"][0]).extras
    return [Requirement(line) for line in project["dependencies"] + [x for e in named for x in extras[e]]]


def pinned(name, python):
    environment = {"python_version": python, "python_full_version": f"{python}.0"}
    return [
        next(iter(pin.specifier)).version
        for pin in PINS
        if canonicalize_name(pin.name) == canonicalize_name(name)
        and (not pin.marker or pin.marker.evaluate(environment))
    ]


@pytest.mark.parametrize("python", ["3.11", "3.12", "3.13"])
def test_the_lock_pins_every_dependency_within_its_bounds(python):
    for requirement in deployed_requirements():
        versions = pinned(requirement.name, python)
        assert len(versions) == 1 and versions[0] in requirement.specifier, f"{requirement}: run `make lock`"


def test_the_lock_pins_nothing_that_edgenode_no_longer_asks_for():
    direct = re.findall(r"^([\w.-]+)==.*# (?:via )?.*\bedgenode \(", LOCK, re.M)
    assert set(direct) == {canonicalize_name(one.name) for one in deployed_requirements()}


def test_the_lock_names_no_host():
    assert "://" not in LOCK and not re.search(r"^-", LOCK, re.M)


@pytest.mark.parametrize("name", ["README.md", "CONTRIBUTING.md", "SECURITY.md", "CHANGELOG.md"])
def test_links_lead_to_files_and_headings(name):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]+)#?([^)]*)\)", (ROOT / name).read_text()):
        assert (ROOT / path).exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", (ROOT / path).read_text(), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings], anchor
