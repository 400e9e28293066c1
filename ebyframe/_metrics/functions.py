"""The metrics of predictions, each with the influence of the rows on it.

To first order every metric is a weighted sum of means, over the classes or over all the rows. A
metric's function returns its estimates and those samples, and ``influence_statistic`` turns them
into a standard error under any design. "Scores of models" in ``doc/methods.rst`` has the method.

All the functions take the same arguments, for n rows and K models:

- ``X``, of shape (n, K), holds the predictions. A class is its place among ``classes.labels``.
- ``y``, of shape (n,), holds the truth.
- ``share``, of shape (n,), holds each row's share of the weight, and sums to 1.
- ``classes`` describes the labels. The metrics of numbers do not read it.

To add a metric, write such a function and list it in ``METRICS`` in ``metrics.py``.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ebyframe._standard_errors.influence import InfluenceSample, present_mean
from ebyframe._typing import Floats, Ints, Label, Mask

_ALL_ROWS = slice(None)
# A value not yet seen lies in [0, 1], and its infinite reach puts it at the bound.
_UNIT_LIMITS = (0.0, 1.0, np.inf)
# How many mean losses beyond the mean to expect one at least. With these, a dozen Gaussian errors
# get about the interval that their exact law gives.
_REACH_OF_SQUARES = 8.0
_REACH_OF_DISTANCES = 5.0
_REACH_OF_R2 = 4.0


@dataclass(frozen=True)
class Jaccard:
    """The scale ``J = F1 / (2 - F1)``, which is the proportion ``TP / (TP + FP + FN)``."""

    def transform(self, theta: Floats) -> Floats:
        return theta / (2 - theta)

    def derivative(self, theta: Floats) -> Floats:
        return 2 / (2 - theta) ** 2

    def inverse(self, value: Floats) -> Floats:
        proportion = np.clip(value, 0, 1)
        return 2 * proportion / (1 + proportion)


@dataclass(frozen=True)
class SignedSquare:
    """The scale ``theta |theta|``, on which a root mean square, or its negative, is a mean."""

    def transform(self, theta: Floats) -> Floats:
        return np.asarray(theta * np.abs(theta))

    def derivative(self, theta: Floats) -> Floats:
        return np.asarray(2 * np.abs(theta))

    def inverse(self, value: Floats) -> Floats:
        return np.asarray(np.sign(value) * np.sqrt(np.abs(value)))


class Classes(NamedTuple):
    """The class labels of the whole table, which every segment of it shares."""

    labels: list[Label]
    # The places of the labels that occur in y, and of the positive one.
    true: Ints
    positive: int


class MetricScores(NamedTuple):
    """A metric's estimate for each model, and the samples whose means give its error."""

    estimate: Floats
    samples: list[InfluenceSample]
    # For each sample, the value that every row would have there if it had the other label.
    relabelled: list[Floats] | None = None


# Metrics of predicted labels


def _proportion(
    is_hit: Mask, share: Floats, rows: slice | Mask = _ALL_ROWS, counts: Mask | bool = True
) -> MetricScores:
    """Return the proportion of hits among some rows. ``is_hit`` has shape (n, K).

    ``rows`` picks the same rows for every model, and ``counts``, of shape (n, K), each one's own.
    """
    values = np.where(counts, is_hit[rows], np.nan)
    sample = InfluenceSample(rows, values, limits=_UNIT_LIMITS)
    return MetricScores(present_mean(values, share[rows]), [sample])


def accuracy(X: Floats, y: Floats, share: Floats, classes: Classes) -> MetricScores:
    return _proportion(np.equal(X, y[:, None]), share)


def recall(X: Floats, y: Floats, share: Floats, classes: Classes) -> MetricScores:
    """TP / (TP + FN)."""
    return _proportion(np.equal(X, classes.positive), share, rows=y == classes.positive)


def false_positive_rate(X: Floats, y: Floats, share: Floats, classes: Classes) -> MetricScores:
    """FP / (FP + TN)."""
    return _proportion(np.equal(X, classes.positive), share, rows=y != classes.positive)


def false_negative_rate(X: Floats, y: Floats, share: Floats, classes: Classes) -> MetricScores:
    """FN / (TP + FN)."""
    return _proportion(np.not_equal(X, classes.positive), share, rows=y == classes.positive)


def true_negative_rate(X: Floats, y: Floats, share: Floats, classes: Classes) -> MetricScores:
    """TN / (FP + TN), which is also called the specificity."""
    return _proportion(np.not_equal(X, classes.positive), share, rows=y != classes.positive)


def selection_rate(X: Floats, y: Floats, share: Floats, classes: Classes) -> MetricScores:
    """The share of all the rows that are predicted to be positive."""
    return _proportion(np.equal(X, classes.positive), share)


def precision(X: Floats, y: Floats, share: Floats, classes: Classes) -> MetricScores:
    """TP / (TP + FP)."""
    return _proportion(np.equal(X, y[:, None]), share, counts=np.equal(X, classes.positive))


def f1(X: Floats, y: Floats, share: Floats, classes: Classes) -> MetricScores:
    """2 J / (1 + J), where Jaccard's index J = TP / (TP + FP + FN) is a proportion.

    The sample's weight is the derivative, 2 / (1 + J)^2. Without a positive row there is no F1.
    """
    is_positive = (y == classes.positive)[:, None]
    is_predicted = np.equal(X, classes.positive)
    counts = (is_predicted | is_positive) & is_positive.any()
    jaccard, (sample,), _ = _proportion(is_predicted & is_positive, share, counts=counts)
    return MetricScores(
        2 * jaccard / (1 + jaccard), [sample._replace(weight=2 / (1 + jaccard) ** 2)]
    )


def balanced_accuracy(X: Floats, y: Floats, share: Floats, classes: Classes) -> MetricScores:
    """The mean of the classes' recalls. Each class is a sample of its own."""
    is_right = np.equal(X, y[:, None])
    recalls = [_proportion(is_right, share, rows=y == label) for label in classes.true]
    samples = [of_class.samples[0]._replace(weight=1 / len(recalls)) for of_class in recalls]
    return MetricScores(np.mean([of_class.estimate for of_class in recalls], axis=0), samples)


def f1_macro(X: Floats, y: Floats, share: Floats, classes: Classes) -> MetricScores:
    """The mean of F = 2 TP / S over the C classes that occur, where S = 2 TP + FP + FN.

    A right row has the influence 2 (1 - F) / (C S), at its class. A wrong one has -F / (C S) at
    its true class, plus the same at the predicted one.
    """
    truth = y.astype(int)
    true_share = np.bincount(truth, share, len(classes.labels)).astype(float)
    estimate, floor, ceiling, bias = np.full((4, X.shape[1]), np.nan)
    influence = np.full(X.shape, np.nan)
    # Rows that lack one of the whole table's classes give no evidence.
    if true_share[classes.true].all():
        for model, predicted in enumerate(X.astype(int).T):
            is_right = predicted == truth
            class_f1, size = _f1_of_classes(predicted, truth, share, true_share)
            n_classes = np.count_nonzero(size)
            estimate[model] = class_f1.sum() / n_classes

            class_weight = np.where(size > 0, 1 / size / n_classes, 0)
            gain = 2 * (1 - class_f1) * class_weight
            loss = class_f1 * class_weight
            influence[:, model] = np.where(is_right, gain[truth], -loss[truth] - loss[predicted])
            # The worst row confuses the two classes that have most to lose.
            floor[model] = -np.sort(loss)[-2:].sum()
            ceiling[model] = gain.max()
            bias[model] = np.mean(_bias_of_f1(class_f1, len(y) * size)[size > 0])
    limits = (estimate + floor, estimate + ceiling, np.inf)
    sample = InfluenceSample(_ALL_ROWS, influence + estimate, limits=limits, bias=bias)
    return MetricScores(estimate, [sample])


def f1_weighted(X: Floats, y: Floats, share: Floats, classes: Classes) -> MetricScores:
    """The mean of the classes' F = 2 TP / S, each weighted by its share p of the truth.

    The shares are estimated too, so a row's value starts from the F of its true class. A right row
    adds 2 p (1 - F) / S. A wrong one takes away p F / S at both the true and the predicted class.
    """
    truth = y.astype(int)
    true_share = np.bincount(truth, share, len(classes.labels)).astype(float)
    estimate, floor, ceiling, bias = np.empty((4, X.shape[1]))
    values = np.empty(X.shape)
    for model, predicted in enumerate(X.astype(int).T):
        class_f1, size = _f1_of_classes(predicted, truth, share, true_share)
        estimate[model] = present_mean(class_f1[:, None], true_share)[0]

        class_weight = np.where(size > 0, true_share / size, 0)
        if_right = class_f1 + 2 * (1 - class_f1) * class_weight
        loss = class_f1 * class_weight
        if_wrong = class_f1 - loss
        values[:, model] = np.where(
            predicted == truth, if_right[truth], if_wrong[truth] - loss[predicted]
        )
        floor[model] = if_wrong[classes.true].min() - loss.max()
        ceiling[model] = max(if_right.max(), 1)
        bias[model] = true_share @ _bias_of_f1(class_f1, len(y) * size)
    sample = InfluenceSample(_ALL_ROWS, values, limits=(floor, ceiling, np.inf), bias=bias)
    return MetricScores(estimate, [sample])


def _f1_of_classes(
    predicted: Ints, truth: Ints, share: Floats, true_share: Floats
) -> tuple[Floats, Floats]:
    """Return each class's F1, which is 0 if it never occurs, and its S = 2 TP + FP + FN."""
    size = np.add(true_share, np.bincount(predicted, share, len(true_share)), dtype=float)
    true_positives = np.bincount(truth, share * (predicted == truth), len(true_share))
    return np.nan_to_num(2 * true_positives / size).clip(0, 1), size


def _bias_of_f1(class_f1: Floats, size: Floats | Ints) -> Floats:
    """Return each class's bias to second order, -2 var(J) / (1 + J)^3.

    F1 = 2 J / (1 + J) is concave in Jaccard's J, so it comes out low in every class, and a mean
    over the classes does not cancel that. ``size`` is 2 TP + FP + FN, in rows.
    """
    jaccard = class_f1 / (2 - class_f1)
    # J is a proportion of TP + FP + FN rows. One row shows no variance, so it gets the largest.
    n_rows = size * (1 - class_f1 / 2)
    variance = np.where(n_rows > 1.5, jaccard * (1 - jaccard) / (n_rows - 1), 0.25)
    return -2 * variance / (1 + jaccard) ** 3


# Metrics of predicted probabilities and numbers


def roc_auc(X: Floats, y: Floats, share: Floats, classes: Classes) -> MetricScores:
    """The mean placement of the positive rows (DeLong, DeLong and Clarke-Pearson, 1988).

    A row's placement is the share of the other class that it is rightly ranked against, with a
    tie as a half. The placements of the two classes are two independent samples.
    """
    is_positive = y == classes.positive
    positive_share = share * is_positive
    negative_share = share * ~is_positive
    # The placement that each row would have as a member of either class, of shape (K, n).
    as_positive, as_negative = np.empty((2, *X.T.shape))
    for model, scores in enumerate(X.T):
        rank = _dense_ranks(scores)
        negatives_below = _share_before(np.bincount(rank, negative_share))
        positives_above = _share_before(np.bincount(rank, positive_share)[::-1])[::-1]
        as_positive[model] = negatives_below[rank]
        as_negative[model] = positives_above[rank]
    samples = [
        InfluenceSample(rows, placements.compress(rows, axis=1).T, limits=_UNIT_LIMITS)
        for rows, placements in ((is_positive, as_positive), (~is_positive, as_negative))
    ]
    estimate = present_mean(samples[0].values, share[is_positive])
    return MetricScores(estimate, samples, relabelled=[as_positive.T, as_negative.T])


def average_precision(X: Floats, y: Floats, share: Floats, classes: Classes) -> MetricScores:
    """The mean, over the positive rows, of the precision P at each one's own score.

    Let N be the share of the rows that score at least as high, and p the share of positives. A row
    with the label t, 1 or 0, enters the precision of every positive row j that it does not score
    below. So its influence is ``(t (P - estimate) + sum(share_j (t - P_j) / N_j)) / p``.
    """
    is_positive = y == classes.positive
    prevalence = share @ is_positive or np.nan
    # The share of one more row, of the kind that the weights favour.
    one_row = share @ share
    estimate, floor, ceiling, bias = np.empty((4, X.shape[1]))
    # The value that each row would have as a member of either class, of shape (K, n).
    as_positive, as_negative = np.empty((2, *X.T.shape))
    for model, scores in enumerate(X.T):
        rank = _dense_ranks(scores)
        # These have an entry for each distinct score, from the lowest up.
        positives = np.bincount(rank, share * is_positive)
        at_or_above = np.cumsum(np.bincount(rank, share)[::-1])[::-1]
        precisions = np.cumsum(positives[::-1])[::-1] / at_or_above
        step_in_recall = positives / prevalence
        mean = present_mean(precisions[:, None], step_in_recall)[0]
        estimate[model] = mean

        gain = np.cumsum(step_in_recall * (1 - precisions) / at_or_above)
        loss = np.cumsum(step_in_recall * precisions / at_or_above)
        as_positive[model] = (mean + (precisions - mean) / prevalence + gain)[rank]
        as_negative[model] = (mean - loss)[rank]

        # The best row is a positive one at the top. The worst is a negative one there, or a
        # positive one at the bottom.
        with_one_more = step_in_recall / (at_or_above + one_row)
        ceiling[model] = mean + (1 - mean) / prevalence + with_one_more @ (1 - precisions)
        floor[model] = mean - max(with_one_more @ precisions, mean / prevalence - 1)
        # Each positive row counts itself in its precision, which adds (1 - P) / rows to that.
        bias[model] = gain[-1] / len(y)
    values = np.where(is_positive, as_positive, as_negative).T
    relabelled = np.where(is_positive, as_negative, as_positive).T
    # Rows that lack either class give no evidence.
    if is_positive.all():
        values = np.full(X.shape, np.nan)
    sample = InfluenceSample(_ALL_ROWS, values, limits=(floor, ceiling, np.inf), bias=bias)
    return MetricScores(estimate, [sample], relabelled=[relabelled])


def _dense_ranks(scores: Floats) -> Ints:
    """Return the place of each score among the distinct ones, counted from 0."""
    order = np.argsort(scores)
    ordered = scores[order]
    ranks = np.zeros(len(order), dtype=np.intp)
    ranks[order[1:]] = np.cumsum(ordered[1:] != ordered[:-1])
    return ranks


def _share_before(weights: Floats | Ints) -> Floats:
    """Return the share of the weight that precedes each entry, with half of the entry's own."""
    cumulative = np.cumsum(weights)
    return np.asarray((cumulative - weights / 2) / cumulative[-1])


def _mean_loss(
    losses: Floats, share: Floats, limits: tuple[float, float, Floats | float] | None
) -> MetricScores:
    sample = InfluenceSample(_ALL_ROWS, losses, limits=limits)
    return MetricScores(present_mean(losses, share), [sample])


def brier_score(X: Floats, y: Floats, share: Floats, classes: Classes) -> MetricScores:
    """The mean square of the probability that was given to the wrong class."""
    of_wrong_class = np.where((y == classes.positive)[:, None], 1 - X, X)
    scores = _mean_loss(of_wrong_class**2, share, _UNIT_LIMITS)
    return scores._replace(relabelled=[(1 - of_wrong_class) ** 2])


def log_loss(X: Floats, y: Floats, share: Floats, classes: Classes) -> MetricScores:
    """The mean of -log(probability of the true class), clipped as scikit-learn clips it."""
    epsilon = np.finfo(float).eps

    def losses(is_positive: Mask) -> Floats:
        of_true_class = np.where(is_positive[:, None], X, 1 - X)
        return np.asarray(-np.log(of_true_class.clip(epsilon, 1 - epsilon)))

    # A calibrated model has a loss this large in one sample of four.
    least_reach = np.log(4 * len(X))
    scores = _mean_loss(losses(y == classes.positive), share, (0.0, np.inf, least_reach))
    return scores._replace(relabelled=[losses(y != classes.positive)])


def mean_squared_error(X: Floats, y: Floats, share: Floats, classes: Classes) -> MetricScores:
    losses = (X - y[:, None]) ** 2
    return _mean_loss(losses, share, (0.0, np.inf, _REACH_OF_SQUARES * (share @ losses)))


def root_mean_squared_error(X: Floats, y: Floats, share: Floats, classes: Classes) -> MetricScores:
    """The root of the mean squared error. The sample's weight is the derivative, 1 / (2 root)."""
    mean_square, (sample,), _ = mean_squared_error(X, y, share, classes)
    root = np.sqrt(mean_square)
    return MetricScores(root, [sample._replace(weight=1 / (2 * np.where(root > 0, root, np.nan)))])


def mean_absolute_error(X: Floats, y: Floats, share: Floats, classes: Classes) -> MetricScores:
    losses = np.abs(X - y[:, None])
    return _mean_loss(losses, share, (0.0, np.inf, _REACH_OF_DISTANCES * (share @ losses)))


def r2(X: Floats, y: Floats, share: Floats, classes: Classes) -> MetricScores:
    """1 - u, where u = mean(e^2) / mean(d^2) for the errors e and the deviations d of y.

    As for any ratio of means, a row's influence on u is (e^2 - u d^2) / mean(d^2).
    """
    squared_errors = (X - y[:, None]) ** 2
    # Starting from a row leaves a constant y exactly 0, and then there is no r2.
    shifted = y - y[0]
    squared_deviations = (shifted - share @ shifted) ** 2
    variance = share @ squared_deviations or np.nan
    unexplained = share @ squared_errors / variance
    estimate = 1 - unexplained
    values = estimate - (squared_errors - unexplained * squared_deviations[:, None]) / variance
    limits = (-np.inf, np.inf, _REACH_OF_R2 * unexplained)
    return MetricScores(estimate, [InfluenceSample(_ALL_ROWS, values, limits=limits)])


def own_loss(X: Floats, y: Floats, share: Floats, classes: Classes) -> MetricScores:
    """The mean of a user's loss, which X already holds. Nothing is known of its range."""
    return _mean_loss(X, share, None)
