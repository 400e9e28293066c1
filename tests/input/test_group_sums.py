"""Sums taken tile by tile, against a plain pass over each group."""

import numpy as np
import pandas as pd
import pytest

from ebyframe._aggregates.column_sums import group_sums
from ebyframe._aggregates.groups import group_ranges
from ebyframe._input.table import Table

LAYOUTS = {
    "by row": np.ascontiguousarray,
    "by column": np.asfortranarray,
    "strided": lambda X: np.repeat(X, 2, axis=1)[:, ::2],
    "mixed": lambda X: pd.DataFrame(X).astype({0: int, 1: bool}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("shape", [(3000, 5), (500, 40)])
@pytest.mark.parametrize("n_groups", [1, 3, 12])
@pytest.mark.parametrize("omit", [False, True])
def test_tiles_agree_with_a_plain_pass(layout, shape, n_groups, omit, rng, monkeypatch):
    monkeypatch.setattr("ebyframe._aggregates.column_sums._BLOCK_CELLS", 2**12)
    monkeypatch.setattr("ebyframe._aggregates.column_sums._LONGEST_DOT_PRODUCT", 100)
    X = rng.exponential(size=shape)
    X[:, 0], X[:, 1], X[:, 2], X[:, 3] = X[:, 0].round(), X[:, 1] > 1, X[:, 2] + 1e6, 0.1
    X[rng.random(len(X)) < 0.2 * omit, 4] = np.nan
    # The last group is the largest and has whole tiles to itself, and group 0 has no rows.
    groups = np.minimum(rng.integers(1, 2 * n_groups + 1, size=len(X)), n_groups)
    groups[len(X) // 2 :] = n_groups
    table = Table(LAYOUTS[layout](X))
    empty, *found = group_sums(table, groups, n_groups + 1, omit=omit, depth="extremes")
    assert not empty.count.any()
    assert (empty.minimum > empty.maximum).all()
    for group, sums in enumerate(found, 1):
        rows = X[groups == group]
        mean = np.nanmean(rows, axis=0)
        np.testing.assert_array_equal(
            [sums.count, sums.minimum, sums.maximum],
            [np.isfinite(rows).sum(axis=0), np.nanmin(rows, axis=0), np.nanmax(rows, axis=0)],
        )
        np.testing.assert_allclose(sums.mean, mean, rtol=1e-12)
        central = [np.nansum((rows - mean) ** power, axis=0) for power in (2, 3)]
        np.testing.assert_allclose(
            [sums.sum_of_squares, sums.sum_of_cubes], central, rtol=1e-7, atol=1e-6
        )
        assert sums.sum_of_squares[3] == 0


def test_the_ranges_of_one_tall_column(rng):
    column = rng.normal(size=(300_000, 1))
    ranges = group_ranges(Table(column), None, 1)
    assert ranges.ravel().tolist() == [column.min(), column.max()]
