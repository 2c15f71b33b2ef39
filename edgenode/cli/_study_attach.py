import mimetypes
import shutil
import sys
from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import actor, record
from edgenode.cli._output import format_option, print_rows
from edgenode.cli._studies import named_study
from edgenode.clinical import attachments

_patient_option = click.option(
    "--patient", is_flag=True, help="It is about the patient, not just this study."
)


@click.command()
@click.argument("uid")
@click.argument("text")
@_patient_option
@click.pass_obj
def note(folder: Path, uid: str, text: str, patient: bool) -> None:
    """Add a note to a study. It goes wherever the study goes, but never to a research project."""
    with LocalNode(folder) as local:
        key = named_study(local.archive, uid).key
        attachments.add_note(local, key, text, actor(), "patient" if patient else "study")


@click.command()
@click.argument("uid")
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@_patient_option
@click.pass_obj
def attach(folder: Path, uid: str, file: Path, patient: bool) -> None:
    """Add a scanned referral, a recording or any other file to a study."""
    media_type = mimetypes.guess_type(file.name)[0] or "application/octet-stream"
    with LocalNode(folder) as local, file.open("rb") as stream:
        key = named_study(local.archive, uid).key
        attachments.add_file(
            local, key, stream, file.name, media_type, actor(), "patient" if patient else "study"
        )


@click.command("attachments")
@click.argument("uid")
@click.option("--get", "wanted", metavar="ID", help="Write this one's bytes to standard output.")
@format_option
@click.pass_obj
def list_(folder: Path, uid: str, wanted: str | None, output_format: str) -> None:
    """List the notes and files of a study and of its patient."""
    with LocalNode(folder) as local:
        archive, key = local.archive, named_study(local.archive, uid).key
        action = "retrieve" if wanted else "view"
        record(local, action, studies=[key], detail="attachments")
        if wanted:
            one = attachments.find(archive, key, wanted)
            with archive.open_object(one.study, one.digest) as stream:
                shutil.copyfileobj(stream, sys.stdout.buffer)
            return
        rows = [
            (
                one.id,
                one.about,
                one.author,
                one.node,
                one.at,
                one.size,
                attachments.note_text(archive, one) if one.is_note and one.held else one.title,
            )
            for one in attachments.attachments(archive, key)
        ]
    print_rows(output_format, ("id", "about", "author", "node", "at", "bytes", "content"), rows)


COMMANDS = [note, attach, list_]
