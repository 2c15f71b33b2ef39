import sys
from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import record
from edgenode.cli._options import filter_option
from edgenode.cli._progress import tracked
from edgenode.model.canonical import Json
from edgenode.model.errors import BadCall, EdgenodeError
from edgenode.model.scope import compile_scope


@click.command("send")
@click.argument("aet")
@click.option("--study", "study_uids", metavar="UID", multiple=True, help="Send this study. May be repeated.")
@filter_option("Send the studies that match the selector in FILE.")
@click.option("--all", "everything", is_flag=True, help="Send every study.")
@click.option("--no-wait", is_flag=True, help="Only queue them, for the running node to send.")
@click.pass_obj
def command(
    folder: Path,
    aet: str,
    study_uids: tuple[str, ...],
    selector: Json | None,
    everything: bool,
    no_wait: bool,
) -> None:
    """Send studies to a registered device, by C-STORE.

    What cannot be sent now stays queued, and the running node keeps trying. The exit code is then 1.
    """
    from edgenode.archive import retrieve
    from edgenode.dimse import forwarding
    from edgenode.files import exporter
    from edgenode.runtime import devices

    if [bool(study_uids), selector is not None, everything].count(True) != 1:
        raise BadCall("Say what to send, with one of --study, --filter and --all.")
    with LocalNode(folder) as local:
        aet = devices.get(local.private, aet).aet
        studies = exporter.study_keys(local.archive, study_uids)
        if selector is not None:
            matches = compile_scope(selector)
            studies = [s.key for s in map(local.archive.study, studies) if s and matches(s.facts)]
        record(local, "export", studies=studies, detail=f"send to {aet}")
        for study in studies:
            forwarding.enqueue(local, aet, retrieve.of_study(local.archive, study))
        total = sum(count for device, count, _ in forwarding.queue(local) if device == aet)
        if no_wait:
            local.wakeup.notify()
            click.echo(f"{total} queued for {aet}")
            return
        trouble = ""
        try:
            for _ in tracked(forwarding.deliver(local, aet, again=True), total, "Sending"):
                pass
        except EdgenodeError as error:
            trouble = str(error)
        finally:
            local.wakeup.notify()
        left = [(count, problem) for device, count, problem in forwarding.queue(local) if device == aet]
    click.echo(f"{max(0, total - sum(count for count, _ in left))} sent to {aet}")
    for count, problem in left:
        click.echo(f"{count} still queued: {problem or trouble}")
    if left:
        sys.exit(1)
