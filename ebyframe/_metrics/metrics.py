"""The metrics by name, with the statistics of their scores and of differences of scores."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ebyframe._aggregates.kept_rows import KeptRows
from ebyframe._metrics.functions import (
    Classes,
    Jaccard,
    MetricScores,
    SignedSquare,
    accuracy,
    average_precision,
    balanced_accuracy,
    brier_score,
    f1,
    f1_macro,
    f1_weighted,
    false_negative_rate,
    false_positive_rate,
    log_loss,
    mean_absolute_error,
    mean_squared_error,
    own_loss,
    precision,
    r2,
    recall,
    roc_auc,
    root_mean_squared_error,
    selection_rate,
    true_negative_rate,
)
from ebyframe._metrics.spelling import intended_name
from ebyframe._standard_errors.influence import InfluenceSample, influence_statistic, present_mean
from ebyframe._standard_errors.statistic import Scale, Statistic, Unbounded
from ebyframe._typing import Floats, Ints

# How far out to expect a difference of two models' errors at least, in its mean absolute
# deviations.
_REACH_OF_DIFFERENCES = 8.0


@dataclass(frozen=True)
class Metric:
    """A metric's function, with what it takes and what is known of its values."""

    name: str
    compute: Callable[[Floats, Floats, Floats, Classes], MetricScores]
    # What the predictions must be.
    wants: Literal["labels", "probabilities", "scores", "numbers", "anything"]
    # The least and the greatest possible value.
    space: tuple[float, float] = (0.0, 1.0)
    # Whether less is better.
    is_loss: bool = False
    # Whether it sets one class against the others.
    is_binary: bool = True
    # Whether it is a binomial proportion, on its scale if it has one.
    is_proportion: bool = False
    # The scale on which its interval is built, if not its own.
    scale: Scale | None = None
    # The factor on what ``compute`` returns, which is -1 for a name that starts with "neg_".
    sign: int = 1

    @property
    def needs_truth(self) -> bool:
        return self.compute is not selection_rate

    @property
    def sets_classes_apart(self) -> bool:
        """Whether it combines what happens in each true class, and is no one mean of rows."""
        return self.compute in (
            balanced_accuracy,
            f1_macro,
            f1_weighted,
            roc_auc,
            average_precision,
        )

    def linearized(self, rows: KeptRows) -> tuple[Floats, list[InfluenceSample]]:
        """Return the score of each column of the rows, and the samples that carry its error."""
        return self._signed(self.compute(rows.X, rows.y, rows.share, rows.context))

    def statistic(self, rows: KeptRows, models: Ints) -> Statistic:
        """Return the statistic of the score of each of these columns of the rows."""
        statistic = self._signed_statistic(rows, self._scores(rows, models))
        # A mean of F1s is no mean of shares, and one row can move it by more than its range.
        if not np.isfinite(self.space).all() or self.compute in (f1_macro, f1_weighted):
            return replace(statistic, scale=self.scale, bounds=None)
        bounds = np.outer(self.space, np.ones(len(models)))
        if self.scale is not None and self.is_proportion:
            # The statistic is linear, so the proportion's range is carried over along the tangent.
            to_ends = bounds - self.scale.transform(statistic.estimate)
            bounds = statistic.estimate + to_ends / self.scale.derivative(statistic.estimate)
        return replace(statistic, scale=self.scale, bounds=bounds)

    def statistic_against(self, rows: KeptRows, models: Ints, baseline: int) -> Statistic:
        """Return the statistic of each of these models' scores minus the baseline's."""
        scores = self._scores(rows, np.append(models, baseline))
        first = np.arange(len(models))
        second = np.full(len(models), len(models))
        return self._signed_statistic(rows, _paired_scores(scores, rows.share, first, second))

    def statistics_of_pairs(self, rows: KeptRows, blocks: Iterable[Ints]) -> list[Statistic]:
        """Return a statistic of differences for each block of pairs, of shape (n_pairs, 2).

        Every model is scored only once.
        """
        scores = self.compute(rows.X, rows.y, rows.share, rows.context)
        return [
            self._signed_statistic(
                rows, _paired_scores(scores, rows.share, pairs[:, 0], pairs[:, 1])
            )
            for pairs in blocks
        ]

    def _scores(self, rows: KeptRows, models: Ints) -> MetricScores:
        # Taking rows of the transpose keeps each model's column contiguous.
        return self.compute(rows.X.T[models].T, rows.y, rows.share, rows.context)

    def _signed(self, scores: MetricScores) -> tuple[Floats, list[InfluenceSample]]:
        samples = [sample._replace(weight=self.sign * sample.weight) for sample in scores.samples]
        return self.sign * scores.estimate, samples

    def _signed_statistic(self, rows: KeptRows, scores: MetricScores) -> Statistic:
        estimate, samples = self._signed(scores)
        statistic = influence_statistic(rows, estimate, samples)
        # Only some rows are behind a metric, such as the positive ones behind a recall.
        n_counted = sum(np.sum(~np.isnan(sample.values), axis=0) for sample in samples)
        return replace(statistic, n_counted=np.asarray(n_counted, dtype=float))


def _error_metric(compute: Callable[[Floats, Floats, Floats, Classes], MetricScores]) -> Metric:
    name = compute.__name__
    return Metric(name, compute, "numbers", (0.0, np.inf), is_loss=True, is_binary=False)


def _negated(loss: Metric) -> Metric:
    """Return the loss with its sign turned, under the name that scikit-learn's scorers use."""
    space = (-loss.space[1], 0.0)
    return replace(loss, name=f"neg_{loss.name}", space=space, is_loss=False, sign=-1)


_PLAIN_METRICS = [
    Metric("accuracy", accuracy, "labels", is_binary=False, is_proportion=True),
    Metric("balanced_accuracy", balanced_accuracy, "labels", is_binary=False),
    Metric("precision", precision, "labels", is_proportion=True),
    Metric("recall", recall, "labels", is_proportion=True),
    Metric("false_positive_rate", false_positive_rate, "labels", is_loss=True, is_proportion=True),
    Metric("false_negative_rate", false_negative_rate, "labels", is_loss=True, is_proportion=True),
    Metric("true_positive_rate", recall, "labels", is_proportion=True),
    Metric("true_negative_rate", true_negative_rate, "labels", is_proportion=True),
    Metric("specificity", true_negative_rate, "labels", is_proportion=True),
    Metric("selection_rate", selection_rate, "labels", is_proportion=True),
    Metric("f1", f1, "labels", is_proportion=True, scale=Jaccard()),
    Metric("f1_macro", f1_macro, "labels", is_binary=False),
    Metric("f1_weighted", f1_weighted, "labels", is_binary=False),
    Metric("roc_auc", roc_auc, "scores"),
    Metric("average_precision", average_precision, "scores"),
    Metric("log_loss", log_loss, "probabilities", (0.0, np.inf), is_loss=True),
    Metric("brier_score", brier_score, "probabilities", is_loss=True),
    _error_metric(mean_squared_error),
    replace(_error_metric(root_mean_squared_error), scale=SignedSquare()),
    _error_metric(mean_absolute_error),
    Metric("r2", r2, "numbers", (-np.inf, 1.0), is_binary=False, scale=Unbounded(-np.inf, 1.0)),
]
_NEGATED_LOSSES = [
    _negated(metric) for metric in _PLAIN_METRICS if metric.is_loss and not metric.is_proportion
]
METRICS = {metric.name: metric for metric in _PLAIN_METRICS + _NEGATED_LOSSES}
# The libraries whose functions stand for the metrics of the same names.
_LIBRARIES = ("sklearn.", "fairlearn.")


def find_metric(given: object) -> Metric:
    """Return the metric for a name, a library's function, or a user's loss for each row."""
    is_from_library = str(getattr(given, "__module__", "")).startswith(_LIBRARIES)
    if callable(given) and not is_from_library:
        name = getattr(given, "__name__", "<lambda>").replace("<lambda>", "loss")
        return Metric(name, own_loss, "anything", (-np.inf, np.inf), is_loss=True, is_binary=False)
    name = str(getattr(given, "__name__", given))
    for spelling in (name, name.removesuffix("_score"), name.removesuffix("_loss")):
        if spelling in METRICS:
            return METRICS[spelling]
    intended = intended_name(name, METRICS)
    suggestion = f" Did you mean {intended!r}?" if intended else ""
    raise ValueError(
        f"The metric {name!r} is not known.{suggestion} Give one of {', '.join(METRICS)}, or a "
        "function (y, prediction) that returns a loss for each row."
    )


# Differences between models that were scored on the same rows


def _paired_scores(scores: MetricScores, share: Floats, first: Ints, second: Ints) -> MetricScores:
    """Return the score of each of the first models minus that of the matching second one."""
    samples = []
    for at, sample in enumerate(scores.samples):
        relabelled = None if scores.relabelled is None else scores.relabelled[at]
        samples.append(_paired_sample(sample, relabelled, share[sample.rows], first, second))
    return MetricScores(scores.estimate[first] - scores.estimate[second], samples)


def _paired_sample(
    sample: InfluenceSample, relabelled: Floats | None, share: Floats, first: Ints, second: Ints
) -> InfluenceSample:
    """Return the sample of the row-by-row differences, with the limits of one not yet seen."""
    if np.ptp(second) == 0:
        # A common baseline is worked out once.
        second = second[:1]
    first_values, *first_bounds = _linearized(sample, share, first)
    second_values, *second_bounds = _linearized(sample, share, second)
    differences = first_values - second_values
    if sample.limits is None:
        return InfluenceSample(sample.rows, differences, is_paired=True)

    first_floor, first_ceiling = first_bounds
    second_floor, second_ceiling = second_bounds
    reach = _for_models(sample.limits[2], sample, first)
    if relabelled is not None:
        # The predictions show how far the models can disagree on a row of either class.
        disagreement = np.abs(relabelled.T[first] - relabelled.T[second]).max(axis=1, initial=0)
        reach = np.minimum(reach, disagreement)
    elif not np.isinf(reach).all():
        deviations = np.abs(differences - present_mean(differences, share))
        reach = _REACH_OF_DIFFERENCES * present_mean(deviations, share)
    limits = (first_floor - second_ceiling, first_ceiling - second_floor, reach)
    bias = None if sample.bias is None else sample.bias[first] - sample.bias[second]
    return InfluenceSample(sample.rows, differences, limits=limits, is_paired=True, bias=bias)


def _linearized(sample: InfluenceSample, share: Floats, models: Ints) -> list[Floats]:
    """Return some models' values in the score's own units, then any floor and ceiling of theirs.

    Two models can be subtracted row by row only if each has a value on every row. With the
    sample's weight w, a model's mean m and the share p of the rows that count for it, a value x
    becomes w m + w (x - m) / p. A row that does not count gets w m, and so has no influence.
    """
    values = sample.values.T[models].T
    weight = _for_models(sample.weight, sample, models)
    mean = present_mean(values, share)
    counts = ~np.isnan(values)
    slope = weight * np.where(counts.all(axis=0), 1.0, share.sum() / (share @ counts))
    intercept = (weight - slope) * mean
    originals = [np.where(counts, values, mean)]
    if sample.limits is not None:
        originals += [_for_models(bound, sample, models) for bound in sample.limits[:2]]
    return [slope * original + intercept for original in originals]


def _for_models(value: Floats | float, sample: InfluenceSample, models: Ints) -> Floats:
    """Pick some models' entries of what is one number for all the models, or one for each."""
    return np.broadcast_to(value, sample.values.shape[1])[models]
