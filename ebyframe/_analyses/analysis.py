"""What Leaderboard, Experiment and Subgroups share."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from ebyframe._base.ci import CIConstructor
from ebyframe._input.numbers import check_choice
from ebyframe._metrics.predictions import NEEDS_POS_LABEL
from ebyframe._numerics.forecast import posterior_means
from ebyframe._pickling.names import versioned
from ebyframe._report.report import Report
from ebyframe._typing import Floats
from ebyframe.compose import SelectiveInference
from ebyframe.estimands import Score
from ebyframe.reporters import CalibratedEBY
from ebyframe.selection import ExcludesNull

_FEWEST_FOR_A_FORECAST = 10


@versioned
class Analysis(BaseEstimator):
    inference_: SelectiveInference

    def _adopt(self, columns: pd.Index, **fitted: Any) -> None:
        """Take on a whole fit at once, so that a refusal leaves the earlier one as it was."""
        vars(self).pop("feature_names_in_", None)
        vars(self).update(fitted, n_features_in_=len(columns))
        if columns.inferred_type == "string":
            self.feature_names_in_ = columns.to_numpy(dtype=object)

    def _rows(self, rows: Any, default: str) -> Report:
        check_is_fitted(self)
        if rows is not None and check_choice("rows", rows, (default, "all")) == "all":
            every = np.ones(len(self.inference_.parameter_info_), dtype=bool)
            return self.inference_.reporter_.report(every)
        return self.inference_.report()


def findings(constructor: CIConstructor, delta: float) -> SelectiveInference:
    return SelectiveInference(ExcludesNull(0), CalibratedEBY(constructor, delta=delta))


def errors_of(constructor: CIConstructor) -> Floats:
    """Standard errors read off the intervals, which give a perfect score one too."""
    lower, upper = constructor.interval(2 * special.ndtr(-1))
    return np.where(constructor.parameter_info_.informed, (upper - lower) / 2, np.nan)


def expected_column(
    report: Report, estimate: Floats, stderr: Any, scales: Any = 0
) -> dict[str, Any]:
    """The forecasts of the reported rows, each among the candidates on its scale."""
    expected, scales = np.full(len(estimate), np.nan), np.broadcast_to(scales, len(estimate))
    members = [scales == scale for scale in np.unique(scales)]
    if not (members := [own for own in members if own.sum() >= _FEWEST_FOR_A_FORECAST]):
        return {}
    errors = stderr()
    for own in members:
        expected[own] = posterior_means(estimate[own], errors[own])
    return {"expected": expected[report.selected]}


def as_score(metric: Any, clusters: Any) -> Score:
    if not isinstance(metric, Score):
        return Score(metric, clusters=clusters)
    if metric.baseline is not None or metric.weights is not None or metric.clusters is not None:
        raise ValueError(
            f"{metric!r} may set only its metric and pos_label here. Give clusters to the "
            "estimator; for a baseline or weights, use CalibratedEBY(RobustCI(Score(...)))."
        )
    score: Score = clone(metric).set_params(clusters=clusters)
    return score


def pos_label_advice(argument: str) -> dict[str, str]:
    """Return the way out, for a vocabulary, where a metric needs to know the positive class."""
    advice = f"Write {argument}=Score(name, pos_label=...), from ebyframe.estimands."
    return {NEEDS_POS_LABEL: advice}
