"""The order of a leaderboard's candidates, and the parts that keep the guarantee for that order."""

from dataclasses import dataclass

import numpy as np

from ebyframe._analyses.entries import Entries, quietly
from ebyframe._analyses.expected import forecast_scores
from ebyframe._typing import Floats, Ints
from ebyframe.compose import SelectiveInference
from ebyframe.reporters import CalibratedEBY, PostSelectionReporter, Winners
from ebyframe.selection import TopK


@dataclass(frozen=True)
class CautiousEnd:
    """A score to rank by: the worse end of each interval at delta / K, where all cover at once."""

    # 1 where higher is better, and -1 where lower is.
    sign: int

    def __call__(self, reporter: PostSelectionReporter) -> Floats:
        info = reporter.parameter_info_
        lower, upper = reporter.constructor_.interval(reporter.delta / len(info))
        return np.where(info.informed, lower if self.sign > 0 else -upper, np.nan)


@dataclass(frozen=True, eq=False)
class ForecastOrder:
    """A score to rank by: minus each candidate's place among the forecasts, made beforehand."""

    places: Ints

    @classmethod
    def of(cls, entries: Entries, sign: int) -> "ForecastOrder":
        """Forecast every candidate. Ties go to the better estimate, and no forecast goes last."""
        fitted = quietly(*entries.each())
        expected = forecast_scores(fitted, entries.own_errors)
        if expected is None or np.isnan(expected).all():
            n_informed = fitted.parameter_info_.informed.sum()
            raise ValueError(
                "rank_by='expected' needs a forecast, which takes ten or more candidates with "
                f"standard errors; X has {n_informed}. Leave rank_by out."
            )
        return cls(np.argsort(np.lexsort([-sign * fitted.estimate_, -sign * expected])))

    def __call__(self, reporter: PostSelectionReporter) -> Floats:
        return -self.places.astype(float)


def fit_parts(
    entries: Entries, rank_by: str, n_best: int, sign: int, delta: float
) -> SelectiveInference:
    """Fit the rule that picks the best, and the reporter that is narrowest for it.

    Both reporters hold for any rule that picks a preset number. ``Winners`` is the narrower only
    where it gets the best estimates, and those have like errors.
    """
    if rank_by == "estimate":
        selector = TopK(n_best, "estimate" if sign > 0 else "neg_estimate")
    elif rank_by == "cautious":
        selector = TopK(n_best, CautiousEnd(sign))
    else:
        selector = TopK(n_best, ForecastOrder.of(entries, sign))
    constructor, X, y = entries.each()
    reporter: PostSelectionReporter = CalibratedEBY(constructor, n_selected=n_best, delta=delta)
    if rank_by == "estimate" and entries.is_even and n_best <= len(entries.names) / 2:
        direction = "largest" if sign > 0 else "smallest"
        reporter = Winners(constructor, n_selected=n_best, direction=direction, delta=delta)
    return SelectiveInference(selector, reporter).fit(X, y)


def score_of(inference: SelectiveInference) -> object:
    """Return what a leaderboard's parts rank by: a ``CautiousEnd``, a ``ForecastOrder`` or text."""
    selector = inference.selector
    assert isinstance(selector, TopK)
    return selector.by


def best_first(inference: SelectiveInference, sign: int) -> Ints:
    """Return all the candidates, in the order in which the fitted rule would pick them."""
    by = score_of(inference)
    reporter = inference.reporter_
    scores = by(reporter) if callable(by) else sign * reporter.parameter_info_.estimate
    return np.argsort(-scores, kind="stable")
