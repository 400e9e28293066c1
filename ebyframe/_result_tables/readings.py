"""The ways to read a table's printed numbers, and how far each is from the table's own figures.

A printed number stands for any value that rounds to it, so the arithmetic here is on intervals. A
*span* has shape (3, n_rows): the least value, the printed one and the greatest. A span of shape
(1, n_rows) takes the numbers as exact, and does the same arithmetic at a third of the cost.

The argument ``digits`` says how many significant digits a column is taken to show at least. With 1
every doubt about rounding is allowed, and with 0 the numbers are exact.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ebyframe._input.numbers import to_floats
from ebyframe._result_tables.headers import RATIOS
from ebyframe._result_tables.recovery import (
    BORNE_OUT,
    FittedDegrees,
    TailPairs,
    as_deviates,
    as_t_statistics,
    critical,
    fit_degrees,
)
from ebyframe._typing import Floats, Indexer

# A column that shows more significant digits than this is taken not to be rounded.
_MOST_DIGITS = 6
_NOT_ROUNDED = 99
# The format of a column is judged from at most so many of its values.
_FORMAT_SAMPLE = 5000
# The relative error of single precision, in which some tools work and some users read.
_SINGLE_PRECISION = 2e-7
# A p-value that is computed as 1 - cdf, or printed as "< 2.2e-16", is known no better than this.
_TAIL_ERROR = 2.3e-16


@dataclass(frozen=True, eq=False)
class PrintedColumn:
    """This is a column of a table, with what its format shows about its rounding.

    Attributes
    ----------
    role
        One of the roles of ``headers``.
    series
        The column as it was given.
    only_checks
        Whether it is redundant. It may then hold text, such as "<.001", which checks nothing.
    """

    role: str
    series: pd.Series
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
        """The most significant digits that any value shows, and the finest place, such as 0.01."""
        sizes = np.abs(self.values[:: len(self.values) // _FORMAT_SAMPLE + 1])
        sizes = sizes[(sizes > 1e-300) & (sizes < np.inf)]
        exponent = np.floor(np.log10(sizes) + _SINGLE_PRECISION)
        # Row k holds each value with k + 1 digits before the point.
        scaled = sizes / 10**exponent * 10.0 ** np.arange(_MOST_DIGITS)[:, None]
        is_whole = np.abs(scaled - np.rint(scaled)) <= _SINGLE_PRECISION / 2 * scaled
        if not len(sizes) or not is_whole[-1].all():
            return _NOT_ROUNDED, 0.0
        further_digits = is_whole.argmax(axis=0)
        finest_place = float(10 ** (exponent - further_digits).min())
        return int(further_digits.max()) + 1, min(finest_place, 1.0)

    def span(self, rows: Indexer, digits: int) -> Floats:
        """The span of some rows: each value, give or take half a unit in its last place."""
        values = self.values[rows]
        if not digits:
            return np.asarray(values[None])
        digits_shown, finest_place = self._format
        size = np.nan_to_num(np.abs(values), posinf=0)
        exponent = np.floor(np.log10(size) + _SINGLE_PRECISION)
        last_significant = 10 ** (exponent + 1 - max(digits_shown, digits))
        # Round numbers in a short table may just be round.
        rows_to_show_format = 20 if finest_place > 0.05 else 4
        if digits > 1 and len(self.values) < rows_to_show_format:
            finest_place = 0.0
        # Whichever of fixed decimals and significant digits was used, it is the coarser here.
        unit = np.maximum(last_significant, finest_place)
        if digits_shown == 1:
            # Nobody rounds a 1.4 to one digit.
            unit = np.minimum(unit, 0.1)
        error = unit / 2 + _SINGLE_PRECISION * size
        return np.array([values - error, values, values + error])

    def deviates(self, rows: Indexer, digits: int) -> Floats:
        """The span of the normal deviates that have these two-sided p-values."""
        span = self.span(rows, digits)
        if self.role == "log10p":
            return np.asarray(-special.ndtri_exp(-magnitude(span) * np.log(10) - np.log(2)))
        if digits:
            # Tools print about 1e-300 or 2e-16 in place of any smaller p-value.
            is_floor = (span[1] < 1e-299) | (np.abs(span[1] / _TAIL_ERROR - 0.9) < 0.1)
            span[0, is_floor] = 0
            if not self._has_accurate_tails:
                span += np.array([[-_TAIL_ERROR], [0], [_TAIL_ERROR]])
            span[2] = np.maximum(span[2], np.where(span[1] == 0, _TAIL_ERROR, 1e-300))
        return np.asarray(-special.ndtri(np.clip(span[::-1], 0, 1) / 2))

    @cached_property
    def _has_accurate_tails(self) -> bool:
        """Whether some p-value is too small to have been computed as 1 - cdf."""
        return bool(((self.values > 0) & (self.values < _TAIL_ERROR / 4)).any())


def middle(span: Floats) -> Floats:
    """The values that follow from the numbers as they were printed."""
    return np.asarray(span[len(span) // 2])


def magnitude(span: Floats) -> Floats:
    """The span of the absolute values."""
    if len(span) == 1:
        return np.abs(span)
    least = np.maximum(np.maximum(span[0], -span[2]), 0)
    return np.array([least, np.abs(span[1]), np.maximum(-span[0], span[2])])


def logarithm(span: Floats) -> Floats:
    """The span of the logarithms; NaN where the printed value is not positive."""
    return np.where(middle(span) > 0, np.log(np.maximum(span, 0)), np.nan)


def quotient(top: Floats, bottom: Floats) -> Floats:
    """The quotient of two spans that are not negative."""
    return top / bottom[::-1]


def gap(first: Floats, second: Floats) -> Floats:
    """How far the first span lies above the second: 0 where they meet, NaN where one is unknown."""
    if len(first) == len(second) == 1:
        return np.asarray(first[0] - second[0])
    return np.asarray(np.maximum(first[0] - second[-1], 0) - np.maximum(second[0] - first[-1], 0))


@dataclass(frozen=True)
class TableFigures:
    """These are the columns of a table that play a part in reading it.

    Attributes
    ----------
    estimates, errors
        The candidates for the estimate, and for its standard error.
    limits
        The lower and the upper confidence limit, or nothing.
    statistic, pvalue, null
        The test statistic, its p-value, and the value that was tested.
    df
        The degrees of freedom, if a column or the user states them.
    law
        "t" or "z" if a header says which test was made, and otherwise empty.
    """

    estimates: tuple[PrintedColumn, ...]
    errors: tuple[PrintedColumn, ...]
    limits: tuple[PrintedColumn, ...]
    statistic: PrintedColumn | None
    pvalue: PrintedColumn | None
    df: PrintedColumn | float | None
    null: PrintedColumn | None
    law: str


class _Spans(NamedTuple):
    """These are the figures of some rows, on the estimate's scale; None where the table has none.

    ``distance`` is that of the estimate from the null value, and ``statistic`` is absolute.
    ``midpoint`` and ``half_width`` are those of the limits.
    """

    estimate: Floats
    distance: Floats
    stderr: Floats | None
    statistic: Floats | None
    deviate: Floats | None
    midpoint: Floats | None
    half_width: Floats | None


class ReadRows(NamedTuple):
    """This is what a reading makes of some rows.

    ``estimate`` and ``stderr`` are spans. ``gaps`` has an array for each redundant figure, under
    "limits", "statistic" or "pvalue": by how many standard errors the reading claims more than that
    figure does, beyond what rounding explains.
    """

    estimate: Floats
    stderr: Floats
    degrees: FittedDegrees
    gaps: dict[str, Floats]


@dataclass(frozen=True)
class Reading:
    """This is one way to read a table: which columns are used, and on which scale each is.

    Attributes
    ----------
    figures
        All the columns that play a part.
    estimate, error
        The columns that are taken for the estimate and, if there is one, its standard error.
    is_ratio, has_ratio_limits
        Whether the estimate, and the limits, are ratios whose logarithms must be taken.
    has_ratio_error
        Whether the standard error is the ratio's own, and not that of its logarithm.
    is_squared
        Whether the statistic is a square, such as a chi-square or an F.
    level
        The confidence level of the limits.
    """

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
        """The figure that gives the standard error. Those that come after it here are redundant."""
        if self.error:
            return "stderr"
        if self.figures.limits:
            return "limits"
        return "statistic" if self.figures.statistic else "pvalue"

    @property
    def allows_t(self) -> bool:
        """Whether t tests are usual behind such headers."""
        if self.figures.law:
            return self.figures.law == "t"
        if self.estimate.role == "log2":
            return not self.error
        has_plain_statistic = self.figures.statistic is not None and not self.is_squared
        return self.estimate.role == "estimate" or has_plain_statistic

    @property
    def expects_t(self) -> bool:
        """Whether t tests are likely. Ratios come from Wald tests, unless a header says t."""
        return self.allows_t and (self.figures.law == "t" or not self.is_ratio)

    def columns(self, figure: str) -> str:
        """The headers of a figure, for a message."""
        figures = self.figures
        if figure == "limits":
            return " and ".join(map(str, figures.limits))
        columns = {"stderr": self.error, "statistic": figures.statistic, "pvalue": figures.pvalue}
        return str(columns[figure])

    def __str__(self) -> str:
        error = self.columns(self.source)
        if self.source == "limits":
            error += f" as {100 * self.level:g}% limits"
        elif self.error and self.is_ratio:
            error += " as that of the " + ("ratio" if self.has_ratio_error else "logarithm")
        estimate = f"the logarithm of {self.estimate}" if self.is_ratio else self.estimate
        return f"{estimate}, with the standard error from {error}"

    def apply(self, rows: Indexer, digits: int, df: Floats | float | None = None) -> ReadRows:
        """Read some rows. Degrees of freedom that are neither stated nor given are fitted."""
        spans = self._spans(rows, digits)
        degrees = self._stated_degrees(rows, spans.estimate.shape[1], df)
        if degrees is None:
            degrees = self._fitted_degrees(spans)

        limits_stderr = None
        if spans.half_width is not None:
            limits_stderr = spans.half_width / critical(self.level, degrees.df)
        if spans.stderr is not None:
            stderr = spans.stderr
        elif limits_stderr is not None:
            stderr = limits_stderr
        elif spans.statistic is not None:
            stderr = quotient(spans.distance, spans.statistic)
        else:
            assert spans.deviate is not None, "A table with none of the four figures is refused."
            stderr = quotient(spans.distance, as_t_statistics(spans.deviate, degrees.df))

        gaps = {}
        if spans.midpoint is not None and limits_stderr is not None:
            # Limits may be off centre or of the wrong width, and the worse of the two counts.
            off_centre = np.abs(gap(spans.estimate, spans.midpoint)) / middle(stderr)
            excess = gap(stderr, limits_stderr) / middle(stderr) * critical(self.level, degrees.df)
            gaps["limits"] = np.where(off_centre > np.abs(excess), off_centre, -excess)
        implied_statistic = quotient(spans.distance, stderr)
        if spans.statistic is not None and self.source != "statistic":
            gaps["statistic"] = gap(implied_statistic, spans.statistic)
        if spans.deviate is not None and self.source != "pvalue":
            statistic = implied_statistic if spans.statistic is None else spans.statistic
            gaps["pvalue"] = gap(as_deviates(statistic, degrees.df), spans.deviate)
        return ReadRows(spans.estimate, stderr, degrees, gaps)

    def _spans(self, rows: Indexer, digits: int) -> _Spans:
        figures = self.figures
        printed = self.estimate.span(rows, digits)
        estimate = logarithm(printed) if self.is_ratio else printed
        if figures.null:
            null = figures.null.values[rows]
            null = np.nan_to_num(np.log(null) if self.is_ratio else null, neginf=0)
            distance = magnitude(estimate - null)
        else:
            distance = magnitude(estimate)

        stderr = statistic = deviate = midpoint = half_width = None
        if self.error:
            stderr = np.maximum(self.error.span(rows, digits), 0)
            if self.has_ratio_error:
                # By the delta method, se(log r) = se(r) / r.
                stderr = quotient(stderr, np.maximum(printed, 0))
        if figures.statistic:
            statistic = magnitude(figures.statistic.span(rows, digits))
            if self.is_squared:
                statistic = np.sqrt(statistic)
        if figures.pvalue:
            deviate = figures.pvalue.deviates(rows, digits)
        if figures.limits:
            ends = [column.span(rows, digits) for column in figures.limits]
            lower, upper = map(logarithm, ends) if self.has_ratio_limits else ends
            midpoint = (lower + upper) / 2
            half_width = np.maximum(upper - lower[::-1], 0) / 2
            half_width[:, ~np.isfinite(middle(half_width))] = np.nan
            if digits:
                # Many tools write 1.96 for the normal law's 1.959964.
                half_width[0] *= 1 - 2e-5
        return _Spans(estimate, distance, stderr, statistic, deviate, midpoint, half_width)

    def _stated_degrees(
        self, rows: Indexer, n_rows: int, df: Floats | float | None
    ) -> FittedDegrees | None:
        """The degrees of freedom that the table or the user states, or else ``df``, if any."""
        stated = self.figures.df
        if isinstance(stated, PrintedColumn):
            df = stated.values[rows]
        elif stated is not None:
            df = stated
        elif self.figures.law == "z":
            df = np.inf
        return None if df is None else FittedDegrees(np.broadcast_to(df, n_rows), True, BORNE_OUT)

    def _fitted_degrees(self, spans: _Spans) -> FittedDegrees:
        """The degrees of freedom that the p-values and the limits imply."""
        estimate, distance, stderr, statistic, deviate, midpoint, half_width = spans
        if statistic is None and stderr is not None:
            statistic = quotient(distance, stderr)
        evidence = []
        if deviate is not None and statistic is not None:
            evidence.append(TailPairs(statistic, deviate))
        elif deviate is not None and half_width is not None:
            evidence.append(TailPairs(quotient(distance, half_width), deviate, self.level))
        # Limits around the estimate show the critical value, whose tail the level gives.
        is_centred = midpoint is not None and not (np.abs(gap(estimate, midpoint)) > 0).any()
        if is_centred and half_width is not None and statistic is not None:
            if stderr is None:
                stderr = quotient(distance, statistic)
            critical_value = quotient(half_width, stderr)
            normal_value = np.full_like(critical_value, -special.ndtri((1 - self.level) / 2))
            evidence.append(TailPairs(critical_value, normal_value))
        return fit_degrees(evidence, distance.shape[1], prefers_normal=not self.expects_t)


def readings(
    figures: TableFigures, scale: str | None, stderr_scale: str | None, level: float
) -> Iterator[Reading]:
    """Every reading that the columns and the user allow. What the headers suggest comes first.

    Each helper below lists the values that one yes-or-no field of a reading could have.
    """
    squared_options = _is_squared_options(figures)
    for estimate in figures.estimates:
        for is_ratio, error in product(
            _is_ratio_options(estimate, scale), figures.errors or [None]
        ):
            for has_ratio_error, has_ratio_limits, is_squared in product(
                _has_ratio_error_options(error, is_ratio, stderr_scale),
                _has_ratio_limits_options(figures.limits, estimate, is_ratio),
                squared_options,
            ):
                yield Reading(
                    figures,
                    estimate,
                    is_ratio,
                    error,
                    has_ratio_error,
                    has_ratio_limits,
                    is_squared,
                    level,
                )


def _is_squared_options(figures: TableFigures) -> list[bool]:
    statistic = figures.statistic
    if statistic is None:
        return [False]
    can_be_checked = figures.errors or figures.limits or figures.pvalue
    if statistic.role == "statistic" and can_be_checked and _is_never_negative(statistic):
        return [False, True]
    return [statistic.role == "square"]


def _is_ratio_options(estimate: PrintedColumn, scale: str | None) -> list[bool]:
    if scale is not None:
        options = [scale == "ratio"]
    elif estimate.role == "estimate":
        options = [False, True]
    else:
        options = [estimate.role in RATIOS]
    return [is_ratio for is_ratio in options if not is_ratio or _is_never_negative(estimate)]


def _has_ratio_error_options(
    error: PrintedColumn | None, is_ratio: bool, stderr_scale: str | None
) -> list[bool]:
    if error is None or not is_ratio:
        return [False]
    if stderr_scale:
        return [stderr_scale == "ratio"]
    return [False] if error.role == "logse" else [False, True]


def _has_ratio_limits_options(
    limits: tuple[PrintedColumn, ...], estimate: PrintedColumn, is_ratio: bool
) -> list[bool]:
    if not all(map(_is_never_negative, limits)):
        return [False]
    # A logarithm may stand beside the limits of its ratio, and the other way round.
    if limits and (is_ratio or estimate.role != "estimate"):
        return [is_ratio, not is_ratio]
    return [is_ratio]


def _is_never_negative(column: PrintedColumn) -> bool:
    return not (column.values < 0).any()
