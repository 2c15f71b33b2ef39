import os
import re
import secrets
import sys
import time
from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import record
from edgenode.model import signing
from edgenode.model.documents import NODE_NAME
from edgenode.model.errors import BadCall
from edgenode.model.text import read_text
from edgenode.storage.durable import write_file
from edgenode.upgrade import manifest, readiness
from edgenode.upgrade.store import ReleaseStore

_KEY_LABEL = "edgenode-release-secret-1"
_wheelhouse_argument = click.argument(
    "wheelhouse", type=click.Path(exists=True, file_okay=False, path_type=Path)
)


@click.group("release")
def command() -> None:
    """Sign a new release, and send it to the sites over their links."""


@command.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
def keygen(file: Path) -> None:
    """Write a new signing key to FILE, and print the public key that sites pin. Keep FILE off every hub."""
    if os.path.lexists(file):
        raise BadCall(f"{file} exists, and may be a key that sites have pinned. Choose another name.")
    secret = secrets.token_bytes(32)
    write_file(file, f"{_KEY_LABEL} {secret.hex()}\n".encode())
    click.echo(signing.sign(secret, b"")[0])


@command.command()
@_wheelhouse_argument
@click.option(
    "--key", required=True, type=click.Path(dir_okay=False, path_type=Path), help="From `release keygen`."
)
@click.option(
    "--site", "sites", multiple=True, metavar="NAME", help="A site that installs it. May be repeated."
)
@click.option("--all-sites", is_flag=True, help="Every site installs it. Try a few first.")
def sign(wheelhouse: Path, key: Path, sites: tuple[str, ...], all_sites: bool) -> None:
    """Sign the wheels in WHEELHOUSE, for some sites or for all. It needs no node."""
    if bool(sites) == all_sites or not all(re.fullmatch(NODE_NAME, site) for site in sites):
        raise BadCall("Name each of the first few sites with its own --site, or give --all-sites.")
    if not (found := re.search(rf"{_KEY_LABEL}\s+([0-9a-f]{{64}})", read_text(key))):
        raise BadCall(f"{key} is not a signing key. Give the file that `release keygen` wrote.")
    secret, target, serial = bytes.fromhex(found[1]), wheelhouse / manifest.MANIFEST_FILE, int(time.time())
    if target.exists():  # Whatever the clock says, signing again must overrule the last.
        serial = max(serial, manifest.serial_of(target.read_bytes()) + 1)
    write_file(target, manifest.sign(secret, wheelhouse, serial, sites))
    target.chmod(0o644)
    click.echo("Signed. Copy the folder to the top hub, and run `edgenode release add` there.", err=True)


@command.command()
@_wheelhouse_argument
@click.pass_obj
def add(folder: Path, wheelhouse: Path) -> None:
    """Take the signed release in WHEELHOUSE, and offer it to the sites below."""
    with LocalNode(folder) as local:
        release = ReleaseStore(local).take_from(wheelhouse)
        record(local, "configure", detail=f"release {release.version} added")
    click.echo(
        f"Release {release.version} goes to {', '.join(release.sites) or 'all sites'}. See `edgenode fleet`."
    )


@command.command()
@click.pass_obj
def status(folder: Path) -> None:
    """Say how far this site is with the newest release."""
    with LocalNode(folder) as local:
        click.echo(readiness.progress(local))


@command.command(hidden=True)
@click.argument("backups", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--now", is_flag=True, help="A person is installing a package: only back up.")
@click.pass_obj
def prepare(folder: Path, backups: Path, now: bool) -> None:
    """For the installer. Exits 0 if the release is here, the site is idle, and it is backed up."""
    with LocalNode(folder) as local:
        if not (now or (ReleaseStore(local).offered() and readiness.is_idle(local))):
            sys.exit(1)
        readiness.back_up(local, backups)
        if not (now or readiness.is_idle(local)):
            sys.exit(1)
