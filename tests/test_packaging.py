import subprocess
import sys
import zipfile

from tests.support.nodes import ROOT


def test_the_wheel_holds_the_filters_and_pages_and_runs_away_from_the_checkout(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        packed = set(wheel.namelist())
    sources = [
        path for folder in ("edgenode", "filters") for path in (ROOT / folder).rglob("*") if path.is_file()
    ]
    names = {str(path.relative_to(ROOT)) for path in sources if path.suffix != ".pyc"}
    assert {name if name.startswith("edgenode") else f"edgenode/{name}" for name in names} <= packed

    code = "from edgenode.model.shipped import FILTERS; print(FILTERS)"
    found = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path / "site", capture_output=True, text=True
    )
    assert found.stdout.strip() == str(tmp_path / "site/edgenode/filters")
