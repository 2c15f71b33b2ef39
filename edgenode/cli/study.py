"""`edgenode study`: commands that act on one study."""

import click

from edgenode.cli import _study_attach, _study_cache, _study_retract, _study_urgent

_TOPICS = (_study_attach, _study_cache, _study_retract, _study_urgent)


@click.group("study", commands=[each for topic in _TOPICS for each in topic.COMMANDS])
def command() -> None:
    """Act on one study, named by its Study Instance UID."""
