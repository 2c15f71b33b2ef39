"""The `project` commands that deal with withheld objects."""

import re
import sys
from collections.abc import Sequence
from pathlib import Path

import click

from edgenode.archive.local_node import LocalNode
from edgenode.cli._audit import actor
from edgenode.cli._options import together
from edgenode.cli._output import format_option, print_rows
from edgenode.model.documents import uid_of
from edgenode.model.errors import BadCall

Boxes = list[Sequence[int]]
_EVERY_ITEM = -1


def _parse_boxes(_ctx: click.Context, _param: click.Parameter, texts: tuple[str, ...]) -> Boxes:
    if not all(re.fullmatch(r" *\d{1,6}( *, *\d{1,6}){3} *", text, re.ASCII) for text in texts):
        raise click.BadParameter("a box is four whole numbers of pixels, such as 0,0,640,48")
    return [[int(number) for number in text.split(",")] for text in texts]


_box_options = together(
    click.option(
        "--box", "boxes", metavar="X,Y,W,H", multiple=True, callback=_parse_boxes, help="A box to black out."
    ),
    click.option("--proposed", is_flag=True, help="Black out all the text that the node finds."),
)


def _chosen(local: LocalNode, name: str, item: int, boxes: Boxes, proposed: bool) -> Boxes:
    from edgenode.deid.project import review

    found = review.propose(local, name, item) if proposed else []
    if proposed and not found and not boxes:
        raise BadCall(
            f"No text was found in item {item}. Look at it, then give --box or leave --proposed out."
        )
    return [*boxes, *found]


def _spelt(boxes: Sequence[Sequence[int]]) -> str:
    return " ".join(",".join(map(str, box)) for box in boxes)


@click.command("review")
@click.argument("name")
@click.option(
    "--state",
    type=click.Choice(["withheld", "released", "refused"]),
    default="withheld",
    show_default=True,
    help="Which items to list.",
)
@format_option
@click.pass_obj
def review_(folder: Path, name: str, state: str, output_format: str) -> None:
    """List the withheld objects of a project, each with its item number and the reason."""
    from edgenode.deid.project import review
    from edgenode.deid.project.ledger import State

    with LocalNode(folder) as local:
        items = review.queue(local, name, _EVERY_ITEM, state=State(state))
    rows = [
        (
            i.id,
            i.modality,
            i.device,
            f"{i.columns}x{i.rows}x{i.frames}" if i.rows else "",
            str(i.reason),
            uid_of(i.study),
        )
        for i in items
    ]
    print_rows(output_format, ("item", "modality", "device", "size", "reason", "study"), rows)


@click.command()
@click.argument("name")
@click.argument("item", type=int)
@click.argument("target", metavar="FILE", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--frame", type=click.IntRange(min=1), default=1, show_default=True, help="The frame to draw.")
@_box_options
@click.pass_obj
def show(folder: Path, name: str, item: int, target: Path, frame: int, boxes: Boxes, proposed: bool) -> None:
    """Write an item's picture to FILE as PNG, or its document as it is. It may show who the patient is."""
    from edgenode.deid.project import review

    with LocalNode(folder) as local:
        if review.item(local, name, item).rows:
            boxes = _chosen(local, name, item, boxes, proposed)
            target.write_bytes(review.picture(local, name, item, frame - 1, boxes, by=actor()))
        else:
            target.write_bytes(review.document(local, name, item, by=actor())[1])
            boxes = []
    click.echo(f"Written to {target}, masked at {_spelt(boxes)}" if boxes else f"Written to {target}")


@click.command()
@click.argument("name")
@click.argument("items", metavar="ITEM...", type=int, nargs=-1, required=True)
@_box_options
@click.pass_obj
def approve(folder: Path, name: str, items: tuple[int, ...], boxes: Boxes, proposed: bool) -> None:
    """Release items that you have looked at, with any boxes blacked out in every frame."""
    from edgenode.deid.project import copier, projects, review

    with LocalNode(folder) as local:
        for item in items:
            review.approve(local, name, item, _chosen(local, name, item, boxes, proposed), by=actor())
        outcomes = [copier.make_now(local, name, item) for item in items]
        done = "waits for sign-off" if projects.get(local, name).policy.sign_off else "is released"
    for item, reason in zip(items, outcomes, strict=True):
        click.echo(
            f"Item {item} is not released. {str(reason).rstrip('.')}." if reason else f"Item {item} {done}."
        )
    if any(outcomes):
        sys.exit(1)


@click.command()
@click.argument("name")
@click.argument("items", metavar="ITEM...", type=int, nargs=-1, required=True)
@click.pass_obj
def refuse(folder: Path, name: str, items: tuple[int, ...]) -> None:
    """Keep items out of the project. One that was released is withdrawn."""
    from edgenode.deid.project import copier, review

    with LocalNode(folder) as local:
        for item in items:
            review.refuse(local, name, item, by=actor())
            copier.make_now(local, name, item)
            click.echo(f"Item {item} is refused.")


@click.group()
def mask() -> None:
    """Release all images of a device, with the same boxes blacked out."""


@mask.command("add")
@click.argument("name")
@click.argument("item", type=int)
@_box_options
@click.pass_obj
def add_mask(folder: Path, name: str, item: int, boxes: Boxes, proposed: bool) -> None:
    """Set the mask for every image, past and future, of ITEM's device, kind and size."""
    from edgenode.deid.project import copier, review

    with LocalNode(folder) as local:
        mask_id = review.add_mask(local, name, item, _chosen(local, name, item, boxes, proposed), by=actor())
        reason = copier.make_now(local, name, item)
    click.echo(f"Mask {mask_id} is set.")
    if reason:
        click.echo(f"Item {item} is not released. {str(reason).rstrip('.')}.")
        sys.exit(1)


@mask.command("list")
@click.argument("name")
@format_option
@click.pass_obj
def list_masks(folder: Path, name: str, output_format: str) -> None:
    """List the masks of a project."""
    from edgenode.deid.project import review

    with LocalNode(folder) as local:
        rows = [(one.id, one.device, _spelt(one.boxes)) for one in review.masks(local, name)]
    print_rows(output_format, ("mask", "device", "boxes"), rows)


@mask.command("remove")
@click.argument("name")
@click.argument("mask_id", metavar="MASK", type=int)
@click.pass_obj
def remove_mask(folder: Path, name: str, mask_id: int) -> None:
    """Remove a mask, and withdraw the images that it released."""
    from edgenode.deid.project import review

    with LocalNode(folder) as local:
        review.remove_mask(local, name, mask_id, by=actor())
    click.echo(f"Mask {mask_id} is removed.")


COMMANDS = [review_, show, approve, refuse, mask]
