import sys

import click


@click.command("demo")
@click.option("--check", is_flag=True, help="Verify the outcome and exit.")
def command(check: bool) -> None:
    """Run a small network on this machine, and send studies through a link that keeps dying."""
    from edgenode.demo.show import run

    sys.exit(0 if run(check=check) else 1)
