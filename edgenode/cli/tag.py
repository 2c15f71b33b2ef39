from pathlib import Path

import click

from edgenode.cli._output import format_option, print_rows


@click.command("tag")
@click.argument("names", metavar="TAG_OR_KEYWORD...", nargs=-1, required=True)
@format_option
@click.pass_obj
def command(folder: Path, names: tuple[str, ...], output_format: str) -> None:
    """Translate between tags and keywords: 00180060, (0018,0060), KVP, or a pattern such as '*dose*'.

    Private tags are known from private-tags.txt in the node's folder.
    """
    from edgenode.index.search.private_dictionary import describe, look_up, private_names

    private = private_names(folder)
    rows = [describe(key) for name in names for key in look_up(name, private)]
    print_rows(output_format, ["Tag", "Keyword", "VR", "VM", "Name"], rows)
