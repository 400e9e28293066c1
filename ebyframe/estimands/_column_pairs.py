"""The estimands of pairs of columns that were measured on the same rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ebyframe._aggregates.column_sums import Depth, every_pair_sums
from ebyframe._aggregates.kept_rows import KeptRows
from ebyframe._aggregates.summary import Sums, Term
from ebyframe._input.columns import baseline_place
from ebyframe._input.messages import plain
from ebyframe._input.table import Table
from ebyframe._standard_errors.design import mean_of
from ebyframe._standard_errors.influence import with_symmetric_ranges
from ebyframe._standard_errors.least_squares import centred
from ebyframe._standard_errors.statistic import as_statistic
from ebyframe._typing import Array, ColumnLike, Floats, Ints, Label, PerParameter
from ebyframe.estimands._estimand import (
    Contrast,
    Estimand,
    Traits,
    check_pairs,
    column_pairs,
    design_of,
    pair_names,
)

# A block of paired rows holds about this many numbers, and at least that many rows.
_PAIRED_BLOCK_CELLS = 2**21
_FEWEST_BLOCK_ROWS = 16
# A block of correlations holds about this many influence values.
_CORRELATION_BLOCK_CELLS = 2**19
# A correlation this near to 1 or -1 is that but for rounding.
_PERFECT_CORRELATION = 1 - 1e-12


@dataclass(frozen=True, eq=False)
class Differences:
    """This pairs a table's column names with the summary of the differences between them."""

    names: pd.Index
    # Totals of whichever kind the design keeps, with a column for each pair.
    summary: Any

    def emptied(self) -> Self:
        return type(self)(self.names, self.summary.emptied())

    def __add__(self, other: Self) -> Self:
        return type(self)(self.names, self.summary + other.summary)


class Paired(Estimand):
    """The mean of each column minus a baseline column, row by row; or that of every pair.

    For models scored on the same tasks, or one subject measured several times. What the columns
    share cancels, so the intervals are narrower than those for separate means. Assumes
    independent rows; Student's intervals are exact for Gaussian differences (Student, Biometrika
    1908) and otherwise asymptotic. With ``nan_policy="omit"`` a pair uses the rows that have both.

    Parameters
    ----------
    baseline : label, optional
        The column to subtract; the parameters carry the other columns' names. Without it, they
        are named ``(column, minus)`` for each column and every later one. If the baseline was
        picked by its results, leave it out, so that all the pairs count in K.
    clusters, weights : label, optional
        As for :class:`Mean`.

    Examples
    --------
    >>> import pandas as pd
    >>> from ebyframe.classical import StudentCI
    >>> from ebyframe.estimands import Paired
    >>> scores = pd.DataFrame({"old": [1.0, 5.0, 9.0], "new": [2.0, 7.0, 12.0]})
    >>> StudentCI(Paired("old")).fit(scores).estimate_
    array([2.])
    """

    def __init__(
        self, baseline: Label = None, *, clusters: Label = None, weights: Label = None
    ) -> None:
        super().__init__(clusters=clusters, weights=weights)
        self.baseline = baseline

    @property
    def _traits(self) -> Traits:
        model = "independent rows whose differences are Gaussian"
        return Traits("unused", columnwise=False, gaussian_model=model).under(design_of(self))

    def _pairs(self, names: pd.Index) -> Ints:
        """Return the places among the metrics of each column and the one subtracted: (K, 2)."""
        if self.baseline is None or len(names) < 2:
            # This also refuses a single column.
            return column_pairs(names, "Paired")
        baseline = baseline_place(self.baseline, names)
        others = np.delete(np.arange(len(names)), baseline)
        return np.column_stack(np.broadcast_arrays(others, baseline))

    def _summarize(self, table: Table, y: ColumnLike, omit: bool, depth: Depth) -> Differences:
        design = design_of(self)
        places = design.metrics(table.names)
        pairs = self._pairs(table.names[places])
        # For every pair of plain columns, matrix products give the sums without the differences.
        uses_products = design.is_plain and self.baseline is None
        width = len(places) if uses_products else len(pairs)
        height = max(_PAIRED_BLOCK_CELLS // width, _FEWEST_BLOCK_ROWS)

        def summarize(block: Table) -> Differences:
            X = block.take(places).to_array(allow_nan=omit)
            if uses_products:
                return Differences(table.names, every_pair_sums(X, pairs, omit, depth))
            differences = Table(X[:, pairs[:, 0]] - X[:, pairs[:, 1]])
            (totals,) = design.totals(block, differences, None, omit, depth)
            return Differences(table.names, totals)

        total = summarize(table.rows(0, height))
        for top in range(height, table.n_rows, height):
            total += summarize(table.rows(top, top + height))
        return total

    def _contrast(
        self, summary: Differences, sigma: PerParameter | None, *, complete: bool
    ) -> Contrast:
        places = design_of(self).metrics(summary.names)
        pairs = self._pairs(summary.names[places])
        sources = places.astype(np.int32)[pairs]
        if self.baseline is None:
            names = pair_names(summary.names[places], pairs)
            description = "mean paired difference, the first column minus the second"
        else:
            names = summary.names[sources[:, 0]]
            description = f"mean paired difference from {plain(self.baseline)!r}"
        statistic = with_symmetric_ranges(as_statistic(mean_of(summary.summary)))
        # The least difference that was seen says nothing of the sign of the others.
        return Contrast(replace(statistic, minimum=None), names, description, "other", sources)


class Correlation(Estimand):
    """Pearson's correlation of each column with every later one, named ``(column, with)``.

    The standard error comes from the rows' influence values (Devlin, Gnanadesikan and Kettenring,
    Biometrika 1975), so nothing need be Gaussian. Assumes independent rows with finite fourth
    moments; intervals are asymptotic, and lie within [-1, 1]. Give it to ``RobustCI``: with few
    rows or long tails the t interval is too short. With ``nan_policy="omit"`` a row that lacks any
    value is left out.

    Parameters
    ----------
    clusters, weights : label, optional
        As for :class:`Mean`.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from ebyframe.classical import RobustCI
    >>> from ebyframe.estimands import Correlation
    >>> X = load_diabetes(as_frame=True).data[["age", "bmi", "bp"]]
    >>> ci = RobustCI(Correlation()).fit(X)
    >>> ci.parameter_names_[2], ci.estimate_.round(2)
    (('bmi', 'bp'), array([0.19, 0.34, 0.4 ]))
    """

    parameter_space = (-1.0, 1.0)

    def _estimate(
        self, X: Floats, y: Array | None, share: Floats
    ) -> Iterator[tuple[Floats, Floats]]:
        """Yield r = mean(u v) for each pair of standardized columns u and v, with its influence.

        The influence of a row is u v - r (u^2 + v^2) / 2.
        """
        columns = np.ascontiguousarray(_standardized(X, share).T)
        pairs = column_pairs(pd.RangeIndex(len(columns)), "Correlation")
        step = max(_CORRELATION_BLOCK_CELLS // len(X), 1)
        for start in range(0, len(pairs), step):
            # Each of these has shape (n_pairs, n).
            first, second = columns[pairs[start : start + step].T]
            products = first * second
            r = products @ share
            r = np.where(np.abs(r) > _PERFECT_CORRELATION, np.sign(r), r)
            yield r, (products - r[:, None] * (first**2 + second**2) / 2).T

    def _names(self, columns: pd.Index) -> pd.Index:
        names = pair_names(columns, column_pairs(columns, "Correlation"))
        return names.set_names(["column", "with"])

    @property
    def _traits(self) -> Traits:
        return Traits.of_rows("unused").under(design_of(self))

    def _summarize(self, table: Table, y: ColumnLike, omit: bool, depth: Depth) -> KeptRows:
        # Too many pairs are refused before the rows are copied.
        names, _ = design_of(self).labelled(table.names)
        check_pairs(names, "Correlation")
        rows: KeptRows = super()._summarize(table, y, omit, depth)
        return rows

    def _contrast(
        self, summary: KeptRows, sigma: PerParameter | None, *, complete: bool
    ) -> Contrast:
        contrast = super()._contrast(summary, sigma, complete=complete)
        first, second = contrast.names.codes
        sources = design_of(self).metrics(summary.names)[np.transpose([first, second])]
        statistic = contrast.statistic
        # It has no terms if there were too few rows for an estimate.
        if statistic.terms:
            rows = summary.usable()
            df = np.fmin(statistic.df, _degrees_of_freedom(rows)[first, second])
            effective_rows = float(1 / np.sum(rows.share**2))
            floor = _gaussian_floor(statistic.estimate, effective_rows)
            statistic = replace(statistic, df=df, alternative_terms=(floor,))
        return replace(contrast, statistic=statistic, description="correlation", sources=sources)


def _standardized(X: Floats, share: Floats) -> Floats:
    deviations, _ = centred(X, share)
    return np.asarray(deviations / np.sqrt(share @ deviations**2))


def _degrees_of_freedom(rows: KeptRows) -> Floats:
    """Return Satterthwaite's degrees of freedom for every pair, of shape (n_columns, n_columns).

    A pair's variance is mostly the sum of q = (share u v)^2, which a few rows may dominate. Taking
    sum(q^2) for the variance of that sum gives 2 sum(q)^2 / sum(q^2).
    """
    squares = rows.share[:, None] * _standardized(rows.X, rows.share) ** 2
    return np.asarray(2 * (squares.T @ squares) ** 2 / ((squares**2).T @ squares**2))


def _gaussian_floor(r: Floats, n: float) -> Term:
    """Return a sample with the Gaussian standard error of r, (1 - r^2) / sqrt(n - 3).

    A robust interval does not go below it, since skewed columns whose large values have not yet
    met look far more certain than they are. The sample is symmetric, and its unseen row lies at r.
    """
    zeros = np.zeros(len(r))
    # With 3 rows or fewer the variance is to be huge, and not negative.
    variance = (1 - r**2) ** 2 / max(n - 3, 1e-3)
    sums = Sums(
        pd.RangeIndex(len(r)),
        count=zeros + n,
        mean=r,
        # The padding adds a row, and divides the sum of squares of those N rows by N (N + 1).
        sum_of_squares=variance * (n + 1) * (n + 2),
        sum_of_cubes=zeros,
        minimum=r,
        maximum=r,
        floor=r,
        ceiling=r,
        min_unseen_distance=zeros,
    )
    return Term(np.ones(len(r)), sums)
