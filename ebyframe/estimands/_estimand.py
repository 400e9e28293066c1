"""The base of the estimands, and the functions through which the constructors use one."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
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
from ebyframe._typing import Array, ColumnLike, Floats, Label, PerParameter
from ebyframe.estimands._contrast import Contrast, Traits

# Whether an estimand heeds the weights is tried on at most this many rows, and at least that many.
_PROBE_ROWS = 256
_FEWEST_PROBE_ROWS = 10
# The trial weights are the ranks to plus and minus this power, so nearly all lies at one end.
_PROBE_POWER = 8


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

    def __init__(self, *, clusters: Label = None, weights: Label = None) -> None:
        self.clusters = clusters
        self.weights = weights

    def _estimate(
        self, X: Floats, y: Array | None, share: Floats
    ) -> tuple[ArrayLike, ArrayLike] | Iterator[tuple[ArrayLike, ArrayLike]]:
        raise NotImplementedError(f"{type(self).__name__} must define _estimate(X, y, share).")

    def _names(self, columns: pd.Index) -> pd.Index | Sequence[Label]:
        return columns

    # The next three take the route of influence values. An estimand that can do with totals, which
    # merge over batches, replaces them. Each estimand has its own type of summary.

    @property
    def _traits(self) -> Traits:
        return Traits.of_rows("optional").under(design_of(self))

    def _summarize(self, table: Table, y: ColumnLike, omit: bool, depth: Depth) -> Any:
        """Reduce a table to what the estimates need.

        ``omit`` allows missing values, and ``depth`` says which moments the method will read.
        """
        design = design_of(self)
        X = design.metric_columns(table).to_array(allow_nan=omit)
        response = None if y is None else read_response(table, y, omit)
        rows = design.rows(table, X, response)
        if design.weights is not None:
            _require_use_of_share(self, rows.usable().take(slice(_PROBE_ROWS)))
        return rows

    def _contrast(self, summary: Any, sigma: PerParameter | None, *, complete: bool) -> Contrast:
        """Turn a summary into named estimates with their standard errors.

        ``sigma`` is a known standard deviation, for the estimands that have a sub-Gaussian model.
        Unless the data are ``complete``, too few of them give no evidence and are no error.
        """
        columns, sources = design_of(self).labelled(summary.names)
        names = as_names(self._names(columns), "parameters")
        rows = summary.usable()
        if len(rows) > 1:
            blocks = [_statistic(rows, *block) for block in influences(self, rows)]
            statistic = Statistic.join(blocks)
        else:
            statistic = Statistic.unknown(len(names), count=len(rows))
        if len(statistic.estimate) != len(names):
            raise ValueError(
                f"{type(self).__name__}._estimate gave {len(statistic.estimate)} estimates for "
                f"{len(names)} names. Define _names(columns) to return a name for each."
            )
        if np.isfinite(self.parameter_space).any():
            statistic = replace(statistic, scale=Unbounded(*self.parameter_space))
        if not names.equals(columns):
            # Nothing says which columns a parameter with a name of its own comes from.
            sources = np.empty((len(names), 0), dtype=int)
        description = type(self).__name__
        return Contrast(statistic, names, description, "other", sources, space=self.parameter_space)


def design_of(estimand: Estimand) -> Design:
    """Return the design that an estimand's arguments name. Not every one has those arguments."""
    strata = getattr(estimand, "strata", None)
    if not isinstance(strata, list | pd.Index):
        strata = [] if strata is None else [strata]
    clusters = getattr(estimand, "clusters", None)
    return Design(clusters, getattr(estimand, "weights", None), tuple(strata))


def traits_of(estimand: Estimand) -> Traits:
    return estimand._traits


def summary_for(estimand: Estimand, table: Table, y: ColumnLike, omit: bool, depth: Depth) -> Any:
    """Take the first step, from a table to a summary."""
    return estimand._summarize(table, y, omit, depth)


def contrast_of(
    estimand: Estimand, summary: Any, sigma: PerParameter | None, *, complete: bool
) -> Contrast:
    """Take the second step, from a summary to estimates with their standard errors."""
    if complete:
        # Paired wraps the summary of its differences.
        design_of(estimand).check(getattr(summary, "summary", summary))
    # Empty or constant samples give NaN or infinity, which later count as no evidence.
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return estimand._contrast(summary, sigma, complete=complete)


def influences(estimand: Estimand, rows: KeptRows) -> Iterator[tuple[Floats, Floats]]:
    """Yield what ``_estimate`` gives for some rows, checked, one block of k parameters at a time.

    The estimates have shape (k,). The influence values have shape (n, k), and a mean of 0.
    """
    # A user's code must not change the rows that the fit keeps.
    X = rows.X.view()
    X.flags.writeable = False
    share = rows.share
    returned = estimand._estimate(X, rows.y, share)
    blocks = returned if isinstance(returned, Iterator) else [returned]
    for block in blocks:
        estimate, influence = _checked_block(block, len(X), type(estimand).__name__)
        yield estimate, influence - share @ influence


def _checked_block(block: object, n_rows: int, owner: str) -> tuple[Floats, Floats]:
    if isinstance(block, tuple | list) and len(block) == 2:
        estimate = np.asarray(block[0], dtype=float)
        influence = np.asarray(block[1], dtype=float)
        if influence.ndim == 1:
            influence = influence[:, None]
        if estimate.ndim <= 1 and influence.shape == (n_rows, estimate.size):
            return np.atleast_1d(estimate), influence
    raise TypeError(
        f"{owner}._estimate must return the estimates, and an array of "
        f"influence values with {n_rows} rows and a column for each estimate."
    )


def _statistic(rows: KeptRows, estimate: Floats, influence: Floats) -> Statistic:
    """Return the statistic of the pseudo-values, which are estimate + influence."""
    values = influence + estimate
    # A column that is not finite is made constant, and so gives no evidence.
    values[:, ~np.isfinite(values).all(axis=0)] = 0
    estimate = np.where(np.isfinite(estimate), estimate, np.nan)
    return influence_statistic(rows, estimate, [InfluenceSample(slice(None), values)])


def _require_use_of_share(estimand: Estimand, rows: KeptRows) -> None:
    """Refuse an estimand whose estimates are the same under two opposite sets of weights."""
    if len(rows) < _FEWEST_PROBE_ROWS:
        return
    ranks = np.argsort(np.argsort(rows.X[:, 0])) + 1.0
    favouring_low = replace(rows, weights=ranks**-_PROBE_POWER)
    favouring_high = replace(rows, weights=ranks**_PROBE_POWER)
    with np.errstate(all="ignore"):
        low_estimate, influence = next(influences(estimand, favouring_low))
        high_estimate, _ = next(influences(estimand, favouring_high))
    # An estimate on which every row has the same influence is rightly unchanged.
    if (low_estimate == high_estimate).all() and np.ptp(influence[:, 0]) > 0:
        raise TypeError(
            f"{type(estimand).__name__}._estimate takes no notice of share, so the weights would "
            "be ignored. Write each mean as share @ values."
        )
