from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import actor, record
from edgenode.cli._output import format_option, print_rows

_KEYWORDS = {
    "patient_name": "PatientName",
    "patient_id": "PatientID",
    "modality": "Modality",
    "procedure": "RequestedProcedureDescription",
    "issuer": "IssuerOfPatientID",
    "birth_date": "PatientBirthDate",
    "sex": "PatientSex",
    "accession": "AccessionNumber",
    "physician": "ReferringPhysicianName",
    "reason": "ReasonForTheRequestedProcedure",
    "station": "ScheduledStationAETitle",
    "date": "ScheduledProcedureStepStartDate",
    "time": "ScheduledProcedureStepStartTime",
}
_TABLE = ("date", "time", "accession", "patient_id", "patient_name", "modality", "procedure")


@click.group("order")
def command() -> None:
    """Schedule examinations, which modalities then find on their worklist."""


@command.command("add")
@click.option("--patient-name", required=True, metavar="FAMILY^GIVEN", help="The patient's name.")
@click.option("--patient-id", required=True, help="The ID that the images will carry.")
@click.option("--modality", required=True, help="Such as CT, CR or US.")
@click.option("--procedure", required=True, help="What is to be done, such as 'Chest PA'.")
@click.option(
    "--site", "at", metavar="NODE", default="", help="The node where it is to be done. Default: this one."
)
@click.option("--issuer", help="The authority that gave the patient ID.")
@click.option("--birth-date", metavar="YYYY-MM-DD", help="The patient's date of birth.")
@click.option("--sex", metavar="F|M|O", help="The patient's sex.")
@click.option("--accession", help="The accession number. Default: a new one.")
@click.option("--physician", metavar="FAMILY^GIVEN", help="The referring physician.")
@click.option("--reason", help="Why it is asked for.")
@click.option("--station", metavar="AET", help="The one modality that should do it. Default: any.")
@click.option("--date", metavar="YYYY-MM-DD", help="The day that it is scheduled for. Default: today.")
@click.option("--time", metavar="HH:MM", help="The time that it is scheduled for.")
@click.option("--urgent", is_flag=True, help="Its study is then sent before others on every link.")
@click.pass_obj
def add(folder: Path, /, at: str, urgent: bool, **options: str | None) -> None:
    """Make an order, and print its Study Instance UID."""
    from edgenode.clinical import orders

    given = {_KEYWORDS[name]: value for name, value in options.items()}
    given["RequestedProcedurePriority"] = "STAT" if urgent else None
    with LocalNode(folder) as local:
        order = orders.create(local.archive, given, site=at, author=actor().name)
        record(local, "store", studies=[order.study], detail="order")
    click.echo(order.as_json()["StudyInstanceUID"])


@command.command("list")
@click.option("--all", "everything", is_flag=True, help="Completed and cancelled orders too.")
@click.option("--site", "at", metavar="NODE", default="", help="Only the orders for this node.")
@format_option
@click.pass_obj
def list_(folder: Path, everything: bool, at: str, output_format: str) -> None:
    """List the orders that are still open."""
    from edgenode.clinical import orders

    with LocalNode(folder) as local:
        found = [
            order.as_json() for order in orders.listing(local.archive, site=at, open_only=not everything)
        ]
        record(local, "search", detail="orders")
    details = _TABLE if output_format == "table" else ("StudyInstanceUID", *orders.FIELDS)
    columns = ("site", "state", *details)
    print_rows(
        output_format, columns, ([row[_KEYWORDS.get(name, name)] for name in columns] for row in found)
    )


@command.command("cancel")
@click.argument("name", metavar="ACCESSION|UID")
@click.pass_obj
def cancel(folder: Path, name: str) -> None:
    """Take an order off the worklist."""
    from edgenode.clinical import orders

    with LocalNode(folder) as local:
        order = orders.cancel(local.archive, orders.get(local.archive, name), author=actor().name)
        record(local, "correct", studies=[order.study], detail="order cancelled")
    click.echo("Cancelled.")
