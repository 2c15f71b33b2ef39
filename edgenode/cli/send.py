from pathlib import Path

import click

from edgenode.model.errors import BadCall, EdgenodeError


@click.command("send")
@click.argument("aet")
@click.option("--study", "study_uids", metavar="UID", multiple=True, help="Send this study. May be repeated.")
@click.option(
    "--filter",
    "filter_file",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Send the studies that this selector matches.",
)
@click.option("--all", "everything", is_flag=True, help="Send every study.")
@click.option("--no-wait", is_flag=True, help="Only queue them, for the running node to send.")
@click.pass_obj
def command(
    folder: Path,
    aet: str,
    study_uids: tuple[str, ...],
    filter_file: Path | None,
    everything: bool,
    no_wait: bool,
) -> None:
    """Send studies to a registered device, by C-STORE.

    What cannot be sent now stays queued, and the running node keeps trying. The exit code is then 1.
    """
    from edgenode.archive import audit, devices, exporting, retrieve
    from edgenode.archive.site import Site
    from edgenode.cli._progress import tracked
    from edgenode.dimse import forwarding
    from edgenode.model.scope import compile_scope, read_scope

    if sum(map(bool, (study_uids, filter_file, everything))) != 1:
        raise BadCall("Say what to send, with one of --study, --filter and --all.")
    with Site(folder) as site:
        aet = devices.get(site.private, aet).aet
        studies = exporting.study_keys(site.archive, study_uids)
        if filter_file:
            matches = compile_scope(read_scope(filter_file))
            studies = [s.key for s in map(site.archive.study, studies) if s and matches(s.facts)]
        audit.record(
            site.private, audit.local_user(), "export", "cli", studies=studies, detail=f"send to {aet}"
        )
        for study in studies:
            forwarding.enqueue(site, aet, retrieve.of_study(site.archive, study))
        total = sum(count for device, count, _ in forwarding.queue(site) if device == aet)
        trouble = ""
        try:
            for _ in () if no_wait else tracked(forwarding.deliver(site, aet, again=True), total, "Sending"):
                pass
        except EdgenodeError as error:
            trouble = str(error)
        finally:
            site.bell.ring()
        left = [(count, problem) for device, count, problem in forwarding.queue(site) if device == aet]
    if no_wait:
        click.echo(f"{total} queued for {aet}")
        return
    click.echo(f"{max(0, total - sum(count for count, _ in left))} sent to {aet}")
    for count, problem in left:
        click.echo(f"{count} still queued: {problem or trouble}")
    if left:
        raise SystemExit(1)
