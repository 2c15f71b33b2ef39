from pathlib import Path
from typing import Any, get_args

import click

from edgenode.cli._options import listening_options, listening_settings
from edgenode.settings.node import Role


@click.command("init")
@click.option("--name", required=True, help="The node's name: unique in the network, and never changed.")
@click.option("--role", required=True, type=click.Choice(get_args(Role)), help="Its place in the network.")
@click.option("--aet", help="Its DICOM AE title. Default: EDGENODE.")
@listening_options
@click.option("--address", metavar="HOST:PORT", help="Where other nodes reach this one, for invitations.")
@click.option(
    "--couchdb",
    metavar="URL",
    envvar="EDGENODE_COUCHDB_URL",
    show_envvar=True,
    help="Keep the data in this CouchDB: http://ADMIN:PASSWORD@HOST:5984.",
)
@click.pass_obj
def command(folder: Path, /, **given: Any) -> None:
    """Create a node in the folder that --dir names."""
    from edgenode.archive.local_node import LocalNode, check_new
    from edgenode.settings.config import render

    tables = listening_settings(given)
    tables["node"] |= {"name": given["name"], "role": given["role"]}
    tables["dicom"]["aet"], tables["sync"]["address"] = given["aet"], given["address"]
    values = {table: {k: v for k, v in keys.items() if v is not None} for table, keys in tables.items()}
    if given["couchdb"] is not None:
        from edgenode.storage.couch.provision import provision

        check_new(folder, render(values))  # before anything is made on the server, or overwritten here
        values["storage"] = provision(given["couchdb"], given["name"], folder)
    with LocalNode.create(folder, values) as local:
        local.archive.try_catch_up_index()
    click.echo(f"Created node {given['name']} in {folder}. Start it with `edgenode run`.", err=True)
