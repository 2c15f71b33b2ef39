"""The table that every report returns, and the statistics that reports share."""

import statistics
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from edgenode.model.errors import BadCall

T = TypeVar("T")
K = TypeVar("K", bound=Hashable)
Row = dict[str, Any]

SPREAD = ("min", "q1", "median", "q3", "max")


@dataclass(frozen=True)
class Table:
    """A report's columns and rows."""

    columns: Sequence[str]
    rows: list[Row]
    """A row about particular patients also has `study_keys`, for links and the audit trail."""

    def cells(self) -> Iterator[list[Any]]:
        return ([_rounded(row[name]) for name in self.columns] for row in self.rows)

    def study_keys(self) -> list[str]:
        return [key for row in self.rows for key in row.get("study_keys", ())]


def _rounded(value: Any) -> Any:
    """Rounds away the floating-point noise of sums and unit conversions."""
    return float(f"{value:.8g}") if isinstance(value, float) else value


def spread(values: Sequence[float]) -> dict[str, float | None]:
    """Returns the minimum, quartiles and maximum, interpolated as by a spreadsheet's QUARTILE."""
    if not values:
        return dict.fromkeys(SPREAD)
    quartiles = statistics.quantiles(values, method="inclusive") if len(values) > 1 else [values[0]] * 3
    return dict(zip(SPREAD, (min(values), *quartiles, max(values)), strict=True))


def total(values: Iterable[float | None]) -> float | None:
    """Sums the known values. Returns None if there are none, which is not the same as zero."""
    known = [value for value in values if value is not None]
    return sum(known) if known else None


def grouped(items: Iterable[T], key: Callable[[T], K]) -> dict[K, list[T]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


def chosen(names: Sequence[str], known: Iterable[str]) -> list[str]:
    """Returns `names` without repeats. Raises `BadCall` for one that is not known."""
    choices = list(known)
    for name in names:
        if name not in choices:
            raise BadCall(
                "{name} is not one of {names}. Choose among those.",
                name=repr(name[:40]),
                names=", ".join(choices),
            )
    return list(dict.fromkeys(names))
