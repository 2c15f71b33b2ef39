from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import record
from edgenode.cli._studies import named_study
from edgenode.model.errors import BadCall, NotFound


@click.command("copy")
@click.argument("study", metavar="UID")
@click.argument("target", type=click.Path(path_type=Path))
@click.option(
    "--language", type=click.Choice(["en", "es", "fr", "pt"]), default="en", help="That of its page and PDF."
)
@click.pass_obj
def command(folder: Path, study: str, target: Path, language: str) -> None:
    """Write the patient's copy of a study to a folder, or to a TARGET that ends in .zip.

    It has a DICOMDIR, the report as PDF, and INDEX.HTM, which shows the pictures in any browser.
    """
    from edgenode.archive import retrieve
    from edgenode.storage.durable import drafted
    from edgenode.web.console.downloads import Member, zipped
    from edgenode.web.patient.copy import Copy

    # Left-over files of an earlier copy would be another patient's.
    if target.is_dir() and {path.name.upper() for path in target.iterdir()} & {
        "DICOM",
        "DICOMDIR",
        "IHE_PDI",
        "INDEX.HTM",
        "REPORT.PDF",
    }:
        raise BadCall(f"{target} holds a copy already. Empty it, or name another folder.")
    with LocalNode(folder) as local:
        if not (found := named_study(local.archive, study)).known:
            raise NotFound("This study has no images, or was retracted.")
        copy = Copy(local, found, language)
        retrieve.require_held(local.archive, copy.instances)
        record(local, "export", studies=[found.key], detail="patient's copy")
        is_zip = target.suffix.lower() == ".zip"
        for member in [Member("", 0, zipped(copy.members()))] if is_zip else copy.members():
            (path := target / member.path).parent.mkdir(parents=True, exist_ok=True)
            with drafted(path) as draft, draft.open("wb") as file:
                file.writelines(member.pieces)
    click.echo(f"{len(copy.instances)} written to {target}")
