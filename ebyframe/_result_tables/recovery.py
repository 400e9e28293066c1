"""Standard errors and degrees of freedom, recovered from intervals, statistics and p-values."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ebyframe._input.messages import refuse
from ebyframe._input.numbers import check_fraction
from ebyframe._numerics.search import crossing
from ebyframe._numerics.tails import student_critical, student_log_tail
from ebyframe._typing import Floats, Ints


def interval_errors(
    lower: Floats, upper: Floats, df: Floats, names: pd.Index, *, level: float, log: bool
) -> tuple[Floats, Floats]:
    """The middle of each interval, and its standard error."""
    reach = critical(check_fraction("level", level), df)
    refuse(lower > upper, names, "lower is above upper", "Check their order.")
    with np.errstate(divide="ignore", invalid="ignore"):
        if log:
            refuse(
                lower < 0,
                names,
                "lower is negative",
                "If the ends are logarithms already, leave log out.",
            )
            lower, upper = np.log(lower), np.log(upper)
        width = np.where(np.isfinite(upper - lower), upper - lower, np.nan)
        return lower + width / 2, width / (2 * reach)


def check_pvalues(pvalue: Floats, names: pd.Index, what: str) -> None:
    way_out = "Pass the p-values themselves, and not their logarithms."
    refuse((pvalue < 0) | (pvalue > 1), names, f"{what} is not between 0 and 1", way_out)


def pvalue_errors(estimate: Floats, pvalue: Floats, df: Floats, names: pd.Index) -> Floats:
    refuse(df <= 0, names, "df is not positive", "Leave df out for normal estimates.")
    check_pvalues(pvalue, names, "The p-value")
    # A printed 0 lies below whatever else was printed.
    pvalue = np.where(pvalue == 0, np.min(pvalue[pvalue > 0], initial=1), pvalue)
    known, stderr = (pvalue < 1) & (estimate != 0) & ~np.isnan(df), np.full(len(names), np.nan)
    with np.errstate(all="ignore"):
        stderr[known] = np.abs(estimate[known]) / student_critical(
            np.maximum(pvalue[known], 1e-300) / 2, df[known]
        )
    return stderr


# Degrees of freedom from pairs of a statistic and its p-value.
#
# The work is in 1 / df, the heaviness of the tails, which is 0 for the normal law.


_HEAVIEST, _LIGHTEST = 2.0, 1e-6
# A difference in heaviness that no interval shows.
_NEGLIGIBLE = 1e-4
_MOST_TELLING = 200


def critical(level: float, df: Floats) -> Floats:
    distinct = df[:1] if (df == df[:1]).all() else df
    tail = (1 - level) / 2
    found = np.where(np.isinf(distinct), special.ndtri(tail), special.stdtrit(distinct, tail))
    return np.broadcast_to(-found, len(df))


def as_deviates(size: Floats, df: Floats) -> Floats:
    """The normal deviates with the tails of a span of t statistics."""
    if np.isinf(df).all():
        return size
    return np.array([-special.ndtri_exp(student_log_tail(row, df)) for row in size])


class FittedDegrees(NamedTuple):
    df: Floats
    is_shared: bool
    # 0 if the table bears them out, 1 if they could be whole numbers, and 2 otherwise.
    strain: int
    # The fewest that the table allows, if they would give clearly wider intervals.
    fewest: float | None = None


@dataclass(frozen=True)
class Witness:
    """Spans of t statistics, and of the normal deviates that have the same tails."""

    size: Floats
    deviate: Floats
    # With a level, the sizes are in half-widths of an interval, and not in standard errors.
    level: float | None = None

    def _heaviness(self, size: Floats, deviate: Floats) -> Floats:
        """The heaviness at which each pair agrees, or the nearest that there is."""
        target, every = special.log_ndtr(-deviate), np.arange(len(size))
        sign = np.where(size < 1, -1, 1) if self.level else np.ones(len(size))

        def excess(heaviness: Floats, at: Ints) -> Floats:
            t = size[at] * critical(self.level, 1 / heaviness) if self.level else size[at]
            return np.asarray(sign[at] * (student_log_tail(t, 1 / heaviness) - target[at]))

        light, heavy = (excess(np.full(len(size), end), every) for end in (_LIGHTEST, _HEAVIEST))
        found = np.where(light < 0, _HEAVIEST, 0.0)
        at = np.flatnonzero((light < 0) & (heavy > 0))
        ends = np.full(len(at), _LIGHTEST), np.full(len(at), _HEAVIEST)
        slope = (excess(ends[0] + 0.01, at) - light[at]) / 0.01
        first = np.clip(-light[at] / slope, 2 * _LIGHTEST, 1)
        found[at] = crossing(excess, *ends, first, slope, at, 1e-11)
        return found

    def ranges(self) -> Floats:
        """The span of each row's heaviness; NaN where no law fits it, or any does."""
        found = self._heaviness(self.size.ravel(), self.deviate[::-1].ravel()).reshape(3, -1)
        found = np.array([found.min(axis=0), found[1], found.max(axis=0)])
        is_mute = (found[0] >= _HEAVIEST) | ~np.isfinite(self.size[1] + self.deviate[1])
        if self.level:
            is_mute |= (self.size[0] <= 1) & (self.size[2] >= 1)
        return np.where(is_mute, np.nan, found)


def fit_degrees(witnesses: list[Witness], n_rows: int, *, prefers_normal: bool) -> FittedDegrees:
    """The degrees of freedom that all the rows share, or else each row's own."""
    normal = FittedDegrees(np.full(n_rows, np.inf), True, 0)
    if not witnesses:
        return normal
    ranges, *others = (witness.ranges() for witness in witnesses)
    widths = ranges[2] - ranges[0]
    for other in others:
        least, most = np.fmax(ranges[0], other[0]), np.fmin(ranges[2], other[2])
        # A witness that contradicts the first is left for the checks to name.
        if not (least > most + _NEGLIGIBLE).any():
            point = np.where(np.isnan(ranges[1]), other[1], ranges[1])
            ranges = np.array([least, np.clip(point, least, most), most])
            widths = np.append(widths, other[2] - other[0])
    known = np.flatnonzero(~np.isnan(ranges[1]))
    if not len(known):
        return normal
    least, point, most = ranges[:, known]
    low, high = least.max(), most.min()
    if prefers_normal and low <= _NEGLIGIBLE:
        return normal._replace(fewest=_fewest(0, high))
    if low > high + _NEGLIGIBLE:
        strain, whole = _strain(least, most), 1 / np.rint(1 / point)
        point = np.where((least <= whole) & (whole <= most) & (strain < 2), whole, point)
        # A row that is too coarse to tell gets the heaviest tails that any other needs.
        own = np.full(n_rows, heaviest := point[least.argmax()])
        own[known] = np.where(most - least < most / 20, point, np.clip(heaviest, least, most))
        return FittedDegrees(1 / own, False, strain)
    # Rounding blurs the answer least in the far tail.
    order = np.argsort(-witnesses[0].size[1, known])
    telling = point[order[: min(_MOST_TELLING, -(-len(known) // 2))]]
    shared = np.quantile(telling, 0.5, method="higher")
    shared = np.clip(shared, min(low, high), max(low, high))
    # One range fixes the answer, and each other could hold it by luck.
    luck = np.prod(np.fmin(np.sort(widths)[1:] / low, 1))
    strain = 0 if low <= _NEGLIGIBLE or luck < 0.02 else _strain(np.array([low]), np.array([high]))
    return FittedDegrees(1 / np.full(n_rows, shared), True, strain, _fewest(shared, high))


def _strain(least: Floats, most: Floats) -> int:
    fewest, greatest = 1 / most, 1 / least
    if not (np.ceil(fewest) <= greatest).all():
        return 2
    # The chance that ranges so narrow would all hold a whole number by luck.
    return int(np.prod(np.minimum(greatest - fewest, 1)) > 0.002)


def _fewest(taken: float, heaviest: float) -> float | None:
    widths = critical(0.999, 1 / np.array([taken, heaviest]))
    return float(1 / heaviest) if widths[1] > 1.1 * widths[0] else None
