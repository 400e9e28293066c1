"""The base of the estimands."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from ebyframe._aggregates.column_sums import Depth
from ebyframe._aggregates.kept_rows import KeptRows
from ebyframe._input.columns import read_response
from ebyframe._input.labels import as_names
from ebyframe._input.table import Table
from ebyframe._numerics.scales import Unbounded
from ebyframe._pickling.names import versioned
from ebyframe._standard_errors.design import Design
from ebyframe._standard_errors.influence import InfluenceSample, influence_statistic
from ebyframe._standard_errors.statistic import Statistic
from ebyframe._typing import Floats
from ebyframe.estimands._contrast import Contrast, Traits

_PROBE_ROWS = 256


@versioned
class Estimand(BaseEstimator):
    """Base of what a constructor can estimate. Subclass it for a statistic of your own.

    A subclass defines ``_estimate(X, y, share)``. ``X`` is a float array with no missing value,
    ``y`` an array or None, and ``share`` each row's share of the population, so that ``share @ X``
    is the mean. It returns the estimates, and each row's influence on each: how fast the estimate
    moves as share is shifted to that row from all the rows. To save memory it may yield such
    pairs, for a block of parameters at a time. :func:`ebyframe.testing.check_estimand` tests it.

    The design alone turns the influence values into a standard error (Deville, Survey Methodology
    1999), so the statistic has clusters, weights and segments without knowing of them. Intervals
    are asymptotic, and assume a smooth statistic whose influence values have a finite variance.
    They need the rows in memory, and a sample size fixed in advance. With ``nan_policy="omit"``
    a row that lacks any value is left out.

    There is a parameter for each column, unless the subclass defines ``_names(columns)``.

    Parameters
    ----------
    clusters, weights : label, optional
        As for :class:`Mean`.

    Attributes
    ----------
    parameter_space : pair
        The least and greatest possible value. Intervals are symmetric in the logarithm of the
        distance from each finite end, and so stay between them.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe.classical import RobustCI
    >>> from ebyframe.estimands import Estimand
    >>> class Variance(Estimand):
    ...     parameter_space = (0, np.inf)
    ...     def _estimate(self, X, y, share):
    ...         squares = (X - share @ X) ** 2
    ...         return share @ squares, squares - share @ squares
    >>> X = np.random.default_rng(0).normal(0, 2, size=(500, 1))
    >>> np.round(RobustCI(Variance()).fit(X).interval(0.05), 2).ravel()
    array([3.57, 5.13])
    """

    parameter_space: tuple[float, float] = (-np.inf, np.inf)

    def __init__(self, *, clusters: Any = None, weights: Any = None) -> None:
        self.clusters = clusters
        self.weights = weights

    def _estimate(self, X: Floats, y: Any, share: Floats) -> Any:
        raise NotImplementedError(f"{type(self).__name__} must define _estimate(X, y, share).")

    def _names(self, columns: pd.Index) -> Any:
        return columns

    # An estimand that can do with totals, which merge over batches, replaces the next three.

    @property
    def _traits(self) -> Traits:
        return (Traits.of_rows("optional")).under(design_of(self))

    def _summarize(self, table: Table, y: Any, omit: bool, depth: Depth) -> Any:
        design = design_of(self)
        X = table.take(design.metrics(table.names)).to_array(allow_nan=omit)
        rows = design.rows(table, X, None if y is None else read_response(table, y, omit))
        if design.weights is not None:
            _require_use_of_share(self, rows.usable().take(slice(_PROBE_ROWS)))
        return rows

    def _contrast(self, summary: Any, sigma: Any, *, complete: bool) -> Contrast:
        columns, sources = design_of(self).labelled(summary.names)
        names, rows = as_names(self._names(columns), "parameters"), summary.usable()
        statistic = Statistic.unknown(len(names), count=len(rows))
        if len(rows) > 1:
            statistic = Statistic.join([_statistic(rows, *pair) for pair in influences(self, rows)])
        if len(statistic.estimate) != len(names):
            raise ValueError(
                f"{type(self).__name__}._estimate gave {len(statistic.estimate)} estimates for "
                f"{len(names)} names. Define _names(columns) to return a name for each."
            )
        if np.isfinite(self.parameter_space).any():
            statistic = replace(statistic, scale=Unbounded(*self.parameter_space))
        sources = sources if names.equals(columns) else np.empty((len(names), 0), dtype=int)
        description = type(self).__name__
        return Contrast(statistic, names, description, "other", sources, space=self.parameter_space)


def design_of(estimand: Estimand) -> Design:
    return Design(getattr(estimand, "clusters", None), getattr(estimand, "weights", None))


def traits_of(estimand: Estimand) -> Traits:
    return estimand._traits


def summary_for(estimand: Estimand, table: Table, y: Any, omit: bool, depth: Depth) -> Any:
    return estimand._summarize(table, y, omit, depth)


def contrast_of(estimand: Estimand, summary: Any, sigma: Any, *, complete: bool) -> Contrast:
    if complete:
        design_of(estimand).check(getattr(summary, "summary", summary))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return estimand._contrast(summary, sigma, complete=complete)


def influences(estimand: Estimand, rows: KeptRows) -> Iterator[tuple[Floats, Floats]]:
    """What the hook gives for some rows, block by block, checked and centred."""
    X, share = rows.X.view(), rows.share
    X.flags.writeable = False
    found = estimand._estimate(X, rows.y, share)
    pairs: Iterable[Any] = found if isinstance(found, Iterator) else [found]
    for pair in pairs:
        is_pair = isinstance(pair, tuple | list) and len(pair) == 2
        estimate, influence = (np.asarray(x, dtype=float) for x in (pair if is_pair else (0, 0)))
        influence = influence[:, None] if influence.ndim == 1 else influence
        if estimate.ndim > 1 or influence.shape != (len(X), estimate.size):
            raise TypeError(
                f"{type(estimand).__name__}._estimate must return the estimates, and an array of "
                f"influence values with {len(X)} rows and a column for each estimate."
            )
        yield np.atleast_1d(estimate), influence - share @ influence


def _statistic(rows: KeptRows, estimate: Floats, influence: Floats) -> Statistic:
    # Each row stands in with a value of its own, and the mean of those is the estimate.
    values = influence + estimate
    values[:, ~np.isfinite(values).all(axis=0)] = 0
    estimate = np.where(np.isfinite(estimate), estimate, np.nan)
    return influence_statistic(rows, estimate, [InfluenceSample(slice(None), values)])


def _require_use_of_share(estimand: Estimand, rows: KeptRows) -> None:
    if len(rows) < 10:
        return
    ranks = np.argsort(np.argsort(rows.X[:, 0])) + 1.0
    with np.errstate(all="ignore"):
        (first, influence), (second, _) = (
            next(influences(estimand, replace(rows, weights=ranks**power))) for power in (-8, 8)
        )
    if (first == second).all() and np.ptp(influence[:, 0]) > 0:
        raise TypeError(
            f"{type(estimand).__name__}._estimate takes no notice of share, so the weights would "
            "be ignored. Write each mean as share @ values."
        )
