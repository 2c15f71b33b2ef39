import pytest

from edgenode.deid.project import projects
from tests.deid.project.harness import ADMIN, new_local_node


@pytest.fixture
def local(tmp_path):
    """A stopped node with the project `lung`."""
    with new_local_node(tmp_path) as local:
        projects.create(local, "lung", by=ADMIN)
        yield local
