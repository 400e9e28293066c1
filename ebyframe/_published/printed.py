"""Printed numbers, with the range that their rounding leaves open.

A span is an array whose rows are the least value, the printed one and the greatest. One with a
single row takes the numbers as exact, and goes through the same arithmetic at a third of the cost.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ebyframe._arguments.numbers import to_floats
from ebyframe._typing import Floats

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
