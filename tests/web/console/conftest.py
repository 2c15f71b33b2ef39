import pytest

from tests.web.console import harness


@pytest.fixture(scope="session")
def console(tmp_path_factory):
    """One node for every test that only adds studies of its own, since accounts are slow to make."""
    with harness.serving(tmp_path_factory.mktemp("console") / "node") as console:
        console.session("radiologist", "Ana Núñez")
        yield console


@pytest.fixture(scope="module")
def browser():
    with harness.chromium() as browser:
        yield browser
