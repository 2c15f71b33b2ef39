from pathlib import Path

import click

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
@click.option("--patient-name", required=True, metavar="FAMILY^GIVEN")
@click.option("--patient-id", required=True)
@click.option("--modality", required=True, help="Such as CT, CR or US.")
@click.option("--procedure", required=True, help="What is to be done, such as 'Chest PA'.")
@click.option("--site", default="", help="The node where it is to be done. Default: this one.")
@click.option("--issuer", help="The authority that gave the patient ID.")
@click.option("--birth-date", metavar="YYYY-MM-DD")
@click.option("--sex", metavar="F|M|O")
@click.option("--accession", help="Default: a new number.")
@click.option("--physician", metavar="FAMILY^GIVEN", help="The referring physician.")
@click.option("--reason", help="Why it is asked for.")
@click.option("--station", metavar="AET", help="The one modality that should do it. Default: any.")
@click.option("--date", metavar="YYYY-MM-DD", help="Default: today.")
@click.option("--time", metavar="HH:MM")
@click.option("--urgent", is_flag=True, help="Its study then overtakes others on every link.")
@click.pass_obj
def add(folder: Path, /, site: str, urgent: bool, **options: str | None) -> None:
    """Make an order, and print its Study Instance UID."""
    from edgenode.archive import audit, orders
    from edgenode.archive.site import Site

    given = {_KEYWORDS[name]: value for name, value in options.items()}
    given["RequestedProcedurePriority"] = "STAT" if urgent else None
    with Site(folder) as node:
        order = orders.create(node.archive, given, site=site, author=audit.local_user())
        audit.record(node.private, order.author, "store", "cli", studies=[order.study], detail="order")
    click.echo(order.as_json()["StudyInstanceUID"])


@command.command("list")
@click.option("--all", "everything", is_flag=True, help="Completed and cancelled orders too.")
@click.option("--site", default="", help="Only the orders for this node.")
@format_option
@click.pass_obj
def list_(folder: Path, everything: bool, site: str, output_format: str) -> None:
    """List the orders that are still open."""
    from edgenode.archive import audit, orders
    from edgenode.archive.site import Site

    with Site(folder) as node:
        found = [
            order.as_json() for order in orders.listing(node.archive, site=site, open_only=not everything)
        ]
        audit.record(node.private, audit.local_user(), "search", "cli", detail="orders")
    columns = (
        "site",
        "state",
        *(_TABLE if output_format == "table" else ("StudyInstanceUID", *orders.FIELDS)),
    )
    print_rows(
        output_format, columns, ([row[_KEYWORDS.get(name, name)] for name in columns] for row in found)
    )


@command.command("cancel")
@click.argument("name", metavar="ACCESSION|UID")
@click.pass_obj
def cancel(folder: Path, name: str) -> None:
    """Take an order off the worklist."""
    from edgenode.archive import audit, orders
    from edgenode.archive.site import Site

    with Site(folder) as node:
        user = audit.local_user()
        order = orders.cancel(node.archive, orders.get(node.archive, name), author=user)
        audit.record(node.private, user, "correct", "cli", studies=[order.study], detail="order cancelled")
    click.echo("Cancelled.")
