"""The estimands of pairs of columns that were measured on the same rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ebyframe._aggregates.column_sums import Depth
from ebyframe._aggregates.kept_rows import KeptRows
from ebyframe._aggregates.pairs import every_pair_sums
from ebyframe._aggregates.summary import Sums, Term
from ebyframe._input.columns import baseline_place
from ebyframe._input.messages import plain
from ebyframe._input.table import Table
from ebyframe._standard_errors.design import mean_of, summarize_means
from ebyframe._standard_errors.least_squares import centred
from ebyframe._standard_errors.statistic import as_statistic
from ebyframe._typing import Floats, Ints
from ebyframe.estimands._contrast import (
    Contrast,
    Traits,
    check_pairs,
    column_pairs,
    pair_names,
)
from ebyframe.estimands._estimand import Estimand, design_of

_BLOCK_CELLS = 2**21


@dataclass(frozen=True, eq=False)
class Differences:
    """This pairs a table's column names with the summary of the differences between them."""

    names: pd.Index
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

    def __init__(self, baseline: Any = None, *, clusters: Any = None, weights: Any = None) -> None:
        super().__init__(clusters=clusters, weights=weights)
        self.baseline = baseline

    @property
    def _traits(self) -> Traits:
        model = "independent rows whose differences are Gaussian"
        return (Traits("unused", columnwise=False, gaussian_model=model)).under(design_of(self))

    def _pairs(self, names: pd.Index) -> Ints:
        """The places among the metrics of each column, and of the one that it is set against."""
        if self.baseline is None or len(names) < 2:
            return column_pairs(names, "Paired")
        base = baseline_place(self.baseline, names)
        return np.column_stack(np.broadcast_arrays(np.delete(np.arange(len(names)), base), base))

    def _summarize(self, table: Table, y: Any, omit: bool, depth: Depth) -> Differences:
        design = design_of(self)
        places = design.metrics(table.names)
        pairs, total = self._pairs(table.names[places]), None
        by_products = design.is_plain and self.baseline is None
        height = max(_BLOCK_CELLS // len(places if by_products else pairs), 16)
        for top in range(0, table.n_rows, height):
            block = table.rows(top, top + height)
            X = block.take(places).to_array(allow_nan=omit)
            if by_products:
                part = every_pair_sums(X, pairs, omit, depth)
            else:
                gaps = Table(X[:, pairs[:, 0]] - X[:, pairs[:, 1]])
                (part,) = summarize_means(table.names, gaps, None, *design.read(block), omit, depth)
            total = part if total is None else total + part
        return Differences(table.names, total)

    def _contrast(self, summary: Differences, sigma: Any, *, complete: bool) -> Contrast:
        places = design_of(self).metrics(summary.names)
        pairs = self._pairs(summary.names[places])
        sources = places.astype(np.int32)[pairs]
        if self.baseline is None:
            names = pair_names(summary.names[places], pairs)
            description = "mean paired difference, the first column minus the second"
        else:
            names = summary.names[sources[:, 0]]
            description = f"mean paired difference from {plain(self.baseline)!r}"
        statistic = as_statistic(mean_of(summary.summary))
        terms = tuple(Term(weight, sums.with_symmetric_range()) for weight, sums in statistic.terms)
        return Contrast(
            replace(statistic, terms=terms, minimum=None), names, description, "other", sources
        )


_CORRELATION_BLOCK_CELLS = 2**19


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

    def _estimate(self, X: Floats, y: Any, share: Floats) -> Iterator[tuple[Floats, Floats]]:
        Z = np.ascontiguousarray(_standardized(X, share).T)
        pairs = column_pairs(pd.RangeIndex(len(Z)), "Correlation")
        step = max(_CORRELATION_BLOCK_CELLS // len(X), 1)
        for start in range(0, len(pairs), step):
            first, second = Z[pairs[start : start + step].T]
            products = first * second
            r = products @ share
            r = np.where(np.abs(r) > 1 - 1e-12, np.sign(r), r)
            yield r, (products - r[:, None] * (first**2 + second**2) / 2).T

    def _names(self, columns: pd.Index) -> pd.Index:
        names = pair_names(columns, column_pairs(columns, "Correlation"))
        return names.set_names(["column", "with"])

    @property
    def _traits(self) -> Traits:
        return (Traits.of_rows("unused")).under(design_of(self))

    def _summarize(self, table: Table, y: Any, omit: bool, depth: Depth) -> Any:
        # Too many pairs are refused before the rows are copied.
        check_pairs(design_of(self).labelled(table.names)[0], "Correlation")
        return super()._summarize(table, y, omit, depth)

    def _contrast(self, summary: Any, sigma: Any, *, complete: bool) -> Contrast:
        found = super()._contrast(summary, sigma, complete=complete)
        sources = design_of(self).metrics(summary.names)[np.transpose(found.names.codes)]
        statistic = found.statistic
        if statistic.terms:
            rows = summary.usable()
            df = np.fmin(statistic.df, _degrees_of_freedom(rows)[tuple(found.names.codes)])
            floor = _gaussian_floor(statistic.estimate, 1 / np.sum(rows.share**2))
            statistic = replace(statistic, df=df, alternative_terms=(floor,))
        return replace(found, statistic=statistic, description="correlation", sources=sources)


def _standardized(X: Floats, share: Floats) -> Floats:
    Z = centred(X, share)[0]
    return np.asarray(Z / np.sqrt(share @ Z**2))


def _degrees_of_freedom(rows: KeptRows) -> Floats:
    """Satterthwaite's for each pair's sum of squared products, which a few rows may dominate."""
    squares = rows.share[:, None] * _standardized(rows.X, rows.share) ** 2
    return np.asarray(2 * (squares.T @ squares) ** 2 / ((squares**2).T @ squares**2))


def _gaussian_floor(r: Floats, n: float) -> Term:
    """Rows with the error (1 - r^2) / sqrt(n - 3), below which a robust interval does not go.

    Skewed columns whose large values have not yet met look far more certain than they are.
    """
    zeros, variance = np.zeros(len(r)), (1 - r**2) ** 2 / max(n - 3, 1e-3)
    sums = Sums(pd.RangeIndex(len(r)), zeros + n, r, variance * (n + 1) * (n + 2), zeros, r, r)
    return Term(zeros + 1, sums.replaced(floor=r, ceiling=r, min_unseen_distance=zeros))
