import io
import tarfile

import pytest

from tests.support import samples
from tests.support.nodes import Node
from tests.web.console.harness import serving

FILES = {
    "package.json": '{"name": "@ohif/app", "version": "3.13.2"}',
    "dist/index.html": "Hello",
    "dist/app-config.js": "",
}


def package(path, files):
    with tarfile.open(path, "w:gz") as archive:
        for name, text in files.items():
            member = tarfile.TarInfo(f"package/{name}")
            member.size = len(text)
            archive.addfile(member, io.BytesIO(text.encode()))
    return path


@pytest.fixture
def console(tmp_path):
    with serving(tmp_path / "node") as console:
        yield console


def test_one_command_gives_each_study_a_button_with_its_priors(console, tmp_path):
    now, prior = samples.instance(), samples.instance(StudyDate="20200101")
    path, client = console.store(now, prior, samples.instance(PatientID="OTHER")), console.client("viewer")
    node = Node(console.local.folder, "clinic")
    assert "OHIF" not in client.text(path)
    good = package(tmp_path / "good.tgz", FILES)
    assert "3.13.2" in node.cli("ohif", "install", good).stdout
    assert f'StudyInstanceUIDs={now.StudyInstanceUID}%2C{prior.StudyInstanceUID}"' in client.get(path).text

    (tmp_path / "cut.tgz").write_bytes(good.read_bytes()[:-6])
    wrong = ({"package.json": '{"name": "other"}'}, {"dist/../../../escaped": "x"})
    for bad in (
        tmp_path / "cut.tgz",
        *(package(tmp_path / f"{n}", FILES | one) for n, one in enumerate(wrong)),
    ):
        assert "npm pack" in node.cli("ohif", "install", bad, check=False).stderr
    assert client.text("/ohif/viewer") == "Hello" and not list(tmp_path.rglob("escaped"))
    node.cli("ohif", "remove")
    assert client.get("/ohif/").status_code == 404
