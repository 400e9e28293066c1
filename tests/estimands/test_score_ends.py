"""The ends of the scores' intervals, against the table in doc/methods.rst."""

import itertools

import numpy as np
import pytest
from by_hand import padded_upper_end, unseen_distance
from scipy import stats

from ebyframe.classical import RobustCI
from ebyframe.estimands import Score

pytestmark = pytest.mark.filterwarnings("ignore::ebyframe.exceptions.ApproximationWarning")
ALPHA = 0.05


def ends(score, predictions, y):
    return np.ravel(RobustCI(score).fit(np.column_stack(predictions), y).interval(ALPHA))


@pytest.mark.parametrize(
    ("metric", "power"), [("mean_absolute_error", 1), ("mean_squared_error", 2)]
)
def test_a_difference_of_errors_allows_for_8_mean_absolute_differences(rng, metric, power):
    y = rng.normal(size=30)
    errors = rng.uniform(1, 2, (2, 30))
    gaps = errors[0] ** power - errors[1] ** power
    residuals = np.abs(gaps - gaps.mean())
    distance = 8 * residuals.mean()
    assert all(distance > unseen_distance(x, residuals.max()) for x in (gaps, -gaps))

    q = stats.t.isf(ALPHA / 2, 29)
    expected = [s * padded_upper_end(s * gaps, s * gaps.mean() + distance, q) for s in (-1, 1)]
    assert ends(Score(metric, baseline=1), y + errors, y) == pytest.approx(expected)


def macro_f1(table):
    return np.mean(2 * np.diag(table) / (table.sum(axis=0) + table.sum(axis=1)))


def influence_by_cell(table):
    """Each cell's influence on macro F1, by central differences."""
    influence = np.empty(table.shape)
    for cell in itertools.product(range(len(table)), repeat=2):
        step = np.zeros(table.shape)
        step[cell] = 1e-5
        influence[cell] = table.sum() * (macro_f1(table + step) - macro_f1(table - step)) / 2e-5
    return influence


def macro_f1_bias(table):
    """Half the second derivative of F1 = 2 J / (1 + J), times the variance of the share J."""
    rows = table.sum(axis=0) + table.sum(axis=1) - np.diag(table)
    jaccard = np.diag(table) / rows
    second_derivative = -4 / (1 + jaccard) ** 3
    return np.mean(second_derivative / 2 * jaccard * (1 - jaccard) / (rows - 1))


def test_macro_f1_adds_a_row_to_the_worst_cell_and_moves_its_upper_end_by_the_bias():
    table = np.array([[20, 3, 2, 1], [2, 6, 1, 1], [1, 2, 4, 0], [2, 0, 1, 3]])
    y, predicted = np.repeat(np.indices(table.shape).reshape(2, -1), table.ravel(), axis=1)
    influence = influence_by_cell(table)
    rows = influence[y, predicted]
    q = stats.norm.isf(ALPHA / 2)
    lower = macro_f1(table) - padded_upper_end(-rows, -influence.min(), q)
    upper = macro_f1(table) + padded_upper_end(rows, influence.max(), q) - macro_f1_bias(table)
    assert macro_f1_bias(table) < -0.005
    assert ends(Score("f1_macro"), [predicted], y) == pytest.approx([lower, upper])
