"""Copies that have passed every check and wait for a person: their contact sheets, and their release."""

from itertools import groupby
from typing import NamedTuple

import msgspec
from PIL import Image as pillow
from PIL import ImageDraw

from edgenode.archive.local_node import LocalNode
from edgenode.clinical.common import Actor
from edgenode.deid.pixels import writer
from edgenode.deid.project import copier, ledger, projects
from edgenode.deid.project.ledger import State
from edgenode.deid.project.tables import locked, private
from edgenode.dicom import render
from edgenode.model.canonical import MAX_SAFE_INTEGER
from edgenode.model.documents import uid_of
from edgenode.model.errors import BadCall, NotFound
from edgenode.storage.sqlite import Row

SHEET_IMAGES = 8
_TILE, _COLUMNS = 512, 4


class Waiting(NamedTuple):
    """One study's copies that wait for sign-off."""

    uid: str
    """The copies' Study Instance UID."""
    pseudonym: str
    modalities: list[str]
    items: list[int]
    masked: int
    sample: list[int]
    """The items for its contact sheet: masked ones first, then an even spread."""


def waiting(local: LocalNode, name: str) -> list[Waiting]:
    ledger.catch_up(local, name)
    sql = "SELECT * FROM project_items WHERE project = ? AND state = ? ORDER BY copy_study, id"
    rows = private(local).rows(sql, (name, State.UNSIGNED))
    studies = [_waiting(list(items)) for _, items in groupby(rows, lambda row: row["copy_study"])]
    return sorted(studies, key=lambda study: study.items[0])


def picture(local: LocalNode, name: str, item_id: int, side: int | None = None) -> pillow.Image:
    """Returns the middle frame of a waiting item as its copy will show it. No other item can be seen so."""
    sql = "SELECT * FROM project_items WHERE project = ? AND id = ? AND state = ?"
    row = abs(item_id) < MAX_SAFE_INTEGER and private(local).one(sql, (name, item_id, State.UNSIGNED))
    if not row or not (study := local.archive.study(row["study"])):
        raise NotFound("Item {item_id} does not wait for sign-off.", item_id=item_id)
    with copier.opened(local, study.key, row["digest"]) as source:
        recipe = copier.recipe_for(local, projects.get(local, name), study, row["digest"], source)
        if not recipe or not (image := source.image):
            raise NotFound("Item {item_id} is not an image.", item_id=item_id)
        boxes = [*(recipe.mask or ()), *copier.boxes_of(row["found"])]
        whole = pillow.fromarray(writer.picture(image, image.layout.frames // 2, boxes))
    return render.fit(whole, side, side)


def contact_sheet(local: LocalNode, name: str, study: Waiting) -> pillow.Image:
    """Returns a study's sample as one picture, with each item's number."""
    size = _TILE * max(1, min(len(study.sample), _COLUMNS)), _TILE * max(1, -(-len(study.sample) // _COLUMNS))
    sheet = pillow.new("RGB", size, "#444")
    for at, item_id in enumerate(study.sample):
        left, top = at % _COLUMNS * _TILE, at // _COLUMNS * _TILE
        sheet.paste(picture(local, name, item_id, _TILE - 20), (left + 10, top + 18))
        ImageDraw.Draw(sheet).text((left + 10, top + 2), f"#{item_id}", "yellow", font_size=13)
    return sheet


def sign(local: LocalNode, name: str, items: list[int], *, by: Actor) -> int:
    """Releases those of these items that wait, and returns how many."""
    if not items:
        raise BadCall("Nothing was chosen, or it no longer waits for sign-off.")
    sql = "UPDATE project_items SET state = ?, signed = 1 WHERE project = ? AND state = ? AND id = ?"
    with locked(local, name), private(local).write() as db:
        count = db.executemany(sql, [(State.QUEUED, name, State.UNSIGNED, one) for one in items]).rowcount
        projects.audited(local, by, "review", f"signed off {count} copies of project {name}")
    local.wakeup.notify()
    return count


def hold_back(local: LocalNode, name: str, items: list[int], *, by: Actor) -> None:
    """Sends waiting items to review, since a spot check has shown something that must not leave."""
    sql = """UPDATE project_items SET state = ?, reason = ?, reviewable = 1
             WHERE project = ? AND state = ? AND id = ? RETURNING digest"""
    with locked(local, name), private(local).write() as db:
        for one in items:
            for (digest,) in db.execute(
                sql, (State.WITHHELD, ledger.HELD_BACK, name, State.UNSIGNED, one)
            ).fetchall():
                db.execute("INSERT OR IGNORE INTO project_held_back VALUES (?, ?)", (name, digest))
                db.execute("DELETE FROM project_reviews WHERE project = ? AND digest = ?", (name, digest))
        projects.audited(local, by, "review", f"held back {len(items)} copies of project {name}")


def _waiting(rows: list[Row]) -> Waiting:
    looks = {row["id"]: msgspec.json.decode(row["looks"]) for row in rows}
    images = [item for item, seen in looks.items() if seen["rows"]]
    masked = [row["id"] for row in rows if row["found"] != "[]"]
    chosen = [*masked[:: len(masked) // (SHEET_IMAGES // 2) + 1], *images[:: len(images) // SHEET_IMAGES + 1]]
    return Waiting(
        uid_of(rows[0]["copy_study"]),
        rows[0]["pseudonym"],
        sorted({seen["modality"] for seen in looks.values() if ledger.MODALITY.fullmatch(seen["modality"])}),
        list(looks),
        len(masked),
        list(dict.fromkeys(chosen))[:SHEET_IMAGES],
    )
