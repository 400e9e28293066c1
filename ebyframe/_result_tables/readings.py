"""The ways to read a table's printed numbers, and how far each is from the table's own figures."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ebyframe._input.numbers import to_floats
from ebyframe._result_tables.headers import RATIOS
from ebyframe._result_tables.recovery import (
    FittedDegrees,
    Witness,
    as_deviates,
    critical,
    fit_degrees,
)
from ebyframe._typing import Floats

# Printed numbers, with the range that their rounding leaves open.
#
# A span is an array whose rows are the least value, the printed one and the greatest. One with a
# single row takes the numbers as exact, and does the same arithmetic at a third of the cost.


_MOST_DIGITS = 6
# Single precision, in which some tools work and some users read.
_NOISE = 2e-7
# A p-value that is computed as 1 - cdf, or printed as "< 2.2e-16", is known no better than this.
_TAIL_NOISE = 2.3e-16


@dataclass(frozen=True, eq=False)
class PrintedColumn:
    role: str
    series: pd.Series
    # A column that only checks may hold text, such as "<.001", which then checks nothing.
    only_checks: bool = False

    def __str__(self) -> str:
        return repr(self.series.name)

    @cached_property
    def values(self) -> Floats:
        column = self.series
        if self.only_checks and not pd.api.types.is_numeric_dtype(column):
            column = pd.to_numeric(column.astype(object), errors="coerce")
        return to_floats(column, f"Column {self}")

    @cached_property
    def _format(self) -> tuple[int, float]:
        """The most significant digits that a value shows, and the finest place."""
        sizes = np.abs(self.values[:: len(self.values) // 5000 + 1])
        sizes = sizes[(sizes > 1e-300) & (sizes < np.inf)]
        lead = np.floor(np.log10(sizes) + _NOISE)
        scaled = sizes / 10**lead * 10.0 ** np.arange(_MOST_DIGITS)[:, None]
        is_whole = np.abs(scaled - np.rint(scaled)) <= _NOISE / 2 * scaled
        if not len(sizes) or not is_whole[-1].all():
            return 99, 0.0
        places = is_whole.argmax(axis=0)
        return int(places.max()) + 1, min(float(10 ** (lead - places).min()), 1.0)

    def span(self, rows: Any, digits: int) -> Floats:
        """Some rows, taken to show at least so many digits; with 0, they are taken as exact."""
        values = self.values[rows]
        if not digits:
            return np.asarray(values[None])
        shown, place = self._format
        size = np.nan_to_num(np.abs(values), posinf=0)
        # Whichever of fixed decimals and significant digits was used, it is the coarser here.
        unit = 10 ** (np.floor(np.log10(size) + _NOISE) + 1 - max(shown, digits))
        # Round numbers in a short table may just be round.
        if digits > 1 and len(self.values) < (20 if place > 0.05 else 4):
            place = 0.0
        # Nobody rounds a 1.4 to one digit.
        half = np.minimum(np.maximum(unit, place), 0.1 if shown == 1 else np.inf) / 2
        half += _NOISE * size
        return np.array([values - half, values, values + half])

    def deviates(self, rows: Any, digits: int) -> Floats:
        """The span of the normal deviates that have these two-sided p-values."""
        span = self.span(rows, digits)
        if self.role == "log10p":
            return np.asarray(-special.ndtri_exp(-magnitude(span) * np.log(10) - np.log(2)))
        if digits:
            is_floor = (span[1] < 1e-299) | (np.abs(span[1] / _TAIL_NOISE - 0.9) < 0.1)
            span[0, is_floor] = 0
            if not self._reaches_far:
                span += np.array([[-_TAIL_NOISE], [0], [_TAIL_NOISE]])
            span[2] = np.maximum(span[2], np.where(span[1] == 0, _TAIL_NOISE, 1e-300))
        return np.asarray(-special.ndtri(np.clip(span[::-1], 0, 1) / 2))

    @cached_property
    def _reaches_far(self) -> bool:
        return bool(((self.values > 0) & (self.values < _TAIL_NOISE / 4)).any())


def middle(span: Floats) -> Floats:
    return np.asarray(span[len(span) // 2])


def magnitude(span: Floats) -> Floats:
    if len(span) == 1:
        return np.abs(span)
    least = np.maximum(np.maximum(span[0], -span[2]), 0)
    return np.array([least, np.abs(span[1]), np.maximum(-span[0], span[2])])


def logarithm(span: Floats) -> Floats:
    return np.where(middle(span) > 0, np.log(np.maximum(span, 0)), np.nan)


def quotient(top: Floats, bottom: Floats) -> Floats:
    """Of two spans that are not negative."""
    return top / bottom[::-1]


def gap(first: Floats, second: Floats) -> Floats:
    """How far the first span lies above the second: 0 where they meet, NaN where one is unknown."""
    if len(first) == len(second) == 1:
        return np.asarray(first[0] - second[0])
    return np.asarray(np.maximum(first[0] - second[-1], 0) - np.maximum(second[0] - first[-1], 0))


@dataclass(frozen=True)
class TableFigures:
    """The columns of a table that play a part."""

    estimates: tuple[PrintedColumn, ...]
    errors: tuple[PrintedColumn, ...]
    limits: tuple[PrintedColumn, ...]
    statistic: PrintedColumn | None
    pvalue: PrintedColumn | None
    df: PrintedColumn | float | None
    null: PrintedColumn | None
    # "t" or "z" where a header says so.
    law: str


class ReadRows(NamedTuple):
    """What a reading makes of some rows."""

    estimate: Floats
    stderr: Floats
    degrees: FittedDegrees
    # By how many standard errors the reading claims more than each redundant figure does.
    gaps: dict[str, Floats]


@dataclass(frozen=True)
class Reading:
    figures: TableFigures
    estimate: PrintedColumn
    is_ratio: bool
    error: PrintedColumn | None
    has_ratio_error: bool
    has_ratio_limits: bool
    is_squared: bool
    level: float

    @property
    def source(self) -> str:
        """What gives the standard error. The figures after it here are the redundant ones."""
        figures = self.figures
        there = {"stderr": self.error, "limits": figures.limits, "statistic": figures.statistic}
        return next((key for key, column in there.items() if column), "pvalue")

    @property
    def allows_t(self) -> bool:
        """Whether t tests are usual behind such headers."""
        figures, role = self.figures, self.estimate.role
        if figures.law:
            return figures.law == "t"
        if role == "log2":
            return not self.error
        return role == "estimate" or bool(figures.statistic and not self.is_squared)

    @property
    def expects_t(self) -> bool:
        """Ratios come from Wald tests, unless a header or the figures show otherwise."""
        return self.allows_t and (self.figures.law == "t" or not self.is_ratio)

    def columns(self, key: str) -> str:
        figures = self.figures
        found = {"stderr": self.error, "statistic": figures.statistic, "pvalue": figures.pvalue}
        return " and ".join(map(str, figures.limits)) if key == "limits" else str(found[key])

    def __str__(self) -> str:
        error = self.columns(self.source)
        if self.source == "limits":
            error += f" as {100 * self.level:g}% limits"
        elif self.error and self.is_ratio:
            error += " as that of the " + ("ratio" if self.has_ratio_error else "logarithm")
        estimate = f"the logarithm of {self.estimate}" if self.is_ratio else self.estimate
        return f"{estimate}, with the standard error from {error}"

    def apply(self, rows: Any, digits: int, df: Floats | float | None = None) -> ReadRows:
        """Read some rows. Degrees of freedom that are neither stated nor given are fitted."""
        figures, source = self.figures, self.source
        estimate = printed = self.estimate.span(rows, digits)
        if self.is_ratio:
            estimate = logarithm(printed)
        distance = magnitude(estimate - self._null(rows) if figures.null else estimate)
        stderr = size = deviate = centre = half = None
        if self.error:
            stderr = np.maximum(self.error.span(rows, digits), 0)
            stderr = quotient(stderr, np.maximum(printed, 0)) if self.has_ratio_error else stderr
        if figures.statistic:
            size = magnitude(figures.statistic.span(rows, digits))
            size = np.sqrt(size) if self.is_squared else size
        if figures.pvalue:
            deviate = figures.pvalue.deviates(rows, digits)
        if figures.limits:
            ends = [column.span(rows, digits) for column in figures.limits]
            lower, upper = map(logarithm, ends) if self.has_ratio_limits else ends
            centre, half = (lower + upper) / 2, np.maximum(upper - lower[::-1], 0) / 2
            half[:, ~np.isfinite(middle(half))] = np.nan
            if digits:
                # Many tools write 1.96 for the normal law's 1.959964.
                half[0] *= 1 - 2e-5

        degrees = self._stated(rows, estimate.shape[1], df)
        if degrees is None:
            is_centred = centre is not None and not (np.abs(gap(estimate, centre)) > 0).any()
            degrees = self._fitted(distance, stderr, size, deviate, half, is_centred=is_centred)
        if half is not None:
            half = half / critical(self.level, degrees.df)
        if stderr is None:
            stderr = half
        if stderr is None:
            stderr = quotient(distance, _as_t(deviate, degrees.df) if size is None else size)

        gaps, own = {}, quotient(distance, stderr)
        if centre is not None and half is not None:
            shift = np.abs(gap(estimate, centre)) / middle(stderr)
            excess = gap(stderr, half) / middle(stderr) * critical(self.level, degrees.df)
            gaps["limits"] = np.where(shift > np.abs(excess), shift, -excess)
        if size is not None and source != "statistic":
            gaps["statistic"] = gap(own, size)
        if deviate is not None and source != "pvalue":
            gaps["pvalue"] = gap(as_deviates(own if size is None else size, degrees.df), deviate)
        return ReadRows(estimate, stderr, degrees, gaps)

    def _null(self, rows: Any) -> Floats:
        null = self.figures.null.values[rows] if self.figures.null else 0
        return np.asarray(np.nan_to_num(np.log(null) if self.is_ratio else null, neginf=0))

    def _stated(self, rows: Any, n_rows: int, df: Any) -> FittedDegrees | None:
        stated = self.figures.df
        if stated is not None:
            df = stated.values[rows] if isinstance(stated, PrintedColumn) else stated
        elif self.figures.law == "z":
            df = np.inf
        return None if df is None else FittedDegrees(np.broadcast_to(df, n_rows), True, 0)

    def _fitted(
        self, distance: Floats, stderr: Any, size: Any, deviate: Any, half: Any, *, is_centred: bool
    ) -> FittedDegrees:
        if size is None and stderr is not None:
            size = quotient(distance, stderr)
        witnesses = []
        if deviate is not None and size is not None:
            witnesses.append(Witness(size, deviate))
        elif deviate is not None and half is not None:
            witnesses.append(Witness(quotient(distance, half), deviate, self.level))
        if is_centred and size is not None:
            reach = quotient(half, quotient(distance, size) if stderr is None else stderr)
            normal = np.full_like(reach, -special.ndtri((1 - self.level) / 2))
            witnesses.append(Witness(reach, normal))
        return fit_degrees(witnesses, distance.shape[1], prefers_normal=not self.expects_t)


def _as_t(deviate: Any, df: Floats) -> Floats:
    if np.isinf(df).all():
        return np.asarray(deviate)
    tail = np.maximum(special.ndtr(-deviate), 1e-300)
    return np.asarray(np.where(np.isinf(df), deviate, np.abs(special.stdtrit(df, tail))))


def readings(
    figures: TableFigures, scale: str | None, stderr_scale: str | None, level: float
) -> Iterator[Reading]:
    """Every reading that the columns allow. What the headers suggest comes first."""
    statistic = figures.statistic
    squares = [bool(statistic and statistic.role == "square")]
    is_checked = figures.errors or figures.limits or figures.pvalue
    if statistic and statistic.role == "statistic" and is_checked and _could_be_ratio(statistic):
        squares.append(True)
    for estimate in figures.estimates:
        if scale is not None:
            scales = [scale == "ratio"]
        else:
            scales = [False, True] if estimate.role == "estimate" else [estimate.role in RATIOS]
        for is_ratio, error in product(scales, figures.errors or [None]):
            if is_ratio and not _could_be_ratio(estimate):
                continue
            error_scales, limit_scales = [False], [is_ratio]
            if is_ratio and error and (stderr_scale or error.role != "logse"):
                error_scales = [stderr_scale == "ratio"] if stderr_scale else [False, True]
            # A logarithm may stand beside the limits of its ratio, and the other way round.
            if figures.limits and (is_ratio or estimate.role != "estimate"):
                limit_scales.append(not is_ratio)
            if not all(map(_could_be_ratio, figures.limits)):
                limit_scales = [False]
            for options in product(error_scales, limit_scales, squares):
                yield Reading(figures, estimate, is_ratio, error, *options, level)


def _could_be_ratio(column: PrintedColumn) -> bool:
    return not (column.values < 0).any()
