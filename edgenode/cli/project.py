import sys
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import actor
from edgenode.cli._options import filter_option, together
from edgenode.cli._output import format_option, print_rows
from edgenode.cli._progress import tracked
from edgenode.cli._project_review import COMMANDS as REVIEW_COMMANDS
from edgenode.cli._project_subjects import COMMANDS as SUBJECT_COMMANDS
from edgenode.model import canonical
from edgenode.model.canonical import Json
from edgenode.model.text import read_text

if TYPE_CHECKING:
    from edgenode.deid.profile import Profile

_file = click.Path(dir_okay=False, path_type=Path)
_filter_option = filter_option("Cover only the studies that match the selector in FILE.")
_profile_option = click.option(
    "--profile", metavar="P", help="default, basic, descriptive, or the path of a profile's .toml file."
)
_policy_options = together(
    click.option(
        "--auto-mask/--no-auto-mask",
        default=None,
        help="Mask and release ultrasound, and radiographs that declare text, with no person looking.",
    ),
    click.option(
        "--at-once/--delay-recent",
        default=None,
        help="Release recent scans at once, although that reveals their true dates. Default: delay them.",
    ),
    click.option("--sign-off/--no-sign-off", default=None, help="Hold copies until `project sign-off`."),
    click.option("--enrolled-only/--everyone", default=None, help="Cover only patients in `project enrol`."),
    click.option(
        "--marker", "markers", metavar="TEXT", multiple=True, help="More text that may stay in images."
    ),
)


@click.group("project", commands=[*REVIEW_COMMANDS, *SUBJECT_COMMANDS])
def command() -> None:
    """Make de-identified copies of studies for research."""


def _given(options: dict[str, Any]) -> dict[str, Any]:
    """Returns the fields of the policy that the command line sets."""
    options["markers"] = frozenset(options["markers"]) or None
    return {name: value for name, value in options.items() if value is not None}


def _caution(local: LocalNode, name: str) -> None:
    from edgenode.deid.project import projects

    for caution in projects.cautions(projects.get(local, name)):
        click.echo(f"Warning: {caution}", err=True)


def _profile(name: str | None, exclude_heads: bool = False) -> "Profile":
    from msgspec.structs import replace

    from edgenode.deid import profile as profiles

    name = name or profiles.DEFAULT
    is_file = name not in profiles.shipped() and (name.endswith(".toml") or Path(name).is_file())
    profile = profiles.read(Path(name)) if is_file else profiles.load(name)
    return replace(profile, exclude_heads=True) if exclude_heads else profile


@command.command()
@click.argument("name")
@_filter_option
@_profile_option
@click.option("--exclude-heads", is_flag=True, help="Withhold scans from which a face could be rebuilt.")
@click.option("--key-file", type=_file, help="The key of this project at another site; see `project key`.")
@_policy_options
@click.pass_obj
def create(
    folder: Path,
    /,
    name: str,
    selector: Json | None,
    profile: str | None,
    exclude_heads: bool,
    key_file: Path | None,
    **policy: Any,
) -> None:
    """Start a project, of every study past and future unless a filter narrows it."""
    from edgenode.deid.project import projects
    from edgenode.deid.project.policy import Policy

    key = projects.parse_key(read_text(key_file)) if key_file else None
    chosen = _profile(profile, exclude_heads)
    with LocalNode(folder) as local:
        projects.create(local, name, selector, chosen, key, policy=Policy(**_given(policy)), by=actor())
        _caution(local, name)
    click.echo(f"Project {name} is created, with profile {chosen.name}.")
    click.echo(f"See what it does: edgenode project preview {name}", err=True)
    click.echo(f"Invite a recipient: edgenode invite NODE --project {name}", err=True)


@command.command("set")
@click.argument("name")
@_filter_option
@click.option("--no-filter", is_flag=True, help="Cover every study.")
@_profile_option
@click.option("--close/--open", "closed", default=None, help="Withdraw every copy and stop, or start again.")
@_policy_options
@click.option("--no-markers", is_flag=True, help="Forget the markers that were added.")
@click.pass_obj
def set_(
    folder: Path,
    /,
    name: str,
    selector: Json | None,
    no_filter: bool,
    profile: str | None,
    closed: bool | None,
    no_markers: bool,
    **options: Any,
) -> None:
    """Change a project. Copies that no longer fit it are withdrawn from its recipients."""
    from edgenode.deid.project import admin, projects

    has_filter, policy = selector is not None, _given(options)
    if (has_filter and no_filter) or not (
        has_filter or no_filter or profile or closed is not None or policy or no_markers
    ):
        raise click.UsageError(
            "Give --filter or --no-filter, --profile, --close, --open or a rule of release."
        )
    scope = {} if no_filter else selector
    with LocalNode(folder) as local:
        # A change of profile must not let head scans through as a side effect.
        chosen = _profile(profile, projects.get(local, name).profile.exclude_heads) if profile else None
        kept = frozenset() if no_markers else projects.get(local, name).policy.markers
        policy["markers"] = kept | policy.get("markers", frozenset())
        admin.change(local, name, selector=scope, profile=chosen, closed=closed, policy=policy, by=actor())
        if policy.get("at_once"):
            _caution(local, name)
    click.echo(f"Project {name} is changed.")


@command.command("list")
@format_option
@click.pass_obj
def list_(folder: Path, output_format: str) -> None:
    """List the projects of this node."""
    from edgenode.deid.project import projects

    with LocalNode(folder) as local:
        rows = [
            (
                one.name,
                "closed" if one.closed else "open",
                one.profile.name,
                "excluded" if one.profile.exclude_heads else "included",
                one.fingerprint,
                canonical.encode(one.selector).decode(),
            )
            for one in projects.listing(local)
        ]
    print_rows(output_format, ("name", "state", "profile", "heads", "fingerprint", "filter"), rows)


@command.command()
@click.argument("name", required=False)
@click.option("--json", "as_json", is_flag=True, help="Print JSON; without NAME, keyed by project.")
@click.pass_obj
def status(folder: Path, name: str | None, as_json: bool) -> None:
    """Count the instances that are released, withheld and pending."""
    from edgenode.deid.project import ledger, projects

    with LocalNode(folder) as local:
        names = [name] if name else projects.names(local)
        counts = {one: ledger.counts(local, one) for one in names}
    if as_json:
        everything = {one: asdict(count) for one, count in counts.items()}
        click.echo(canonical.encode(everything[name] if name else everything))
        return
    for one, count in counts.items():
        click.echo(
            f"{one}: {count.released} released (studies: {count.studies}, patients: {count.patients}), "
            f"{count.withheld} withheld, {count.pending} pending, {count.refused} refused"
        )
        waiting = {
            "Recent scans, which are delayed for up to 90 days": count.delayed,
            "Waiting for `edgenode project sign-off`": count.unsigned,
            "Released earlier, and failing today's checks: see `edgenode project review`": count.flagged,
        }
        for reason, number in [*count.reasons.items(), *(pair for pair in waiting.items() if pair[1])]:
            click.echo(f"{number:>8}  {reason}")
    if not counts:
        click.echo("This node has no projects. Start one with `edgenode project create`.", err=True)


@command.command()
@click.argument("name")
@click.pass_context
def update(ctx: click.Context, name: str) -> None:
    """Make the pending copies now, and check older ones again. A running node does this by itself."""
    from edgenode.deid.project import copier, recheck

    with LocalNode(ctx.obj) as local:
        copier.update(local, name)
        recheck.finish(local, name)
    ctx.invoke(status, name=name)


@command.command()
@click.argument("name")
@click.option("--study", metavar="UID", help="The sample. Default: the newest study that the project covers.")
@click.option("--all", "everything", is_flag=True, help="Show unchanged and private attributes too.")
@format_option
@click.pass_obj
def preview(folder: Path, name: str, study: str | None, everything: bool, output_format: str) -> None:
    """Show a sample's attributes before and after. The output holds the patient's identity."""
    from edgenode.deid.project.preview import preview

    with LocalNode(folder) as local:
        result = preview(local, name, study, by=actor())
    rows = [
        row
        for row in result.rows
        if everything or (row.before != row.after and not (row.attribute[0] == "(" and row.after is None))
    ]
    verdict = f"withheld. {result.withheld}" if result.withheld else "released"
    click.echo(f"The first instance of study {result.study_uid} would be {verdict}.", err=True)
    absent = "(absent)" if output_format == "table" else None
    shown = [[absent if cell is None else cell for cell in row] for row in rows]
    print_rows(output_format, ("attribute", "before", "after"), shown)
    if hidden := len(result.rows) - len(rows):
        click.echo(f"{hidden} more are unchanged, or private and removed; --all shows them.", err=True)


@command.command()
@click.argument("name")
@click.pass_obj
def key(folder: Path, name: str) -> None:
    """Print the project's secret key, for another site of the project. Never give it to a recipient."""
    from edgenode.deid.project import projects

    with LocalNode(folder) as local:
        click.echo(projects.share_key(local, name, by=actor()))


@command.command("opt-out")
@click.argument("patient_id")
@click.option("--project", default="", metavar="P", help="Only this project. Default: all, future ones too.")
@click.option("--site", "at", default="", metavar="NODE", help="Only the patient with this ID at this site.")
@click.option("--undo", is_flag=True, help="The patient has opted in again.")
@click.pass_obj
def opt_out(folder: Path, patient_id: str, project: str, at: str, undo: bool) -> None:
    """Keep a patient out of research, and withdraw the copies that were made."""
    from edgenode.deid.project import admin

    with LocalNode(folder) as local:
        result = admin.set_consent(local, patient_id, opted_out=not undo, at=at, project=project, by=actor())
    click.echo(f"Opted {'in' if undo else 'out'}. Studies of this patient here: {result.studies}.")
    if not result.studies:
        click.echo("No study here has that ID, so check it. It is noted for future studies.", err=True)
    if result.still_out:
        click.echo("A wider opt-out, or one made at another site, still holds.", err=True)
    if not result.studies or result.still_out:
        sys.exit(1)


@command.command()
@click.argument("name")
@click.argument("pseudonym")
@click.option("--reason", required=True, help="Why. It goes in the audit trail, so name no patient.")
@format_option
@click.pass_obj
def reidentify(folder: Path, name: str, pseudonym: str, reason: str, output_format: str) -> None:
    """Find the patient behind a copy's Patient ID or Study Instance UID. This is audited."""
    from edgenode.deid.project import admin

    with LocalNode(folder) as local:
        studies = admin.reidentify(local, name, pseudonym, reason, by=actor())
    keywords = ("PatientID", "PatientName", "PatientBirthDate", "StudyDate")
    rows = [(s.site, *(s.attributes.get(keyword, "") for keyword in keywords), s.uid) for s in studies]
    print_rows(output_format, ("site", *keywords, "StudyInstanceUID"), rows)


@command.command()
@click.argument("target", metavar="FOLDER", type=click.Path(file_okay=False, path_type=Path))
@click.option(
    "--project", default="", metavar="P", help="A project of this node. Default: the copies received."
)
@click.option("--number", type=int, help="Write this earlier export again.")
@click.pass_obj
def export(folder: Path, target: Path, project: str, number: int | None) -> None:
    """Freeze a numbered export, and write its copies to FOLDER with manifest.csv and datasheet.txt.

    Exporting to the same folder again also deletes the files of copies that are not in this export.
    """
    from edgenode.deid.project import copier, export, frozen, recheck

    with LocalNode(folder) as local:
        pending = 0
        if project:
            copier.update(local, project)
            recheck.finish(local, project)
        if number is None:
            number, _, _, pending = frozen.freeze(local, project, by=actor())
        selection, sheet, gone = frozen.contents(local, project, number, by=actor())
        withdrawn = export.prepare(target, selection)
        for entry in tracked(selection.entries, len(selection.entries), "Exporting"):
            export.write(target / entry.path, export.file_pieces(selection, entry))
        export.write(target / export.MANIFEST, export.manifest(selection))
        export.write(target / frozen.DATA_SHEET, [sheet.encode()])
    click.echo(f"{len(selection.entries)} written to {target}, and listed in {export.MANIFEST}")
    if withdrawn:
        click.echo(f"{withdrawn} withdrawn since the last export, and deleted")
    if pending:
        click.echo(f"{pending} more have not arrived yet")
        click.echo(f"Warning: export {number} is not complete, since copies are pending.", err=True)
    if gone:
        click.echo(f"Warning: {gone} copies of export {number} have since been withdrawn.", err=True)
    click.echo(f"This is export {number}. {frozen.DATA_SHEET} describes it.")


@command.command()
@click.option(
    "--project", default="", metavar="P", help="A project of this node. Default: the copies received."
)
@format_option
@click.pass_obj
def exports(folder: Path, project: str, output_format: str) -> None:
    """List the numbered exports."""
    from edgenode.deid.project import frozen, projects

    with LocalNode(folder) as local:
        rows = frozen.listing(local, project and projects.get(local, project).name)
    print_rows(output_format, frozen.Frozen._fields, rows)
