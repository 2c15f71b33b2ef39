"""The reviewer's actions on withheld objects: view, approve, refuse, or set a mask for the device."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import msgspec
from PIL import Image as pillow

from edgenode.archive.local_node import LocalNode
from edgenode.clinical.common import Actor
from edgenode.deid.attributes import identity_check
from edgenode.deid.attributes.elements import text_at
from edgenode.deid.attributes.rules import tag_of
from edgenode.deid.pixels import writer
from edgenode.deid.pixels.writer import Box
from edgenode.deid.project import copier, ledger, projects, recheck
from edgenode.deid.project.ledger import State
from edgenode.deid.project.tables import locked, private
from edgenode.dicom import render
from edgenode.model import canonical
from edgenode.model.canonical import MAX_SAFE_INTEGER
from edgenode.model.errors import BadCall, NotFound
from edgenode.model.message import Message
from edgenode.storage.sqlite import Row

Boxes = Iterable[Sequence[int]]


@dataclass(frozen=True)
class Item:
    """A source instance that a project covers. `study` and `digest` name it in the clinical archive."""

    id: int
    study: str
    digest: str
    state: State
    reason: Message
    reviewable: bool
    proposed: list[Box] | None
    modality: str = ""
    device: str = ""
    rows: int = 0
    columns: int = 0
    frames: int = 0


@dataclass(frozen=True)
class Mask:
    id: int
    device: str
    boxes: list[Box]


def queue(
    local: LocalNode, name: str, limit: int = 200, after: int = 0, state: State = State.WITHHELD
) -> list[Item]:
    """Returns the items in one state, with ids above `after`, in order. Flagged ones count as withheld."""
    ledger.catch_up(local, name)
    flagged = ledger.FLAGGED if state is State.WITHHELD else "0"
    sql = f"""SELECT * FROM project_items WHERE project = ? AND (state = ? OR {flagged}) AND id > ?
              ORDER BY id LIMIT ?"""
    return [_item(local, row) for row in private(local).rows(sql, (name, state, after, limit))]


def item(local: LocalNode, name: str, item_id: int) -> Item:
    return _item(local, _row(local, name, item_id))


def picture(
    local: LocalNode, name: str, item_id: int, frame: int = 0, boxes: Boxes = (), *, by: Actor
) -> bytes:
    """A frame of the identified source as a PNG, with `boxes` blacked out."""
    row = _row(local, name, item_id)
    with copier.opened(local, row["study"], row["digest"]) as source:
        if not (image := source.image):
            raise NotFound("Item {item_id} is not an image.", item_id=item_id)
        checked = writer.checked_boxes(boxes, image.layout.rows, image.layout.columns)
        projects.audited(local, by, "view", f"review for project {name}", row["study"])
        return render.encode(pillow.fromarray(writer.picture(image, frame, checked)), "image/png")


def document(local: LocalNode, name: str, item_id: int, *, by: Actor) -> tuple[str, bytes]:
    """The stated media type and the bytes of an encapsulated document."""
    row = _row(local, name, item_id)
    with copier.opened(local, row["study"], row["digest"]) as source:
        if identity_check.DOCUMENT not in source.tree:
            raise NotFound(
                "Item {item_id} is neither an image nor a document, so there is nothing to show.",
                item_id=item_id,
            )
        projects.audited(local, by, "view", f"review for project {name}", row["study"])
        return text_at(source.tree, tag_of("MIMETypeOfEncapsulatedDocument")), source.tree[
            identity_check.DOCUMENT
        ].data


def propose(local: LocalNode, name: str, item_id: int) -> list[Box]:
    """Boxes around the text in the pixels. Raises `Unavailable` without the ocr extra."""
    row = _row(local, name, item_id)
    return copier.propose(local, row) if row["proposed"] is None else copier.boxes_of(row["proposed"])


def approve(local: LocalNode, name: str, item_id: int, boxes: Boxes = (), *, by: Actor) -> None:
    """Releases one object, with `boxes` masked in every frame. The final check still applies."""
    _decide(local, name, item_id, _encoded(item(local, name, item_id), boxes), "approved", by)


def refuse(local: LocalNode, name: str, item_id: int, *, by: Actor) -> None:
    """Keeps one object out of the project, and withdraws its copy if it has one."""
    _decide(local, name, item_id, None, "refused", by)


def add_mask(local: LocalNode, name: str, item_id: int, boxes: Boxes, *, by: Actor) -> int:
    """Sets the mask for all images, past and future, of this item's device, kind and size. Returns its id."""
    row = _row(local, name, item_id)
    example = _item(local, row)
    encoded = _encoded(example, boxes)
    if not row["device"]:
        raise BadCall(
            "Item {item_id} is not an image that names its device. Approve such objects one by one.",
            item_id=item_id,
        )
    if encoded == "[]":
        raise BadCall("A device's mask needs at least one box. To release an image as it is, approve it.")
    label = f"{example.device} {example.modality} {example.columns}x{example.rows}"
    with locked(local, name):
        with private(local).write() as db:
            ((mask_id,),) = db.execute(
                """INSERT INTO project_masks (project, device, label, boxes) VALUES (?, ?, ?, ?)
                   ON CONFLICT DO UPDATE SET boxes = excluded.boxes RETURNING id""",
                (name, row["device"], label, encoded),
            ).fetchall()
            projects.audited(
                local, by, "review", f"set mask {mask_id} of project {name}: {encoded}", row["study"]
            )
            stale = ledger.requeue(local, name, "device", row["device"])
        ledger.prune(local, name, stale)
    local.wakeup.notify()
    return int(mask_id)


def masks(local: LocalNode, name: str) -> list[Mask]:
    projects.get(local, name)
    rows = private(local).rows("SELECT * FROM project_masks WHERE project = ? ORDER BY id", (name,))
    return [Mask(row["id"], row["label"], copier.boxes_of(row["boxes"])) for row in rows]


def remove_mask(local: LocalNode, name: str, mask_id: int, *, by: Actor) -> None:
    """Removes a device's mask, and withdraws the copies that it released."""
    if mask_id not in {mask.id for mask in masks(local, name)}:
        raise NotFound(
            "Project {name} has no mask {mask_id}. See `edgenode project mask list`.",
            name=name,
            mask_id=mask_id,
        )
    with locked(local, name):
        with private(local).write() as db:
            rows = db.execute(
                "DELETE FROM project_masks WHERE id = ? RETURNING device", (mask_id,)
            ).fetchall()
            projects.audited(local, by, "review", f"removed mask {mask_id} of project {name}")
            stale = [key for (device,) in rows for key in ledger.requeue(local, name, "device", device)]
        ledger.prune(local, name, stale)
    local.wakeup.notify()


def _decide(local: LocalNode, name: str, item_id: int, boxes: str | None, verdict: str, by: Actor) -> None:
    row = _row(local, name, item_id)
    with locked(local, name):
        with private(local).write() as db:
            db.execute("REPLACE INTO project_reviews VALUES (?, ?, ?)", (name, row["digest"], boxes))
            projects.audited(local, by, "review", f"{verdict} item {item_id} of project {name}", row["study"])
            stale = ledger.requeue(local, name, "digest", row["digest"])
        ledger.prune(local, name, stale)
    recheck.update_alarms(local, name)
    local.wakeup.notify()


def _encoded(example: Item, boxes: Boxes) -> str:
    if example.state in (State.QUEUED, State.ABSENT) and not example.frames:
        raise BadCall("Item {id} has not been looked at yet. Run `edgenode project update`.", id=example.id)
    if example.state is State.WITHHELD and not example.reviewable:
        raise BadCall("A review cannot release item {id}. {reason}.", id=example.id, reason=example.reason)
    return canonical.encode(writer.checked_boxes(boxes, example.rows, example.columns)).decode()


def _row(local: LocalNode, name: str, item_id: int) -> Row:
    local.archive.try_catch_up_index()
    projects.get(local, name)
    sql = "SELECT * FROM project_items WHERE project = ? AND id = ?"
    if abs(item_id) < MAX_SAFE_INTEGER and (row := private(local).one(sql, (name, item_id))):
        return row
    raise NotFound(
        "Project {name} has no item {item_id}. See `edgenode project review {name}`.",
        name=name,
        item_id=item_id,
    )


def _item(local: LocalNode, row: Row) -> Item:
    proposed = None if row["proposed"] is None else copier.boxes_of(row["proposed"])
    return Item(
        id=row["id"],
        study=row["study"],
        digest=row["digest"],
        state=State(row["state"]),
        reason=ledger.reason_of(local, row["reason"]),
        reviewable=bool(row["reviewable"]),
        proposed=proposed,
        **msgspec.json.decode(row["looks"]),
    )
