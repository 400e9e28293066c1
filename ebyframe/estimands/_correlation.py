"""The correlation of every pair of columns."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ebyframe._designs.contrast import Contrast, Traits, check_pairs, column_pairs, pair_names
from ebyframe._designs.kept_rows import KeptRows
from ebyframe._designs.least_squares import centred
from ebyframe._rows.table import Table
from ebyframe._summaries.column_sums import Depth
from ebyframe._summaries.summary import Sums
from ebyframe._summaries.terms import Term
from ebyframe._typing import Floats
from ebyframe.estimands._estimand import Estimand, design_of

_BLOCK_CELLS = 2**19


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
        step = max(_BLOCK_CELLS // len(X), 1)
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
        return design_of(self).traits(Traits.of_rows("unused"))

    def _summarize(self, table: Table, y: Any, omit: bool, depth: Depth) -> Any:
        # Too many pairs are refused before the rows are copied.
        check_pairs(design_of(self).labelled(table.names)[0], "Correlation")
        return super()._summarize(table, y, omit, depth)

    def _contrast(self, summary: Any, sigma: Any, *, complete: bool) -> Contrast:
        found = super()._contrast(summary, sigma, complete=complete)
        sources = design_of(self).metrics(summary.names)[np.transpose(found.names.codes)]
        pivot = found.pivot
        if pivot.terms:
            rows = summary.usable()
            df = np.fmin(pivot.df, _degrees_of_freedom(rows)[tuple(found.names.codes)])
            floor = _gaussian_floor(pivot.estimate, 1 / np.sum(rows.share**2))
            pivot = replace(pivot, df=df, spare_terms=(floor,))
        return replace(found, pivot=pivot, description="correlation", sources=sources)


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
    return Term(zeros + 1, sums.replaced(floor=r, ceiling=r, least_reach=zeros))
