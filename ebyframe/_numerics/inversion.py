"""From a log e-value to the hull of its sublevel set."""

import numpy as np

from ebyframe._numerics.search import LARGEST, Objective, descend, edge
from ebyframe._typing import Floats, Ints, Mask

_SCAN_POINTS = 1025
_SCAN_CELLS = 2**18
_VALLEYS = 16
# The log e-value is itself rounded; this much slack moves an endpoint outward past that.
_SLACK = 1e-12


class SublevelSets:
    """The sets ``{theta: log_evalue(theta, i) < threshold[i]}`` within ``[low, high]``."""

    def __init__(self, log_evalue: Objective, threshold: Floats, low: Floats, high: Floats) -> None:
        self.log_evalue, self.low, self.high = log_evalue, low, high
        self.threshold = threshold + _SLACK * np.maximum(threshold, 1)

    def _excess(self, theta: Floats, which: Ints) -> Floats:
        return self.log_evalue(theta, which) - self.threshold[which]

    def hull(self, guess: Floats, *, unimodal: bool) -> tuple[Floats, Floats]:
        every = np.arange(len(guess))
        start = self._clip(np.nan_to_num(guess), every)
        first, last = start.copy(), start.copy()
        # A NaN is no evidence, which can only widen the set.
        if len(lost := every[self._excess(start, every) >= 0]):
            self._scan(first, last, lost, self._any_scale(start[lost], lost))
        lower, upper = self._edges(first, last)
        if unimodal:
            return lower, upper
        self._scan(first, last, every, self._fine_grid(start, lower, upper))
        wider = self._edges(first, last)
        return np.minimum(lower, wider[0]), np.maximum(upper, wider[1])

    def _edges(self, first: Floats, last: Floats) -> tuple[Floats, Floats]:
        lower, upper = np.full(len(first), np.inf), np.full(len(first), -np.inf)
        found = np.flatnonzero(first <= last)
        # Both ends share one search, which halves the number of calls.
        ends = edge(
            self._excess,
            np.concatenate([first[found], last[found]]),
            np.concatenate([self.low[found], self.high[found]]),
            np.tile(found, 2),
        )
        lower[found], upper[found] = np.split(ends, 2)
        return lower, upper

    def _clip(self, theta: Floats, which: Ints) -> Floats:
        low, high = np.maximum(self.low[which], -LARGEST), np.minimum(self.high[which], LARGEST)
        return np.clip(theta.T, low, high).T

    def _any_scale(self, start: Floats, which: Ints) -> Floats:
        """Points at every eighth-fold distance from the start."""
        reach = 2.0 ** np.arange(-330, 331, 3)
        return self._clip(start[:, None] + np.concatenate([-reach, [0], reach]), which)

    def _fine_grid(self, start: Floats, lower: Floats, upper: Floats) -> Floats:
        """Points that are dense near the known part of the set, and across a bounded space."""
        with np.errstate(invalid="ignore", over="ignore"):
            width, span = upper - lower, self.high - self.low
            scale = np.where(np.isfinite(width) & (width > 0), width, np.maximum(np.abs(start), 1))
            near = start[:, None] + scale[:, None] * np.sinh(np.linspace(-20, 20, _SCAN_POINTS))
            grids = [near, start[:, None]]
            if np.isfinite(span).any():
                across = self.low[:, None] + span[:, None] * np.linspace(0, 1, _SCAN_POINTS)
                grids.append(np.where(np.isfinite(across), across, start[:, None]))
        return self._clip(np.hstack(grids), np.arange(len(start)))

    def _scan(self, first: Floats, last: Floats, which: Ints, grid: Floats) -> None:
        """Set first and last to the outermost members on the grid or in its deepest valleys."""
        rows = max(1, _SCAN_CELLS // grid.shape[1])
        for top in range(0, len(which), rows):
            part, points = which[top : top + rows], np.sort(grid[top : top + rows], axis=1)
            values = self.log_evalue(points.ravel(), np.repeat(part, points.shape[1]))
            values = values.reshape(points.shape)
            # A formula that overflows far out gives NaN; only a real value can locate the set.
            values = np.where(np.isnan(values), np.inf, values)
            member = values < self.threshold[part, None]
            first[part] = np.where(member, points, np.inf).min(axis=1)
            last[part] = np.where(member, points, -np.inf).max(axis=1)
            row, bottom, depth = self._valleys(points, values, member, part)
            inside = depth < self.threshold[part[row]]
            np.minimum.at(first, part[row[inside]], bottom[inside])
            np.maximum.at(last, part[row[inside]], bottom[inside])
            # An e-value is finite at the truth, so here the set lies unseen between the points.
            blind = part[(values == np.inf).all(axis=1)]
            first[blind] = self._clip(self.low[blind], blind)
            last[blind] = self._clip(self.high[blind], blind)

    def _valleys(
        self, points: Floats, values: Floats, member: Mask, which: Ints
    ) -> tuple[Ints, Floats, Floats]:
        """The floors of the dips whose grid points all lie outside the set."""
        padded = np.pad(values, ((0, 0), (1, 1)), constant_values=np.inf)
        is_dip = (values < padded[:, :-2]) & (values <= padded[:, 2:]) & ~member
        depth = np.where(is_dip, values, np.inf)
        deepest = np.argsort(depth, axis=1)[:, :_VALLEYS]
        row, rank = np.nonzero(np.take_along_axis(is_dip, deepest, axis=1))
        at = deepest[row, rank]
        best = points[row, at]
        if not len(row):
            return row, best, best
        # Points too close to tell apart share a value, so the valley ends at the next higher one.
        higher = (values[row] != values[row, at, None]) & (points[row] > best[:, None])
        right = np.where(higher.any(axis=1), higher.argmax(axis=1), points.shape[1] - 1)
        left = points[row, np.maximum(at - 1, 0)]
        return row, *descend(self.log_evalue, left, best, points[row, right], which[row])
