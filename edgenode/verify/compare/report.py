"""Formats a run and its findings as text or JSON."""

from collections import Counter
from collections.abc import Iterator
from itertools import groupby
from typing import Any, get_args

import msgspec

from edgenode.archive.local_node import LocalNode
from edgenode.verify.compare import runs
from edgenode.verify.compare.findings import FAILING, Finding, Kind, describe
from edgenode.verify.compare.runs import Run

REPORT_VERSION = 1


def as_json(local: LocalNode, run: Run) -> dict[str, Any]:
    fields: dict[str, Any] = msgspec.to_builtins(run) | {"problem": str(run.problem)}
    findings = [
        {key: value for key, value in msgspec.to_builtins(finding).items() if value or _is_side(finding, key)}
        for finding in runs.findings(local, run.id, get_args(Kind))
    ]
    return {"v": REPORT_VERSION, **fields, "equal": run.equal, "findings": findings}


def _is_side(finding: Finding, key: str) -> bool:
    return finding.kind == "element" and key in ("left", "right")


def printable(line: str) -> str:
    """Escapes unprintable characters. They could control the terminal, or be the very difference."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in line)


def as_lines(local: LocalNode, run: Run) -> Iterator[str]:
    findings = runs.findings(local, run.id, (*FAILING, "transfer"))
    for study, of_study in groupby(findings, lambda finding: finding.study):
        yield f"Study {study}"
        for instance, of_instance in groupby(of_study, lambda finding: finding.instance):
            if instance:
                yield f"  Instance {instance}"
            for finding in of_instance:
                headline, *sides = describe(finding, run.left, run.right)
                yield f"    {headline}"
                yield from (f"      {side}" for side in sides)
    yield from _violations(local, run)
    yield from summary(run)


def _violations(local: LocalNode, run: Run) -> Iterator[str]:
    """Yields each violation once, with a count, since a device repeats its mistakes in every image."""
    times, example = Counter[str](), {}
    for finding in runs.findings(local, run.id, ["invalid"]):
        (text,) = describe(finding, run.left, run.right)
        times[text] += 1
        example[text] = finding.instance
    if times:
        yield "Against the standard, which is no difference:"
    for text, count in times.most_common():
        yield f"  {text}: instance {example[text]}" + (f" and {count - 1} more" if count > 1 else "")


def summary(run: Run) -> Iterator[str]:
    counts = run.counts
    yield (
        f"Run {run.id}, {run.left} against {run.right}, seed {run.plan.seed}: {counts.studies_done} of "
        f"{counts.studies} studies, {counts.instances} instances, {counts.compared} compared in full."
    )
    if counts.not_held:
        yield f"Listed here but held by another node, so only looked for: {counts.not_held}."
    if counts.expected:
        yield f"Expected differences, not shown: {counts.expected}."
    if any(count > runs.MAX_KEPT_OF_A_KIND for count in counts.found.values()):
        yield f"Only the first {runs.MAX_KEPT_OF_A_KIND} findings of each kind are shown."
    if run.differences:
        kinds = ", ".join(f"{kind} {counts.found[kind]}" for kind in FAILING if kind in counts.found)
        yield f"Differences: {run.differences} ({kinds})."
    if run.state != "done":
        yield f"The run is not complete: {run.state}. {run.problem}".strip()
    elif not run.differences:
        yield "No differences." if counts.studies else "No study was chosen, so nothing was compared."
