import sys
from collections import Counter
from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import record
from edgenode.cli._options import study_option
from edgenode.cli._progress import tracked
from edgenode.model.errors import BadDicom, Corrupt, NotHeld


@click.command("export")
@click.argument("target", metavar="FOLDER", type=click.Path(file_okay=False, path_type=Path))
@study_option
@click.option("--original", is_flag=True, help="As received, without corrections.")
@click.option("--issuer", is_flag=True, help="Name the site as Issuer of Patient ID, where a study has none.")
@click.pass_obj
def command(folder: Path, target: Path, study_uids: tuple[str, ...], original: bool, issuer: bool) -> None:
    """Write every instance that this node holds to FOLDER, as DICOM files.

    The exit code is 1 if a stored copy is damaged, or if a study that was named is not all here.
    """
    from edgenode.archive import retrieve
    from edgenode.clinical import issuers
    from edgenode.files import exporter

    failures: Counter[str] = Counter()
    with LocalNode(folder) as local:
        keys = exporter.study_keys(local.archive, study_uids)
        known = [instance for key in keys for instance in retrieve.of_study(local.archive, key)]
        wanted = [instance for instance in known if instance.held or study_uids]
        wanted = issuers.with_issuer(local.archive, wanted) if issuer else wanted
        target.mkdir(parents=True, exist_ok=True)
        record(local, "export", studies=(i.study for i in wanted))
        for instance in tracked(wanted, len(wanted), "Exporting"):
            try:
                exporter.write(local.archive, instance, target, original=original)
            except (BadDicom, Corrupt, NotHeld) as error:
                failures[str(error)] += 1
    click.echo(f"{len(wanted) - failures.total()} written to {target}")
    if len(wanted) < len(known):
        click.echo(f"{len(known) - len(wanted)} more are held only at other nodes")
    for reason, count in failures.items():
        click.echo(f"{count} not written: {reason}")
    if failures:
        sys.exit(1)
