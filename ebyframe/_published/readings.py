"""The ways in which a table could be read, and how far each is from the table's own figures."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ebyframe._published.degrees import FittedDegrees, Witness, as_deviates, critical, fit_degrees
from ebyframe._published.headers import RATIOS
from ebyframe._published.printed import (
    PrintedColumn,
    gap,
    logarithm,
    magnitude,
    middle,
    quotient,
)
from ebyframe._typing import Floats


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
