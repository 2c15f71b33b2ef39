import sys
from collections import Counter
from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import record
from edgenode.cli._options import study_option
from edgenode.cli._progress import tracked


@click.group("hdf5")
def command() -> None:
    """Export studies as HDF5 for analysis, and import them again.

    It needs the extra: run `pip install ".[hdf5]"` in edgenode's source folder.
    """


@command.command("export")
@click.argument("target", metavar="FILE", type=click.Path(dir_okay=False, path_type=Path))
@study_option
@click.option("--search", metavar="QUERY", default="", help="Only the studies that `edgenode search` finds.")
@click.option("--original", is_flag=True, help="As received, without corrections.")
@click.pass_obj
def export(folder: Path, target: Path, study_uids: tuple[str, ...], search: str, original: bool) -> None:
    """Write studies to FILE, laid out /study/series/instance.

    The exit code is 1 if a stored copy is damaged, or if a study that was asked for is not all here.
    """
    from edgenode.archive import retrieve
    from edgenode.archive.find import Query, scan
    from edgenode.archive.search import private_names
    from edgenode.files import exporter
    from edgenode.insight.extras import library
    from edgenode.insight.hdf5 import writing

    library("h5py", "hdf5")
    with LocalNode(folder) as local:
        archive, private = local.archive, private_names(folder)
        keys = exporter.study_keys(archive, study_uids)
        if search:
            hits = scan(archive, Query(search=search, private=private, studies=keys if study_uids else None))
            keys = [key for hit in hits for key in hit.studies]
        known = [instance for key in keys for instance in retrieve.of_study(archive, key)]
        held = [instance for instance in known if instance.held]
        record(local, "export", studies=(i.study for i in held), detail="hdf5")
        outcomes = Counter(
            tracked(writing.write(archive, held, target, private, original=original), len(held), "Exporting")
        )
    click.echo(f"{outcomes.pop('', 0)} written to {target}")
    if absent := len(known) - len(held):
        click.echo(f"{absent} more are held only at other nodes. Get them with `edgenode study fetch`.")
    for reason, count in outcomes.items():
        click.echo(f"{count} not written: {reason}")
    if outcomes or (absent and (study_uids or search)):
        sys.exit(1)


@command.command("import")
@click.argument("source", metavar="FILE", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.pass_obj
def import_(folder: Path, source: Path) -> None:
    """Store the instances in FILE, with the very bytes that were exported.

    The exit code is 1 if one is damaged or was changed. The others are still stored.
    """
    from edgenode.files.importer import Tally
    from edgenode.insight.hdf5 import reading

    tally = Tally()
    with LocalNode(folder) as local, reading.instances(source) as groups:
        try:
            for group in tracked(groups, len(groups), "Importing"):
                tally.add(group.name, reading.store(local.archive, group))
        finally:
            if tally.studies:
                record(local, "store", studies=tally.studies)
        local.archive.try_catch_up_index()
    click.echo(", ".join(f"{tally.states[state]} {state}" for state in ("stored", "duplicate", "refused")))
    for reason, names in tally.skipped.items():
        click.echo(f"{len(names)} refused, the first at {names[0]!a}: {reason}")
    if tally.skipped:
        sys.exit(1)
