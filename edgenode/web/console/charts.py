"""Scales and totals for the chart macros in `templates/charts.html`."""

import math
from collections.abc import Iterable, Sequence


def totals(series: Iterable[tuple[str, Sequence[float]]]) -> list[float]:
    return [sum(column) for column in zip(*(values for _, values in series), strict=True)]


def ticks(values: Iterable[float], least: float = 1) -> list[float]:
    """Returns up to five round values from zero for an axis.

    The last is at or above `least` and all `values`.
    """
    largest = max([least, *filter(math.isfinite, values)])
    magnitude = 10.0 ** math.floor(math.log10(largest / 3))
    step = next(magnitude * factor for factor in (1, 2, 5, 10) if magnitude * factor * 4 >= largest)
    return [step * index for index in range(math.ceil(largest / step) + 1)]


def percent(value: float, top: float) -> float:
    return round(min(100, max(0, 100 * value / top)), 2) if top else 0
