"""Each arm's means, adjusted by covariates, with the jackknife's error under any design."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Self

import numpy as np
import pandas as pd

from ebyframe._designs.influence import with_units_of
from ebyframe._designs.joint import flagged
from ebyframe._designs.kept_rows import KeptRows
from ebyframe._designs.least_squares import LeaveOut, centred
from ebyframe._pivots.algebra import as_pivot, fieller
from ebyframe._pivots.jackknife import Jackknife
from ebyframe._pivots.pivot import Pivot
from ebyframe._typing import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class AdjustedArms:
    """The means of some outcomes, moved to where the covariates' pooled mean lies.

    The slope is common to the arms. Arrays run by arm, then by outcome, then by cluster.
    """

    rows: KeptRows
    keys: pd.Index
    means: Floats
    moves: Floats
    share: Floats
    noise: Floats
    count: Floats
    least: Floats
    varies: Mask
    # What fitting the slope leaves of the degrees of freedom.
    df_share: float
    has_slope: bool

    @classmethod
    def of(cls, arms: Sequence[KeptRows], columns: Ints, n_outcomes: int) -> Self | None:
        """The first columns are the outcomes, and the rest covariates. None if an arm is empty."""
        arms = [replace(arm, X=arm.X[:, columns]).usable(slice(n_outcomes)) for arm in arms]
        if not all(map(len, arms)):
            return None
        rows, count = reduce(add, arms), np.array([len(arm) for arm in arms], dtype=float)
        values, share, units = flagged(rows.X, n_outcomes), rows.share, rows.units
        arm_of, size = np.repeat(np.arange(len(arms)), count.astype(int)), len(units.keys)
        inner, centres = zip(
            *(centred(values[arm_of == at], share[arm_of == at]) for at in range(len(arms))),
            strict=True,
        )
        outcomes, covariates = np.hsplit(np.vstack(inner), [n_outcomes])
        design = np.hstack([np.eye(len(arms))[arm_of], covariates])
        fit = LeaveOut.of(design, outcomes, share, units)
        cells = arm_of * size + units.codes
        weight, squares = (
            np.bincount(cells, x, len(arms) * size).reshape(-1, size) for x in (share, share**2)
        )
        whole, pooled = weight.sum(axis=1, keepdims=True), weight.sum(axis=0)
        gaps = (whole.T @ centres - centres)[:, n_outcomes:]
        combinations = np.hstack([np.eye(len(arms)), gaps])
        moves = fit.moves(combinations)
        # The pooled mean of the covariates moves too.
        slope = fit.estimate(np.eye(design.shape[1])[len(arms) :])
        for at, explained in enumerate(((covariates - gaps[arm_of]) @ slope).T):
            moves[:, at] += np.bincount(units.codes, share * explained, size) / (1 - pooled)
        sizes = np.count_nonzero(weight, axis=1)
        contrast = combinations[:1] - combinations[1:].sum(axis=0)
        moves[(sizes < 2) | fit.is_pinned(contrast)] = np.nan
        # Only the part of a covariate that lies between clusters costs degrees of freedom.
        totals = [np.bincount(units.codes, x * np.sqrt(share), size) for x in fit.basis.T]
        cost = np.nansum(
            (np.sum(np.square(totals), axis=0) - np.sum(weight**2 / whole, 0)) / pooled
        )
        spare = max(np.count_nonzero(pooled) - len(arms), 1)
        return cls(
            rows,
            units.keys,
            np.array(centres)[:, :n_outcomes] + fit.estimate(combinations),
            moves,
            weight / whole,
            np.where(weight > 0, squares / weight**2, 0.0),
            count,
            np.array([arm.X[:, :n_outcomes].min() for arm in arms]),
            np.array([part[:, :n_outcomes].any() for part in inner]),
            float(np.clip(1 - cost / spare, 0, 1)),
            bool(covariates.size),
        )

    def _jackknife(self, arm: int, estimate: Floats, moves: Floats) -> Jackknife:
        size = np.count_nonzero(self.share[arm])
        moves = moves[None] * np.sqrt((size - 1) / size)
        # What is left of a constant is rounding.
        moves[np.sum(moves**2, axis=1) <= (1e-13 * estimate) ** 2] = 0
        own = slice(arm, arm + 1)
        return Jackknife(
            estimate,
            self.count[own],
            self.keys,
            self.share[own],
            self.noise[own],
            moves.__getitem__,
            self.least[own],
            not self.has_slope,
        )

    def mean(self, arm: int, outcome: int = 0) -> Jackknife:
        return self._jackknife(arm, self.means[arm, outcome, None], self.moves[arm, outcome])

    def base(self, arm: int) -> Jackknife:
        """Of nothing but zeros it is 0, wherever the slope would move the mean."""
        mean = self.mean(arm)
        return replace(mean, estimate=mean.estimate * (self.varies[arm] or self.least[arm] != 0))

    def ratio(self, arm: int) -> Pivot:
        """Of the first outcome's mean to the second's."""
        (top, bottom), (above, below) = self.means[arm, :, None], self.moves[arm]
        ratio = top / np.where(bottom == 0, np.nan, bottom)
        linear = self._jackknife(arm, ratio, (above - ratio * below) / (bottom - below))
        first, second = (self.mean(arm, outcome).moves(slice(None))[0] for outcome in (0, 1))
        return fieller(as_pivot(linear), ratio, bottom, second @ second, first @ second)

    def finish(self, pivot: Pivot) -> Pivot:
        # A constant arm moves with the slope, and still says nothing of its own mean.
        stderr = pivot.stderr * self.varies.all()
        return with_units_of(self.rows, replace(pivot, stderr=stderr, df=pivot.df * self.df_share))
