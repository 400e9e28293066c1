"""The metrics by name. Each takes a column of predictions a model, the truth and the shares."""

from collections.abc import Callable
from dataclasses import dataclass
from difflib import get_close_matches
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from ebyframe._numerics.scales import Jaccard, Scale, Unbounded
from ebyframe._standard_errors.influence import InfluenceSample, present_mean
from ebyframe._typing import Floats, Ints, Mask

_EVERY, _SHARE = slice(None), (0.0, 1.0, np.inf)
# How many mean losses beyond the mean to expect one at least. With these, a dozen Gaussian errors
# get about the interval that their exact law gives.
_REACH_OF_SQUARES, _REACH_OF_DISTANCES, _REACH_OF_R2 = 8.0, 5.0, 4.0


class Classes(NamedTuple):
    """Of the whole table: its labels, which of them are in y, and the place of the positive one."""

    labels: list[Any]
    true: Ints
    positive: int


class Scored(NamedTuple):
    estimate: Floats
    strata: list[InfluenceSample]
    # For each stratum, the values that the rows would have there with the other label.
    relabelled: list[Floats] | None = None


def _proportion(hits: Mask, share: Floats, rows: Any = _EVERY, among: Any = True) -> Scored:
    values = np.where(among, hits[rows], np.nan)
    return Scored(present_mean(values, share[rows]), [InfluenceSample(rows, values, 1.0, _SHARE)])


def accuracy(X: Floats, y: Floats, share: Floats, classes: Classes) -> Scored:
    return _proportion(np.equal(X, y[:, None]), share)


def recall(X: Floats, y: Floats, share: Floats, classes: Classes) -> Scored:
    return _proportion(np.equal(X, classes.positive), share, y == classes.positive)


def false_positive_rate(X: Floats, y: Floats, share: Floats, classes: Classes) -> Scored:
    return _proportion(np.equal(X, classes.positive), share, y != classes.positive)


def precision(X: Floats, y: Floats, share: Floats, classes: Classes) -> Scored:
    return _proportion(np.equal(X, y[:, None]), share, among=np.equal(X, classes.positive))


def f1(X: Floats, y: Floats, share: Floats, classes: Classes) -> Scored:
    is_positive = y == classes.positive
    among = (np.equal(X, classes.positive) | is_positive[:, None]) & is_positive.any()
    hits = np.equal(X, classes.positive) & is_positive[:, None]
    jaccard, (stratum,), _ = _proportion(hits, share, among=among)
    return Scored(2 * jaccard / (1 + jaccard), [stratum._replace(weight=2 / (1 + jaccard) ** 2)])


def balanced_accuracy(X: Floats, y: Floats, share: Floats, classes: Classes) -> Scored:
    hits = np.equal(X, y[:, None])
    recalls = [_proportion(hits, share, y == label) for label in classes.true]
    strata = [found.strata[0]._replace(weight=1 / len(recalls)) for found in recalls]
    return Scored(np.mean([found.estimate for found in recalls], axis=0), strata)


def f1_macro(X: Floats, y: Floats, share: Floats, classes: Classes) -> Scored:
    size, truth = len(classes.labels), y.astype(int)
    actual = np.bincount(truth, share, size)
    estimate, floor, ceiling, bias = np.full((4, X.shape[1]), np.nan)
    values = np.full(X.shape, np.nan)
    for at, predicted in enumerate(X.astype(int).T if actual[classes.true].all() else ()):
        both, is_right = actual + np.bincount(predicted, share, size), predicted == truth
        scores = np.nan_to_num(2 * np.bincount(truth, share * is_right, size) / both).clip(0, 1)
        estimate[at] = scores.sum() / np.count_nonzero(both)
        pull = np.where(both > 0, 1 / both / np.count_nonzero(both), 0)
        gain, loss = 2 * (1 - scores) * pull, scores * pull
        values[:, at] = np.where(is_right, gain[truth], -loss[truth] - loss[predicted])
        floor[at], ceiling[at] = -np.sort(loss)[-2:].sum(), gain.max()
        # F1 is concave in J, so each class's comes out low, and the classes do not average that.
        jaccard, rows = scores / (2 - scores), len(y) * both * (1 - scores / 2)
        variance = np.where(rows > 1.5, jaccard * (1 - jaccard) / (rows - 1), 0.25)
        bias[at] = -np.mean((2 * variance / (1 + jaccard) ** 3)[both > 0])
    limits = estimate + floor, estimate + ceiling, np.inf
    return Scored(estimate, [InfluenceSample(_EVERY, values + estimate, 1.0, limits, bias=bias)])


def roc_auc(X: Floats, y: Floats, share: Floats, classes: Classes) -> Scored:
    """A row's placement is the share of the other class that it is rightly ranked against."""
    is_positive = y == classes.positive
    positive, negative = share * is_positive, share * ~is_positive
    as_positive, as_negative = np.empty((2, *X.T.shape))
    for at, scores in enumerate(X.T):
        order = np.argsort(scores)
        ranked, ties = scores[order], np.zeros(len(order), dtype=np.intp)
        ties[order[1:]] = np.cumsum(ranked[1:] != ranked[:-1])
        as_positive[at] = _below(np.bincount(ties, negative))[ties]
        as_negative[at] = _below(np.bincount(ties, positive)[::-1])[::-1][ties]
    strata = [
        InfluenceSample(rows, placements.compress(rows, axis=1).T, 1.0, _SHARE)
        for rows, placements in ((is_positive, as_positive), (~is_positive, as_negative))
    ]
    estimate = present_mean(strata[0].values, share[is_positive])
    return Scored(estimate, strata, [as_positive.T, as_negative.T])


def _below(weights: Any) -> Floats:
    running = np.cumsum(weights)
    return np.asarray((running - weights / 2) / running[-1])


def _loss(values: Floats, share: Floats, limits: Any, relabelled: Any = None) -> Scored:
    strata = [InfluenceSample(_EVERY, values, 1.0, limits)]
    return Scored(present_mean(values, share), strata, None if relabelled is None else [relabelled])


def brier_score(X: Floats, y: Floats, share: Floats, classes: Classes) -> Scored:
    miss = np.where((y == classes.positive)[:, None], 1 - X, X)
    return _loss(miss**2, share, _SHARE, (1 - miss) ** 2)


def log_loss(X: Floats, y: Floats, share: Floats, classes: Classes) -> Scored:
    tiny, is_positive = np.finfo(float).eps, (y == classes.positive)[:, None]
    own, other = (
        -np.log(np.where(rows, X, 1 - X).clip(tiny, 1 - tiny))
        for rows in (is_positive, ~is_positive)
    )
    # A calibrated model has a loss this large in one sample of four.
    return _loss(own, share, (0.0, np.inf, np.log(4 * len(X))), other)


def _error(power: int, reach: float, X: Floats, y: Floats, share: Floats, _: Any) -> Scored:
    values = np.abs(X - y[:, None]) ** power
    return _loss(values, share, (0.0, np.inf, reach * (share @ values)))


def r2(X: Floats, y: Floats, share: Floats, classes: Classes) -> Scored:
    squares, spread = (X - y[:, None]) ** 2, (y - y[0] - share @ (y - y[0])) ** 2
    variance = share @ spread or np.nan
    unexplained = share @ squares / variance
    values = 1 - unexplained - (squares - unexplained * spread[:, None]) / variance
    return Scored(
        1 - unexplained,
        [InfluenceSample(_EVERY, values, 1.0, (-np.inf, np.inf, _REACH_OF_R2 * unexplained))],
    )


def own_loss(X: Floats, y: Floats, share: Floats, classes: Classes) -> Scored:
    return _loss(X, share, None)


@dataclass(frozen=True)
class Metric:
    name: str
    compute: Callable[[Floats, Floats, Floats, Classes], Scored]
    wants: Literal["labels", "probabilities", "scores", "numbers", "anything"]
    space: tuple[float, float] = (0.0, 1.0)
    is_loss: bool = False
    # Whether it sets one class against the others.
    is_binary: bool = True
    is_proportion: bool = False
    scale: Scale | None = None
    sign: int = 1


_POSITIVE = (0.0, np.inf)
_NUMERIC: dict[str, Any] = {
    "wants": "numbers",
    "space": _POSITIVE,
    "is_loss": True,
    "is_binary": False,
}
METRICS = {
    metric.name: metric
    for metric in [
        Metric("accuracy", accuracy, "labels", is_binary=False, is_proportion=True),
        Metric("balanced_accuracy", balanced_accuracy, "labels", is_binary=False),
        Metric("precision", precision, "labels", is_proportion=True),
        Metric("recall", recall, "labels", is_proportion=True),
        Metric(
            "false_positive_rate", false_positive_rate, "labels", is_loss=True, is_proportion=True
        ),
        Metric("f1", f1, "labels", is_proportion=True, scale=Jaccard()),
        Metric("f1_macro", f1_macro, "labels", is_binary=False),
        Metric("roc_auc", roc_auc, "scores"),
        Metric("log_loss", log_loss, "probabilities", _POSITIVE, is_loss=True),
        Metric("brier_score", brier_score, "probabilities", is_loss=True),
        Metric("mean_squared_error", partial(_error, 2, _REACH_OF_SQUARES), **_NUMERIC),
        Metric("mean_absolute_error", partial(_error, 1, _REACH_OF_DISTANCES), **_NUMERIC),
        Metric("r2", r2, "numbers", (-np.inf, 1.0), is_binary=False, scale=Unbounded(-np.inf, 1.0)),
    ]
}
METRICS |= {
    f"neg_{name}": Metric(
        f"neg_{name}", x.compute, x.wants, (-x.space[1], 0.0), is_binary=x.is_binary, sign=-1
    )
    for name, x in METRICS.items()
    if x.is_loss and not x.is_proportion
}


def find_metric(given: Any) -> Metric:
    """By its name, by scikit-learn's function or that one's name, or as a loss for each row."""
    if callable(given) and not str(getattr(given, "__module__", "")).startswith("sklearn."):
        name = getattr(given, "__name__", "<lambda>").replace("<lambda>", "loss")
        return Metric(name, own_loss, "anything", (-np.inf, np.inf), True, is_binary=False)
    name = str(getattr(given, "__name__", given))
    for spelling in (name, name.removesuffix("_score"), name.removesuffix("_loss")):
        if spelling in METRICS:
            return METRICS[spelling]
    near = {"auc": "roc_auc", "mse": "mean_squared_error", "mae": "mean_absolute_error"}
    guess = near.get(name.lower()) or next(iter(get_close_matches(name.lower(), METRICS, 1)), "")
    raise ValueError(
        f"metric={given!r} is not known.{f' Did you mean {guess!r}?' * bool(guess)} Give one of "
        f"{', '.join(METRICS)}, or a function (y, prediction) that returns a loss for each row."
    )


# As for one model's squared errors, in mean absolute differences.
_REACH = 8.0


def paired(found: Scored, share: Floats, first: Ints, second: Ints) -> Scored:
    """The score of each of the first models minus that of the second."""
    others: list[Any] = found.relabelled or [None] * len(found.strata)
    strata = [
        _difference(stratum, relabelled, share[stratum.rows], first, second)
        for stratum, relabelled in zip(found.strata, others, strict=True)
    ]
    return Scored(found.estimate[first] - found.estimate[second], strata)


def _straightened(stratum: InfluenceSample, share: Floats, models: Ints) -> tuple[Any, ...]:
    """Some models' values on every row in the score's own units, with their floor and ceiling."""

    def own(values: Any) -> Any:
        return np.broadcast_to(values, stratum.values.shape[1])[models]

    values, weight = stratum.values.T[models].T, own(stratum.weight)
    centre, present = present_mean(values, share), ~np.isnan(values)
    # Where only some rows count for a model, each of those weighs more.
    gain = weight * np.where(present.all(axis=0), 1.0, share.sum() / (share @ present))
    limits = [] if stratum.limits is None else map(own, stratum.limits[:2])
    parts = np.where(present, values, centre), *limits
    return tuple(gain * part + (weight - gain) * centre for part in parts)


def _difference(
    stratum: InfluenceSample, relabelled: Floats | None, share: Floats, first: Ints, second: Ints
) -> InfluenceSample:
    # A baseline is worked out once.
    second = second[:1] if np.ptp(second) == 0 else second
    (own, *ends), (other, *other_ends) = (_straightened(stratum, share, x) for x in (first, second))
    gaps = own - other
    if stratum.limits is None:
        return InfluenceSample(stratum.rows, gaps, is_paired=True)
    reach = np.broadcast_to(stratum.limits[2], stratum.values.shape[1])[first]
    if relabelled is not None:
        # The predictions show how far the models can disagree on a row of either class.
        apart = np.abs(relabelled.T[first] - relabelled.T[second]).max(axis=1, initial=0)
        reach = np.minimum(reach, apart)
    elif not np.isinf(reach).all():
        reach = _REACH * present_mean(np.abs(gaps - present_mean(gaps, share)), share)
    limits = ends[0] - other_ends[1], ends[1] - other_ends[0], reach
    bias = None if stratum.bias is None else stratum.bias[first] - stratum.bias[second]
    return InfluenceSample(stratum.rows, gaps, 1.0, limits, True, bias)
