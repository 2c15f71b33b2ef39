"""Builds the Debian package from a wheelhouse. `make deb` runs it.

The units and the command come from the playbook's own templates and paths, so the two cannot disagree.
"""

import gzip
import hashlib
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from email.utils import formatdate
from pathlib import Path

import click
import jinja2

ROOT = Path(__file__).parents[1]
ROLE = ROOT / "deploy/ansible/roles/edgenode"
FROM_THE_ROLE = {
    "lib/systemd/system/edgenode.service": "edgenode.service.j2",
    "lib/systemd/system/edgenode-upgrade.service": "edgenode-upgrade.service.j2",
    "lib/systemd/system/edgenode-upgrade.timer": "edgenode-upgrade.timer.j2",
    "usr/bin/edgenode": "command.sh.j2",
}
_PATHS = re.compile(r"(?m)^(edgenode_(?:home|folder)): (/.*)$")


@click.command()
@click.argument("wheelhouse", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("target", type=click.Path(file_okay=False, path_type=Path))
@click.option(
    "--release-keys", type=click.Path(exists=True, dir_okay=False), help="The public keys that sites pin."
)
@click.option("--maintainer", default="edgenode packagers <packagers@edgenode.invalid>")
def main(wheelhouse: Path, target: Path, release_keys: str | None, maintainer: str) -> None:
    if release_keys and b"secret" in Path(release_keys).read_bytes():
        raise click.ClickException("That is the secret key. Give a file with what `release keygen` printed.")
    with tempfile.TemporaryDirectory() as scratch:
        root, values = Path(scratch, "root"), _values(wheelhouse) | {"maintainer": maintainer}
        shutil.copytree(wheelhouse, root / "usr/lib/edgenode/wheels", ignore=shutil.ignore_patterns("*.json"))
        if release_keys:
            shutil.copyfile(release_keys, root / "usr/lib/edgenode/release-keys")
        for name, data in _files(values).items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_bytes(data)
        shipped = sorted(one for one in root.rglob("*") if one.is_file() and one.parent.name != "DEBIAN")
        sums = (f"{hashlib.md5(one.read_bytes()).hexdigest()}  {one.relative_to(root)}\n" for one in shipped)
        (root / "DEBIAN/md5sums").write_text("".join(sums))
        for path in (root, *root.rglob("*")):
            path.chmod(0o755 if path.is_dir() or path.read_bytes().startswith(b"#!") else 0o644)
        target.mkdir(parents=True, exist_ok=True)
        # Wheels are compressed already.
        subprocess.run(
            ["dpkg-deb", "--root-owner-group", "-Zgzip", "-z1", "--build", root, target], check=True
        )


def _values(wheelhouse: Path) -> dict[str, object]:
    wheel, role = (
        next(wheelhouse.glob("edgenode-*.whl")),
        "".join((ROLE / one / "main.yml").read_text() for one in ("defaults", "vars")),
    )
    paths = {name: path.replace("{{ edgenode_instance }}", "edgenode") for name, path in _PATHS.findall(role)}
    return paths | {
        "edgenode_instance": "edgenode",
        "edgenode_command": "/usr/bin/edgenode",
        "edgenode_run_options": " --first-run --listen 0.0.0.0",
        "edgenode_writable_paths": [],
        "edgenode_all_settings": {},
        "inventory_hostname": "archive",
        "wheel": wheel.name,
        "version": wheel.name.split("-")[1],
        "minor": sys.version_info.minor,
        "architecture": subprocess.check_output(["dpkg", "--print-architecture"], text=True).strip(),
        "kilobytes": sum(one.stat().st_size for one in wheelhouse.iterdir()) // 1024,
        "more_depends": ", libgl1, libglib2.0-0" if any(wheelhouse.glob("opencv*")) else "",
    }


def _files(values: dict[str, object]) -> dict[str, bytes]:
    jinja = jinja2.Environment(trim_blocks=True, keep_trailing_newline=True, undefined=jinja2.StrictUndefined)
    jinja.filters |= {"quote": shlex.quote, "edgenode_has_low_port": bool}
    own = ROOT / "deploy/debian"
    sources = {str(one.relative_to(own)): one for one in own.rglob("*") if one.is_file()}
    sources |= {name: ROLE / "templates" / source for name, source in FROM_THE_ROLE.items()}
    changes = (
        "edgenode ({version}) stable; urgency=medium\n\n  * See CHANGELOG.md.\n\n -- {maintainer}  {date}\n"
    )
    return {
        name: jinja.from_string(path.read_text()).render(values).encode() for name, path in sources.items()
    } | {
        "usr/share/doc/edgenode/changelog.gz": gzip.compress(
            changes.format(**values, date=formatdate(localtime=True)).encode(), mtime=0
        ),
        "usr/share/doc/edgenode/CHANGELOG.md.gz": gzip.compress(
            (ROOT / "CHANGELOG.md").read_bytes(), mtime=0
        ),
        "usr/share/icons/hicolor/scalable/apps/edgenode.svg": (
            ROOT / "edgenode/web/console/static/favicon.svg"
        ).read_bytes(),
    }


if __name__ == "__main__":
    main()
