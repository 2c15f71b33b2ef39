import sys
from pathlib import Path

import click

from edgenode.archive.cache import eviction, recall
from edgenode.archive.local_node import LocalNode
from edgenode.cli._studies import named_study


@click.command()
@click.argument("uid")
@click.option("--off", is_flag=True, help="Let it be evicted again.")
@click.pass_obj
def pin(folder: Path, uid: str, off: bool) -> None:
    """Keep a study's images on this node, however full it gets. Any that it lacks are fetched."""
    with LocalNode(folder) as local:
        study = named_study(local.archive, uid)
        eviction.set_pinned(local.private, study.key, not off)
        if not off:
            recall.request_study(local.archive, study.key)
        local.wakeup.notify()
    click.echo(f"Study {study.uid} is {'not ' if off else ''}pinned.")


@click.command()
@click.argument("uid")
@click.option("--no-wait", is_flag=True, help="Only ask for them.")
@click.pass_obj
def fetch(folder: Path, uid: str, no_wait: bool) -> None:
    """Fetch a study's images to this node. Exits 1 if they do not arrive now; the request stays open."""
    from edgenode.archive import retrieve

    with LocalNode(folder) as local:
        archive, study = local.archive, named_study(local.archive, uid)
        digests = [instance.digest for instance in retrieve.of_study(archive, study.key)]
        if no_wait:
            recall.request_study(archive, study.key)
        elif recall.request_and_wait(archive, study.key, digests, timeout=120):
            click.echo(f"All {len(digests)} instances are here.")
        else:
            missing = [digest for digest in digests if not archive.is_held(study.key, digest)]
            where = sorted({node for digest in missing for node in archive.holders(study.key, digest)})
            click.echo(
                f"{len(missing)} of {len(digests)} instances are not here yet. They are at "
                f"{', '.join(where) or 'no node that has said so'}, and will come when the link is up.",
                err=True,
            )
            sys.exit(1)


COMMANDS = [pin, fetch]
