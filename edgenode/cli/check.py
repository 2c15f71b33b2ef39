import json
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from edgenode.archive.archive import Archive
from edgenode.archive.local_node import LocalNode
from edgenode.cli._progress import tracked
from edgenode.model.errors import Corrupt


@click.command("check")
@click.option("--rebuild-index", is_flag=True, help="Rebuild the index even if it looks sound.")
@click.option("--dismiss", is_flag=True, help="End the alarms about what no other copy can bring back.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.pass_obj
def command(folder: Path, rebuild_index: bool, dismiss: bool, as_json: bool) -> None:
    """Read everything that this node stores, and repair what is damaged.

    A damaged index is rebuilt. A damaged image is set aside, and the running node fetches it again from a
    peer. Exits 1 if anything was damaged, or is still missing.
    """
    from edgenode.deid.project.projects import all_archives
    from edgenode.settings.config import Config
    from edgenode.sync.catalog import summaries
    from edgenode.verify import databases, losses, unreachable
    from edgenode.verify.compare.report import printable

    Config(folder)  # refuses a folder that is no node before anything in it is touched
    result: dict[str, Any] = {
        "v": 1,
        "documents": 0,
        "objects": 0,
        "damaged": 0,
        "missing": [],
        "unindexed": 0,
    }
    result["files"] = databases.repair_all(folder, force_index=rebuild_index)
    with LocalNode(folder) as local:
        for archive in all_archives(local):
            _check(local, archive, result)
            if dismiss:
                losses.dismiss(local, archive)
        named = {loss.get("object") for loss in result["missing"]}
        lost = unreachable.refresh(local)
        for one in unreachable.instances(local.archive):
            if one.study in lost and one.digest not in named:
                uid = local.archive.index.instances.sop_uid_of(one.digest)
                result["missing"].append(
                    {"study": one.study, "object": one.digest, "instance": uid, "at": []}
                )
        if dismiss:
            unreachable.dismiss(local)
        summaries.compare_soon(local)
    for line in [json.dumps(result, indent=2)] if as_json else map(printable, _lines(result)):
        click.echo(line)
    sys.exit(1 if result["files"] or result["damaged"] or result["missing"] or result["unindexed"] else 0)


def _check(local: LocalNode, archive: Archive, result: dict[str, Any]) -> None:
    from edgenode.verify import damage, databases, losses, scrub, unindexed

    try:
        archive.index.catch_up()
    except Corrupt:
        result["damaged"] += damage.examine_catalog(local, archive)
        archive.index.catch_up()

    result["unindexed"] += unindexed.retry(local, archive)

    def each_item() -> Iterator[int]:
        for step in scrub.steps(local, archive):
            for count in ("documents", "objects", "damaged"):
                result[count] += getattr(step, count)
            yield from range(step.documents + step.objects)

    for _ in tracked(each_item(), scrub.size(archive), "Checking"):
        pass
    databases.clear_catalog(archive.folder)
    local.alarms.clear(f"database:{archive.origin}")
    scrub.save_position(local, archive, "", time.time())
    for loss in losses.refresh(local, archive):
        kind = "document" if loss.is_document else "object"
        instance = losses.instance_of(archive, loss)
        result["missing"].append(
            {"study": loss.study, kind: loss.name, "instance": instance, "at": loss.holders}
        )


def _lines(result: dict[str, Any]) -> list[str]:
    lines = list(result["files"])
    for loss in result["missing"]:
        if "document" in loss:
            what, fate = f"Record {loss['document']}", "It is fetched again if a linked node has it."
        else:
            what = f"Instance {loss['instance']}" if loss["instance"] else f"Object {loss['object']}"
            fate = (
                f"It is fetched again from {', '.join(loss['at'])}."
                if loss["at"]
                else "No other node holds it."
            )
        lines.append(f"{what}{loss['study'] and ' of study ' + loss['study']} is damaged or missing. {fate}")
    if result["unindexed"]:
        lines.append(f"Records that cannot be indexed, and that searches miss: {result['unindexed']}.")
    lines.append(
        f"Checked {result['documents']} documents and {result['objects']} objects. "
        f"Found damaged: {result['damaged']}. Still missing: {len(result['missing'])}."
    )
    return lines
