"""What a report shows of each metric, as a gain in its favourable direction."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ebyframe._report.report import Report, background_of
from ebyframe._typing import Floats, Ints


class Gain(NamedTuple):
    """The least and the most that a metric has moved its way, from no effect."""

    least: float
    most: float


class Metrics(NamedTuple):
    """Each one's direction, and its place among the candidates, then its control's if any."""

    directions: Mapping[Any, str]
    places: Ints

    def gains(self, lower: Floats, upper: Floats) -> dict[Any, Gain]:
        found = {}
        for (metric, way), (own, *base) in zip(self.directions.items(), self.places, strict=True):
            low, high = lower[own] - upper[base].sum(), upper[own] - lower[base].sum()
            found[metric] = Gain(low, high) if way == "up" else Gain(-high, -low)
        return found


def reported_ends(report: Report, *, fill: bool = False) -> tuple[Floats, Floats]:
    """Every candidate's ends, less no effect. Those not reported are open, or filled in."""
    lower, upper = surveyed_ends(report) if fill else _open_ends(report)
    # An empty interval would prove every claim at once, so it is read as proving none.
    real = report.lower <= report.upper
    at = report.selected[real]
    no_effect = background_of(report).no_effect[at]
    lower[at], upper[at] = report.lower[real] - no_effect, report.upper[real] - no_effect
    return lower, upper


def surveyed_ends(report: Report) -> tuple[Floats, Floats]:
    """Every candidate's ends at ``delta / K``, less no effect."""
    background = background_of(report)
    if background.survey is None:
        return _open_ends(report)
    _, lower, upper = background.survey()
    real = lower <= upper
    return (
        np.where(real, lower - background.no_effect, -np.inf),
        np.where(real, upper - background.no_effect, np.inf),
    )


def _open_ends(report: Report) -> tuple[Floats, Floats]:
    size = len(background_of(report).candidates)
    return np.full(size, -np.inf), np.full(size, np.inf)
