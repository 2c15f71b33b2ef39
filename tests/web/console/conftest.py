import pytest

from tests.web.console import harness


@pytest.fixture
def console(tmp_path_factory):
    with harness.serving(tmp_path_factory.mktemp("console") / "node") as console:
        console.session("radiologist", "Ana Núñez")
        yield console


@pytest.fixture(scope="module")
def browser():
    with harness.chromium() as browser:
        yield browser
