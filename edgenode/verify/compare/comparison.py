"""Compares two archives, study by study."""

import hashlib
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

from msgspec.structs import replace

from edgenode.model.message import Message, message
from edgenode.verify.compare import instances
from edgenode.verify.compare.expected import Expected
from edgenode.verify.compare.findings import Finding
from edgenode.verify.compare.instances import Outcome
from edgenode.verify.compare.runs import Counts, Plan
from edgenode.verify.compare.sides import Listed, Side

BATCH = 32
MAX_FETCHES = 4

Fetched = Path | Message


def is_sampled(uid: str, percent: float, seed: int) -> bool:
    """Whether a UID is in the sample.

    Only it and the seed decide, so the sample is stable as an archive grows.
    """
    return int.from_bytes(hashlib.sha256(f"{seed}:{uid}".encode()).digest()[:6]) < percent / 100 * 2**48


@dataclass(frozen=True)
class Comparison:
    """One run's comparison of two archives. It updates `counts` as it goes."""

    sides: tuple[Side, Side]
    plan: Plan
    expected: Expected
    scratch: Path
    counts: Counts

    def choose_studies(self) -> list[str]:
        """Returns the sampled study UIDs.

        A match on either side counts, since the queried value may be what differs.
        """
        plan, chosen = self.plan, set(self.plan.studies)
        if plan.query or not plan.studies:
            matching = self.sides[0].studies(plan.query) | self.sides[1].studies(plan.query)
            chosen = chosen & matching if plan.studies else matching
        studies = sorted(uid for uid in chosen if is_sampled(uid, plan.study_percent, plan.seed))
        self.counts.studies = len(studies)
        return studies

    def of_study(self, study: str) -> Iterator[list[Finding]]:
        """Yields a study's findings in batches.

        Every instance is looked for, and the sampled ones are fetched.
        """
        left, right = self._list(study)
        if left.keys() != right.keys():
            left, right = self._list(study)
        self.counts.instances += len(left | right)
        if not (left or right):
            yield [Finding(kind="unchecked", study=study, message=message("neither archive has this study"))]
        for side, own, other in zip(self.sides, (left, right), (right, left), strict=True):
            missing = Finding(kind="missing", archive=side.name)
            yield [_about(other[uid], missing) for uid in sorted(other.keys() - own.keys())]
        sampled = (
            u for u in left.keys() & right.keys() if is_sampled(u, self.plan.image_percent, self.plan.seed)
        )
        listed = sorted((left[uid], right[uid]) for uid in sampled)
        pairs = [(a, b) for a, b in listed if a.held and b.held]
        self.counts.not_held += len(listed) - len(pairs)
        for _, of_series in groupby(pairs, lambda pair: (pair[0].series, pair[1].series)):
            series = list(of_series)
            for start in range(0, len(series), BATCH):
                yield self._of_batch(series[start : start + BATCH])
        self.counts.studies_done += 1

    def _list(self, study: str) -> list[dict[str, Listed]]:
        return [{listed.uid: listed for listed in side.instances(study)} for side in self.sides]

    def _of_batch(self, pairs: Sequence[tuple[Listed, Listed]]) -> list[Finding]:
        findings = []
        with tempfile.TemporaryDirectory(dir=self.scratch) as folder:
            for pair, copies in zip(pairs, self._fetch(pairs, Path(folder)), strict=True):
                findings += [
                    _about(pair[0], finding)
                    for finding in self._compare_until_stable(pair, copies, Path(folder))
                ]
        return findings

    def _fetch(self, pairs: Sequence[tuple[Listed, Listed]], folder: Path) -> list[tuple[Fetched, Fetched]]:
        # An archive need not list an instance's SOP class, but C-GET and C-MOVE must negotiate it.
        left = self.sides[0].fetch(
            [a._replace(sop_class=a.sop_class or b.sop_class) for a, b in pairs], folder
        )
        right = self.sides[1].fetch(
            [b._replace(sop_class=b.sop_class or a.sop_class) for a, b in pairs], folder
        )
        return [(left[a.uid], right[b.uid]) for a, b in pairs]

    def _compare_until_stable(
        self, pair: tuple[Listed, Listed], copies: tuple[Fetched, Fetched], folder: Path
    ) -> list[Finding]:
        """Compares two copies, and fetches them again until two fetches in a row show the same differences.

        That tells a stored difference from a fault in transfer.
        """
        outcome, faulty = self._compare(copies), set[str]()
        for _ in range(MAX_FETCHES - 1):
            if not outcome.differences:
                break
            (again,) = self._fetch([pair], folder)
            before, outcome = outcome, self._compare(again)
            if outcome.differences == before.differences:
                break
            for side, old, new in zip(self.sides, copies, again, strict=True):
                # A copy that never came is no fault: some archives take only one UID in a request.
                if isinstance(old, Path) and isinstance(new, Path) and _digest(old) != _digest(new):
                    faulty.add(side.name)
            copies = again
        else:
            if outcome.differences:
                unstable = message("it came differently in each of {count} fetches", count=MAX_FETCHES)
                return [Finding(kind="unchecked", archive=", ".join(sorted(faulty)), message=unstable)]
        self.counts.compared += all(isinstance(copy, Path) for copy in copies)
        self.counts.expected += outcome.expected
        fault = message("a second fetch brought other bytes than the first")
        faults = [Finding(kind="transfer", archive=name, message=fault) for name in sorted(faulty)]
        return [*outcome.differences, *faults, *outcome.violations]

    def _compare(self, copies: tuple[Fetched, Fetched]) -> Outcome:
        left, right = copies
        if isinstance(left, Path) and isinstance(right, Path):
            return instances.compare((self.sides[0].name, self.sides[1].name), (left, right), self.expected)
        failed = zip(self.sides, copies, strict=True)
        reasons = [(side.name, reason) for side, reason in failed if isinstance(reason, Message)]
        return Outcome(
            [Finding(kind="unchecked", archive=name, message=reason) for name, reason in reasons], []
        )


def _about(listed: Listed, finding: Finding) -> Finding:
    return replace(finding, study=listed.study, series=listed.series, instance=listed.uid)


def _digest(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()
