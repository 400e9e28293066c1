"""Differences between columns that were measured on the same rows."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ebyframe._arguments.labels import suggestion
from ebyframe._arguments.messages import listing, plain
from ebyframe._rows.side_columns import place_of
from ebyframe._rows.table import Table
from ebyframe._summaries.column_sums import Depth
from ebyframe._summaries.terms import Term
from ebyframe._typing import Ints
from ebyframe.estimands._estimand import Contrast, Estimand, Traits
from ebyframe.estimands._sampling import Sampling, one_mean

_BLOCK_CELLS = 2**21


@dataclass(frozen=True, eq=False)
class Differences:
    """The table's columns, and the summary of the differences between them."""

    names: pd.Index
    summary: Any

    def blank(self) -> Self:
        return type(self)(self.names, self.summary.blank())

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
        self.baseline = baseline
        self.clusters = clusters
        self.weights = weights

    @property
    def _sampling(self) -> Sampling:
        return Sampling(self.clusters, self.weights)

    @property
    def _traits(self) -> Traits:
        model = "independent rows whose differences are Gaussian"
        return self._sampling.traits(Traits("unused", columnwise=False, gaussian_model=model))

    def _pairs(self, names: pd.Index) -> Ints:
        """The places among the metrics of each column, and of the one that it is set against."""
        if len(names) < 2:
            raise ValueError(
                f"Paired needs two columns to compare, and X has n_features=1: {listing(names)}."
            )
        if self.baseline is None:
            return np.column_stack(np.triu_indices(len(names), 1))
        if (base := place_of(self.baseline, names)) is None:
            raise ValueError(
                f"baseline={self.baseline!r} is not a column of "
                f"X.{suggestion(self.baseline, names)} "
                f"Name one of {listing(names)}; a long table needs pivoting to a column for each."
            )
        return np.column_stack(np.broadcast_arrays(np.delete(np.arange(len(names)), base), base))

    def _summarize(self, table: Table, y: Any, omit: bool, depth: Depth) -> Differences:
        places = self._sampling.metrics(table.names)
        first, second = self._pairs(table.names[places]).T
        height, parts = max(_BLOCK_CELLS // len(first), 16), None
        for top in range(0, table.n_rows, height):
            block = table.rows(top, top + height)
            X = block.take(places).to_array(allow_nan=omit)
            gaps = X[:, first] - X[:, second]
            part = self._sampling.summarize(block, None, omit, depth, Table(gaps))
            parts = part if parts is None else parts + part
        return Differences(table.names, parts)

    def _contrast(self, summary: Differences, sigma: Any, *, complete: bool) -> Contrast:
        self._sampling.check(summary.summary, complete=complete)
        places = self._sampling.metrics(summary.names)
        sources = places[self._pairs(summary.names[places])]
        names, description = (
            summary.names[sources[:, 0]],
            f"mean paired difference from {plain(self.baseline)!r}",
        )
        if self.baseline is None:
            labels = [summary.names.to_flat_index()[at] for at in sources.T]
            names = pd.MultiIndex.from_arrays(labels, names=["column", "minus"])
            description = "mean paired difference, the first column minus the second"
        pivot = one_mean(summary.summary)
        return Contrast(
            replace(pivot, terms=tuple(map(_mirrored, pivot.terms))),
            names,
            description,
            "other",
            sources,
        )


def _mirrored(term: Term) -> Term:
    """Either column could be the one with the large value, so each end gets the longer reach."""
    sums = term.sums
    if sums.least is None or sums.greatest is None:
        return term
    reach = np.maximum(sums.greatest - sums.centre, sums.centre - sums.least)
    return Term(term.weight, sums.replaced(least=sums.centre - reach, greatest=sums.centre + reach))
