import os
import random

import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings
from pynetdicom.dimse import DIMSEServiceProvider

from edgenode.cli import cli

pytest.register_assert_rewrite("tests.support")

from tests.support import nodes  # noqa: E402
from tests.support.orthanc import Orthanc  # noqa: E402

LOG_TAIL_CHARS = 6000

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("EDGENODE_TEST_EXAMPLES", "60")),
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")
nodes.Node.may_fork = os.environ.get("EDGENODE_TEST_FORK") != "0"


@pytest.fixture(autouse=True, scope="session")
def _keep_pynetdicoms_reactor_off_answers():
    """Its reactor may run on after it was told to pause, and take a quick answer that a sender waits for."""
    get_msg = DIMSEServiceProvider.get_msg

    def guarded(self, block=False):
        return get_msg(self, block) if block or self.assoc._reactor_checkpoint.is_set() else (None, None)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(DIMSEServiceProvider, "get_msg", guarded)
        yield


@pytest.fixture
def network(tmp_path_factory):
    """Each test has nodes of its own, so none sees what another left."""
    with nodes.Network(tmp_path_factory.mktemp("network")) as network:
        yield network


@pytest.fixture
def orthanc(tmp_path_factory):
    with Orthanc(tmp_path_factory.mktemp("orthanc")) as orthanc:
        yield orthanc


@pytest.fixture(scope="session")
def run():
    """Runs a command in this process, which is far quicker than in one of its own."""

    def run(folder, *arguments, code=0):
        result = CliRunner().invoke(cli, ["--dir", str(folder), *map(str, arguments)], catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result.stdout

    return run


def pytest_addoption(parser):
    parser.addoption("--shuffle", metavar="SEED", help="run the tests of each file in a random order")


def pytest_collection_modifyitems(config, items):
    if seed := config.getoption("shuffle"):
        items.sort(key=lambda item: (item.path, random.Random(seed + item.nodeid).random()))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.failed:
        for network in nodes.open_networks:
            report.sections += [(f"log of {n.name}", n.log()[-LOG_TAIL_CHARS:]) for n in network.nodes]
    return report
