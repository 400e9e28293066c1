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


def awkward_columns(rng, shape, omit):
    X = rng.exponential(size=shape)
    X[:, 0], X[:, 1], X[:, 2], X[:, 3] = X[:, 0].round(), X[:, 1] > 1, X[:, 2] + 1e6, 0.1
    X[rng.random(len(X)) < 0.2 * omit, 4] = np.nan
    return X


def check_against_a_plain_pass(X, layout, groups, n_groups, omit):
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


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("shape", [(3000, 5), (500, 40)])
@pytest.mark.parametrize("n_groups", [1, 3, 12])
@pytest.mark.parametrize("omit", [False, True])
def test_tiles_agree_with_a_plain_pass(layout, shape, n_groups, omit, rng, monkeypatch):
    monkeypatch.setattr("ebyframe._aggregates.column_sums._BLOCK_CELLS", 2**12)
    monkeypatch.setattr("ebyframe._aggregates.column_sums._LONGEST_DOT_PRODUCT", 100)
    X = awkward_columns(rng, shape, omit)
    # The last group is the largest and has whole tiles to itself, and group 0 has no rows.
    groups = np.minimum(rng.integers(1, 2 * n_groups + 1, size=len(X)), n_groups)
    groups[len(X) // 2 :] = n_groups
    check_against_a_plain_pass(X, layout, groups, n_groups, omit)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("width", [5, 11])
@pytest.mark.parametrize("n_groups", [2, 6, 300])
@pytest.mark.parametrize("omit", [False, True])
def test_tall_tables_agree_with_a_plain_pass(layout, width, n_groups, omit, rng, monkeypatch):
    monkeypatch.setattr("ebyframe._aggregates.column_sums._MOST_ROWS_TO_GATHER", 100)
    monkeypatch.setattr("ebyframe._aggregates.column_sums._NARROW", 12)
    monkeypatch.setattr("ebyframe._aggregates.tall_tables._TILE_ROWS", 1000)
    monkeypatch.setattr("ebyframe._aggregates.tall_tables._FEWEST_REDUCTIONS", 1)
    X = awkward_columns(rng, (24_001, width), omit)
    # Among 300 groups the first tiles are scattered. The last ones have two groups, and are sorted.
    groups = rng.integers(1, n_groups + 1, size=len(X))
    groups[-5000:] = rng.choice([1, n_groups], 5000)
    # The groups' ranges overlap in the other columns, and in this one they do not.
    X[:, 2] += 100 * groups
    check_against_a_plain_pass(X, layout, groups, n_groups, omit)


@pytest.mark.parametrize("n_groups", [6, 3000])
@pytest.mark.parametrize(
    ("value", "words"), [(np.nan, "missing values"), (-np.inf, "infinity"), (1e200, "too large")]
)
def test_a_bad_value_in_a_tall_table_is_refused(n_groups, value, words, rng):
    X = pd.DataFrame({"n": rng.poisson(3, 300_000), "spend": rng.random(300_000)})
    X.loc[200_000, "spend"] = value
    groups = rng.integers(n_groups, size=len(X))
    with pytest.raises(ValueError, match=words) as refusal:
        group_sums(Table(X), groups, n_groups, omit=False, depth="extremes")
    assert "column 'spend'" in str(refusal.value)


def test_a_tall_table_is_left_as_it_was(rng):
    X = np.asfortranarray(1e6 + rng.random((300_000, 2)))
    X[::7, 1] = np.nan
    groups = rng.integers(3000, size=len(X))
    X_before, groups_before = X.copy(), groups.copy()
    group_sums(Table(X), groups, 3000, omit=True, depth="extremes")
    np.testing.assert_array_equal(X, X_before)
    np.testing.assert_array_equal(groups, groups_before)


def test_the_ranges_of_one_tall_column(rng):
    column = rng.normal(size=(300_000, 1))
    ranges = group_ranges(Table(column), None, 1)
    assert ranges.ravel().tolist() == [column.min(), column.max()]
