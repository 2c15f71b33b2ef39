import sys
from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._passphrase import passphrase_option, read_passphrase
from edgenode.cli._progress import tracked
from edgenode.model.errors import BadCall, NotFound


@click.command("restore")
@click.argument("source", type=click.Path(file_okay=False, path_type=Path))
@passphrase_option
@click.option("--snapshot", type=click.IntRange(1), metavar="N", help="Which one. Default: the newest.")
@click.option("--couchdb", metavar="URL", default="", help="Restore onto this CouchDB. Default: embedded.")
@click.option("--damaged", is_flag=True, help="Into an existing node: take only what it has found damaged.")
@click.pass_obj
def command(
    folder: Path,
    source: Path,
    passphrase_file: Path | None,
    snapshot: int | None,
    couchdb: str,
    damaged: bool,
) -> None:
    """Restore a node from the backup folder SOURCE, into a new or empty --dir."""
    from edgenode.deid.project.projects import all_archives
    from edgenode.verify.backup import restoring
    from edgenode.verify.backup.store import BackupStore

    if damaged and (snapshot or couchdb):
        raise BadCall("--damaged looks through every snapshot, and keeps the back end. Pass it alone.")
    backup = BackupStore.open(source, read_passphrase(passphrase_file))
    if not backup.snapshots():
        raise NotFound(f"No backup into {source} ever finished. Use another.")
    with backup.locked(writing=False):
        if damaged:
            with LocalNode(folder) as local:
                repaired, left = restoring.restore_damaged(local, all_archives(local), backup)
            click.echo(f"Taken from the backup: {repaired}. Still missing: {left}.")
            sys.exit(1 if left else 0)
        restored = restoring.restore(backup, snapshot or backup.snapshots()[-1], folder, couchdb, tracked)
    with LocalNode(folder) as local:
        for archive in all_archives(local):
            archive.index.catch_up()
    for item in restored.left_out:
        click.echo(f"Left out, since it is damaged in the backup: {item!r}.")
    click.echo(
        f"Restored node {backup.node}: {restored.studies} studies, {restored.objects} objects. "
        "Start it with `edgenode run`, and never start the old one again."
    )
    sys.exit(1 if restored.left_out else 0)
