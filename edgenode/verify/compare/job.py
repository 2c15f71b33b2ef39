"""Executes one verification run, in a process of its own."""

import shutil
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import EdgenodeError
from edgenode.model.message import message, message_of
from edgenode.runtime import audit, devices
from edgenode.runtime.run_lock import hold_run_lock
from edgenode.settings.verify import Method, VerifySettings
from edgenode.storage.durable import make_folder
from edgenode.verify.compare import runs
from edgenode.verify.compare.comparison import Comparison
from edgenode.verify.compare.expected import compile_expected
from edgenode.verify.compare.local import LocalArchive
from edgenode.verify.compare.remote_web import WebArchive
from edgenode.verify.compare.runs import Counts, Run
from edgenode.verify.compare.sides import Side

Track = Callable[[list[str]], Iterable[str]]
ByDicom = Callable[[LocalNode, devices.Device, Method], Side]
"""Opens an archive through the DICOM network services. It is passed in, since `dimse` is a higher layer."""


def execute_run(local: LocalNode, run_id: int, by_dicom: ByDicom, track: Track) -> Run:
    """Executes a run, stores its findings and its final state, and returns it."""
    with _scratch(local, run_id) as scratch:
        runs.set_state(local, run_id, "running")
        try:
            if _compare(local, runs.get(local, run_id), scratch, by_dicom, track):
                runs.set_state(local, run_id, "done")
            else:
                runs.set_state(local, run_id, "stopped", message("Its time ran out."))
        except (EdgenodeError, OSError) as error:
            runs.set_state(local, run_id, "failed", message_of(error))
    run = runs.get(local, run_id)
    _update_alarm(local, run)
    return run


def _compare(local: LocalNode, run: Run, scratch: Path, by_dicom: ByDicom, track: Track) -> bool:
    plan, counts, began = run.plan, Counts(), time.monotonic()
    with ExitStack() as stack:
        sides = [_remote(local, stack, aet, plan.method, by_dicom) for aet in plan.archives]
        left, right = [LocalArchive(local.archive), *sides][-2:]
        expected = compile_expected(runs.expected_for(local, plan))
        comparison = Comparison((left, right), plan, expected, scratch, counts)
        for study in track(comparison.choose_studies()):
            keys = [found.key for found in local.archive.studies_with_uid(study)]
            detail = f"verification {run.id}, {left.name} against {right.name}"
            audit.record(local.private, run.actor, "retrieve", "cli", studies=keys, detail=detail)
            for found in comparison.of_study(study):
                runs.record_findings(local, run.id, counts, found)
                if plan.minutes and time.monotonic() - began > plan.minutes * 60:
                    return False
    runs.record_findings(local, run.id, counts, [])
    return True


def _remote(local: LocalNode, stack: ExitStack, aet: str, method: Method, by_dicom: ByDicom) -> Side:
    device = devices.get(local.private, aet)
    method = local.config.get(VerifySettings).method if method == "auto" else method
    if device.dicomweb and method in ("auto", "dicomweb"):
        return stack.enter_context(WebArchive(device))
    return by_dicom(local, device, method)


@contextmanager
def _scratch(local: LocalNode, run_id: int) -> Iterator[Path]:
    scratch = runs.scratch_of(local, run_id)
    make_folder(scratch)
    with hold_run_lock(scratch):
        for left_behind in scratch.parent.iterdir():
            if int(left_behind.name) < run_id and not runs.is_alive(left_behind):
                shutil.rmtree(left_behind, ignore_errors=True)
        try:
            yield scratch
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


def _update_alarm(local: LocalNode, run: Run) -> None:
    """Raises an alarm if a scheduled run differed or failed. A clean scheduled or full run clears it."""
    key = f"verify:{run.right}"
    plan = run.plan
    is_full = not (plan.query or plan.studies) and plan.study_percent == plan.image_percent == 100
    if run.actor == runs.SCHEDULE and (run.differences or run.state == "failed"):
        if run.state == "failed":
            trouble = message("The comparison with {aet} failed: {why}", aet=run.right, why=run.problem)
        else:
            trouble = message(
                "The comparison with {aet} found {count} differences.", aet=run.right, count=run.differences
            )
        local.alarms.set(
            key, message("{trouble} See `edgenode verify --show {run}`.", trouble=trouble, run=run.id)
        )
    elif run.equal and len(plan.archives) == 1 and (is_full or run.actor == runs.SCHEDULE):
        local.alarms.clear(key)
