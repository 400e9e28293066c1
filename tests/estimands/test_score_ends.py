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


def test_macro_f1_ignores_a_class_that_only_another_model_predicts(rng):
    y = np.arange(60) % 3
    predicted = np.where(rng.random(60) < 0.7, y, rng.integers(3, size=60))
    other = np.r_[3, predicted[1:]]
    alone = ends(Score("f1_macro"), [predicted], y)
    assert ends(Score("f1_macro"), [predicted, other], y)[::2] == pytest.approx(alone)


def loss_ends(losses, least_distance):
    """The added row lies at least so far from the mean loss, and never below 0."""
    mean = losses.mean()
    q = stats.t.isf(ALPHA / 2, len(losses) - 1)
    above = max(unseen_distance(losses, losses.max() - mean), least_distance)
    below = max(unseen_distance(-losses, mean - losses.min()), least_distance)
    lower = -padded_upper_end(-losses, -max(mean - below, 0), q)
    return np.array([lower, padded_upper_end(losses, mean + above, q)])


@pytest.mark.parametrize(
    ("metric", "power", "multiple"), [("mean_absolute_error", 1, 5), ("mean_squared_error", 2, 8)]
)
def test_an_error_allows_for_a_multiple_of_the_mean_loss(rng, metric, power, multiple):
    y = rng.normal(size=30)
    errors = rng.uniform(0.5, 1, 30)
    losses = errors**power
    expected = loss_ends(losses, multiple * losses.mean())
    assert ends(Score(metric), [y + errors], y) == pytest.approx(expected)
    assert ends(Score(f"neg_{metric}"), [y + errors], y) == pytest.approx(-expected[::-1])


def test_log_loss_allows_for_a_loss_of_log_4n(rng):
    y = np.arange(40) % 2
    chance_of_truth = rng.uniform(0.6, 0.9, 40)
    predicted = np.where(y == 1, chance_of_truth, 1 - chance_of_truth)
    expected = loss_ends(-np.log(chance_of_truth), np.log(4 * 40))
    assert ends(Score("log_loss"), [predicted], y) == pytest.approx(expected)


def test_a_difference_in_a_users_own_loss_gets_the_usual_row_at_either_end(rng):
    y = rng.normal(size=50)
    errors = rng.exponential(size=(2, 50))
    gaps = errors[0] - errors[1]
    largest = np.abs(gaps - gaps.mean()).max()
    q = stats.t.isf(ALPHA / 2, 49)
    lower, upper = (
        padded_upper_end(x, x.mean() + unseen_distance(x, largest), q) for x in (-gaps, gaps)
    )
    score = Score(lambda truth, prediction: np.abs(prediction - truth), baseline=1)
    assert ends(score, y + errors, y) == pytest.approx([-lower, upper])


@pytest.mark.parametrize("n_right", [0, 14, 20])
@pytest.mark.parametrize("theta", [0.0, 0.05, 0.5, 0.95, 1.0])
@pytest.mark.parametrize(("side", "alternative"), [("lower", "greater"), ("upper", "less")])
def test_the_pvalue_of_an_accuracy_is_the_binomial_tail(n_right, theta, side, alternative):
    y = np.arange(20) % 2
    predicted = np.where(np.arange(20) < n_right, y, 1 - y)
    fitted = RobustCI(Score("accuracy"), side=side).fit(predicted[:, None], y)
    expected = stats.binomtest(n_right, 20, theta, alternative=alternative).pvalue
    assert fitted.pvalue(theta) == pytest.approx([expected], rel=1e-6, abs=1e-100)


@pytest.mark.parametrize("metric", ["neg_accuracy", "neg_r2"])
def test_only_a_loss_can_be_negated(metric):
    with pytest.raises(ValueError, match=metric):
        ends(Score(metric), [[0, 1, 1, 1]], [0, 1, 0, 1])
