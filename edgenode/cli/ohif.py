from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import record


@click.group("ohif")
def command() -> None:
    """Add the OHIF viewer to the console, for reformatting and 3-D."""


@command.command()
@click.argument("package", required=False, type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.pass_obj
def install(folder: Path, package: Path | None) -> None:
    """Install OHIF with npm, or from the PACKAGE file that `npm pack @ohif/app` made elsewhere."""
    from edgenode.admin import ohif
    from edgenode.settings.ohif import OhifSettings

    with LocalNode(folder) as local:
        version = ohif.install(local, package)
        record(local, "configure", detail=f"OHIF {version} installed")
        click.echo(f"OHIF {version} is installed. Each study's page now has a button for it.")
        if local.config.get(OhifSettings).folder:
            click.echo("`folder` under [ohif] names another build, which is served until you empty it.")


@command.command()
@click.pass_obj
def remove(folder: Path) -> None:
    """Remove what `install` added."""
    from edgenode.admin import ohif

    with LocalNode(folder) as local:
        ohif.remove(local)
        record(local, "configure", detail="OHIF removed")
