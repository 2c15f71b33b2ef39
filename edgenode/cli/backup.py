import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import record
from edgenode.cli._output import format_option, print_rows
from edgenode.cli._passphrase import passphrase_option, read_passphrase
from edgenode.cli._progress import tracked
from edgenode.model.errors import BadCall, Corrupt

if TYPE_CHECKING:
    from edgenode.verify.backup.store import BackupStore


@click.command("backup")
@click.argument("destination", type=click.Path(file_okay=False, path_type=Path))
@passphrase_option
@click.option("--keep", type=click.IntRange(1), metavar="N", help="Afterwards, delete all but N snapshots.")
@click.option("--list", "listing", is_flag=True, help="Only list the snapshots.")
@click.option("--check", is_flag=True, help="Only read the whole backup, to prove that it can be restored.")
@format_option
@click.pass_obj
def command(
    folder: Path,
    destination: Path,
    passphrase_file: Path | None,
    keep: int | None,
    listing: bool,
    check: bool,
    output_format: str,
) -> None:
    """Add a snapshot of this node, keys included, to the backup folder DESTINATION.

    The node may be running. Only what the backup lacks is copied.
    """
    from edgenode.verify.backup.store import BackupStore

    if [bool(keep), listing, check].count(True) > 1:
        raise BadCall("Give only one of --keep, --list and --check.")
    if output_format != "table" and not listing:
        raise BadCall("--format and --json go with --list only.")
    passphrase = read_passphrase(passphrase_file)
    if listing:
        _list(BackupStore.open(destination, passphrase), output_format)
    elif check:
        _check(BackupStore.open(destination, passphrase))
    else:
        _save(folder, destination, passphrase, keep)


def _save(folder: Path, destination: Path, passphrase: str, keep: int | None) -> None:
    from edgenode.deid.project.projects import all_archives
    from edgenode.verify.backup import saving, snapshots
    from edgenode.verify.backup.store import BackupStore

    if destination.resolve().is_relative_to(folder.resolve()):
        raise BadCall("A backup inside the node's folder is lost with it. Choose another disk.")
    with LocalNode(folder) as local:
        backup = BackupStore.open_or_create(destination, local.name, passphrase)
        if destination.stat().st_dev == folder.stat().st_dev:
            click.echo(
                f"Warning: {destination} is on the node's own disk. Is the other one mounted?", err=True
            )
        with backup.locked(writing=True):
            record(local, "export", detail=f"backup to {destination}")
            saved = saving.save(local, all_archives(local), backup, tracked)
            click.echo(
                f"Snapshot {saved.snapshot}: {saved.studies} studies, {saved.objects} objects, "
                f"{backup.bytes_added / 1e6:.1f} MB added, {'' if passphrase else 'not '}encrypted."
            )
            for item in saved.left_out:
                click.echo(f"Left out, since it is damaged here: {item!r}. Run `edgenode check`.")
            if saved.left_out:
                sys.exit(1)
            if keep:
                click.echo(f"Older snapshots deleted: {snapshots.prune(backup, keep)}.")


def _list(backup: "BackupStore", output_format: str) -> None:
    from edgenode.verify.backup import snapshots

    rows: list[tuple[int, str, int | None, int | None]] = []
    for number in backup.snapshots():
        try:
            snapshot = snapshots.load(backup, number)
            rows.append((number, snapshot.at, sum(map(len, snapshot.archives.values())), snapshot.objects))
        except Corrupt:
            rows.append((number, "damaged", None, None))
    print_rows(output_format, ("snapshot", "taken", "studies", "objects"), rows)


def _check(backup: "BackupStore") -> None:
    from edgenode.verify.backup import snapshots

    with backup.locked(writing=True):
        broken = snapshots.check(backup, tracked)
    if broken:
        click.echo(f"Damaged snapshots: {', '.join(map(str, broken))}. A new backup will be whole again.")
    click.echo(f"Whole snapshots: {len(backup.snapshots()) - len(broken)}.")
    sys.exit(1 if broken or not backup.snapshots() else 0)
