"""The correlation of every pair of columns."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ebyframe._designs.contrast import Contrast, Traits, column_pairs, pair_names
from ebyframe._designs.least_squares import centred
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
        Z = centred(X, share)[0]
        Z = np.ascontiguousarray((Z / np.sqrt(share @ Z**2)).T)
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

    def _contrast(self, summary: Any, sigma: Any, *, complete: bool) -> Contrast:
        found = super()._contrast(summary, sigma, complete=complete)
        sources = design_of(self).metrics(summary.names)[np.transpose(found.names.codes)]
        return replace(found, description="correlation", sources=sources)
