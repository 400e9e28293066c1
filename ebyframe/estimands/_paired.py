"""Differences between columns that were measured on the same rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ebyframe._arguments.messages import plain
from ebyframe._designs.contrast import Contrast, Traits, column_pairs, pair_names
from ebyframe._designs.design import mean_of, summarize_means
from ebyframe._designs.pairs import Differences, every_pair_sums
from ebyframe._pivots.algebra import as_pivot
from ebyframe._rows.side_columns import baseline_place
from ebyframe._rows.table import Table
from ebyframe._summaries.column_sums import Depth
from ebyframe._summaries.terms import Term
from ebyframe._typing import Ints
from ebyframe.estimands._estimand import Estimand, design_of

_BLOCK_CELLS = 2**21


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
        return design_of(self).traits(Traits("unused", columnwise=False, gaussian_model=model))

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
        pivot = as_pivot(mean_of(summary.summary))
        terms = tuple(Term(weight, sums.mirrored()) for weight, sums in pivot.terms)
        return Contrast(
            replace(pivot, terms=terms, least=None), names, description, "other", sources
        )
