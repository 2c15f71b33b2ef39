import re
from datetime import datetime
from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import record
from edgenode.cli._output import format_option, print_rows
from edgenode.model.errors import BadCall, BadConfig
from edgenode.model.text import read_text
from edgenode.runtime import device_log, devices


@click.group("device")
def command() -> None:
    """Register the modalities, viewers and archives that may query, retrieve and be sent to."""


@command.command("add")
@click.argument("aet")
@click.argument("address", metavar="HOST:PORT")
@click.option("--charset", default="", help="Its character set when it names none, such as 'ISO_IR 144'.")
@click.option("--tls", is_flag=True, help="Use DICOM over TLS with it, in both directions.")
@click.option("--any-address", is_flag=True, help="Let it call from addresses other than HOST.")
@click.option(
    "--dicomweb", metavar="URL", default="", help="The root of its DICOMweb services, for `verify`."
)
@click.option(
    "--token-file",
    type=click.Path(dir_okay=False, path_type=Path),
    help="A file that holds a bearer token for --dicomweb.",
)
@click.pass_obj
def add(
    folder: Path,
    aet: str,
    address: str,
    charset: str,
    tls: bool,
    any_address: bool,
    dicomweb: str,
    token_file: Path | None,
) -> None:
    """Register a device by its AE title. Adding it again replaces all its options."""

    if token_file and not dicomweb:
        raise BadCall("--token-file goes with --dicomweb. Give both, or neither.")
    token = _read_token(token_file) if token_file else ""
    device = devices.Device(aet, *devices.parse_address(address), charset, tls, any_address, dicomweb, token)
    with LocalNode(folder) as local:
        devices.add(local.private, device)
        record(local, "configure", detail=f"device add {aet} {device.address}")
        local.wakeup.notify()
    click.echo(f"Registered {aet} at {device.address}.")


def _read_token(file: Path) -> str:
    found = re.fullmatch(r"(?:Bearer +)?([!-~]+)", read_text(file).strip(), re.IGNORECASE | re.ASCII)
    if not found:
        raise BadConfig(f"{file} must hold one token, in ASCII and with no spaces, and nothing else.")
    return found[1]


@command.command("list")
@format_option
@click.pass_obj
def list_(folder: Path, output_format: str) -> None:
    """List the registered devices."""

    with LocalNode(folder) as local:
        rows = [
            (d.aet, d.address, d.tls, d.any_address, d.charset, re.sub(r"//[^/]*@", "//", d.dicomweb))
            for d in devices.registered(local.private)
        ]
    print_rows(output_format, ("aet", "address", "tls", "any_address", "charset", "dicomweb"), rows)


@command.command("calls")
@click.argument("aet", required=False)
@format_option
@click.pass_obj
def calls(folder: Path, aet: str | None, output_format: str) -> None:
    """List the recent associations of one device or of all, with what went wrong."""
    with LocalNode(folder) as local:
        found = device_log.calls(local.status_store)
    rows = [
        (
            datetime.fromtimestamp(call.at).astimezone().isoformat(timespec="seconds"),
            call.id,
            call.aet,
            "in" if call.incoming else "out",
            call.address,
            [f"{count} {name}" for name, count in call.requests.items()],
            [sop_class for sop_class, offer in call.offers.items() if not offer.accepted],
            call.query.keys if call.query else [],
            [str(one) for one in (*call.problems, call.query and call.query.why_empty) if one],
        )
        for some in ([found.get(aet, [])] if aet else found.values())
        for call in some
    ]
    columns = ("at", "id", "aet", "direction", "address", "requests", "refused", "query", "problems")
    print_rows(output_format, columns, rows)


@command.command("remove")
@click.argument("aet")
@click.pass_obj
def remove(folder: Path, aet: str) -> None:
    """Forget a device. It can no longer query, retrieve or be sent to."""

    with LocalNode(folder) as local:
        devices.remove(local.private, aet)
        record(local, "configure", detail=f"device remove {aet}")
        local.wakeup.notify()
    click.echo(f"Removed {aet}.")
