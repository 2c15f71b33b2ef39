"""Carries out one run, in a process of its own."""

import shutil
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from edgenode.archive.local_node import Site
from edgenode.model.errors import EdgenodeError
from edgenode.runtime import audit, devices
from edgenode.runtime.run_lock import only_process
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
ByDicom = Callable[[Site, devices.Device, Method], Side]
"""Reaches an archive by the DICOM network services, which lie above this package."""


def carry_out(site: Site, run_id: int, by_dicom: ByDicom, track: Track) -> Run:
    with _scratch(site, run_id) as scratch:
        runs.move_to(site, run_id, "running")
        try:
            if _compare(site, runs.get(site, run_id), scratch, by_dicom, track):
                runs.move_to(site, run_id, "done")
            else:
                runs.move_to(site, run_id, "stopped", "Its time ran out.")
        except (EdgenodeError, OSError) as error:
            runs.move_to(site, run_id, "failed", str(error))
    run = runs.get(site, run_id)
    _tell(site, run)
    return run


def _compare(site: Site, run: Run, scratch: Path, by_dicom: ByDicom, track: Track) -> bool:
    plan, counts, began = run.plan, Counts(), time.monotonic()
    with ExitStack() as stack:
        sides = [_remote(site, stack, aet, plan.method, by_dicom) for aet in plan.archives]
        left, right = [LocalArchive(site.archive), *sides][-2:]
        expected = compile_expected(runs.expected_for(site, plan))
        comparison = Comparison((left, right), plan, expected, scratch, counts)
        for study in track(comparison.choose_studies()):
            keys = [found.key for found in site.archive.studies_with_uid(study)]
            detail = f"verification {run.id}, {left.name} against {right.name}"
            audit.record(site.private, run.actor, "retrieve", "cli", studies=keys, detail=detail)
            for found in comparison.of_study(study):
                runs.note(site, run.id, counts, found)
                if plan.minutes and time.monotonic() - began > plan.minutes * 60:
                    return False
    runs.note(site, run.id, counts, [])
    return True


def _remote(site: Site, stack: ExitStack, aet: str, method: Method, by_dicom: ByDicom) -> Side:
    device = devices.get(site.private, aet)
    method = site.config.get(VerifySettings).method if method == "auto" else method
    if device.dicomweb and method in ("auto", "dicomweb"):
        return stack.enter_context(WebArchive(device))
    return by_dicom(site, device, method)


@contextmanager
def _scratch(site: Site, run_id: int) -> Iterator[Path]:
    scratch = runs.scratch_of(site, run_id)
    make_folder(scratch)
    with only_process(scratch):
        for left_behind in scratch.parent.iterdir():
            if int(left_behind.name) < run_id and not runs.is_alive(left_behind):
                shutil.rmtree(left_behind, ignore_errors=True)
        try:
            yield scratch
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


def _tell(site: Site, run: Run) -> None:
    """A scheduled run's trouble is an alarm, until a later one or a full run is clean."""
    key = f"verify:{run.right}"
    plan = run.plan
    is_full = not (plan.query or plan.studies) and plan.study_percent == plan.image_percent == 100
    if run.actor == runs.SCHEDULE and (run.differences or run.state == "failed"):
        trouble = (
            f"failed: {run.problem}" if run.state == "failed" else f"found {run.differences} differences."
        )
        site.alarms.set(
            key, f"The comparison with {run.right} {trouble} See `edgenode verify --show {run.id}`."
        )
    elif run.equal and len(plan.archives) == 1 and (is_full or run.actor == runs.SCHEDULE):
        site.alarms.clear(key)
