import json
import sys
from dataclasses import asdict
from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode


@click.command("doctor")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.pass_obj
def command(folder: Path, as_json: bool) -> None:
    """Check ports, disk, clock, storage and each link, and say what to do. Exits 1 if a check fails."""
    from edgenode.node.doctor import examine

    findings = []
    with LocalNode(folder) as local:
        for finding in examine(local):
            findings.append(finding)
            if not as_json:
                click.echo(f"{finding.verdict:8}{finding.check}: {finding.words}")
    if as_json:
        click.echo(json.dumps([asdict(finding) for finding in findings], indent=2))
    sys.exit(any(finding.verdict == "failed" for finding in findings))
