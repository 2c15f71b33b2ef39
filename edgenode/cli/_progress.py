"""Shows a long command's progress on standard error."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

import click

T = TypeVar("T")
_LINE_SECONDS = 5


def tracked(items: Iterable[T], total: int, label: str) -> Iterator[T]:
    """Yields the items, with a progress bar on a terminal, or an occasional line in a log."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        with Progress(*columns, console=Console(stderr=True), transient=True) as progress:
            yield from progress.track(items, total, description=label)
        return
    due = 0.0
    for done, item in enumerate(items):
        if time.monotonic() >= due:
            click.echo(f"{label}: {done} of {total}", err=True)
            due = time.monotonic() + _LINE_SECONDS
        yield item
