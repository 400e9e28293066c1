"""The gap between a segment and the rest within strata, for the estimands that allow it."""

from dataclasses import replace
from functools import partial

import numpy as np

from ebyframe._aggregates.kept_rows import KeptRows
from ebyframe._aggregates.summary import Mergeable
from ebyframe._input.table import Table
from ebyframe._metrics.metrics import find_metric
from ebyframe._standard_errors.influence import InfluenceSample, present_mean
from ebyframe._standard_errors.standardization import RowsInStrata, standardized_gap
from ebyframe._standard_errors.statistic import Statistic
from ebyframe._typing import Floats
from ebyframe.estimands._estimand import Contrast, Estimand, contrast_of, design_of
from ebyframe.estimands._mean import ArmMeans, Mean
from ebyframe.estimands._score import Score


def check_takes_strata(estimand: Estimand) -> None:
    """Refuse an estimand whose gap cannot be standardized."""
    is_mean = isinstance(estimand, Mean) and not isinstance(estimand, ArmMeans)
    is_score = isinstance(estimand, Score) and estimand.baseline is None
    if not (is_mean or is_score):
        raise ValueError(
            f"The strata of Segmented are for Mean, and for Score without a baseline; got "
            f"{estimand!r}. To compare arms within strata, give strata to Difference or Lift."
        )


def as_kept_rows(estimand: Estimand, summary: Mergeable, table: Table, omit: bool) -> KeptRows:
    """Return the rows behind a table's summary, which for a score is those rows already."""
    if isinstance(summary, KeptRows):
        return summary
    design = design_of(estimand)
    return design.rows(table, design.metric_columns(table).to_array(allow_nan=omit))


def gap_among_like_cases(estimand: Estimand, own: RowsInStrata, rest: RowsInStrata) -> Contrast:
    """Return each column's gap. The contrast is described as the estimand's own would be."""
    names, sources = design_of(estimand).labelled(own.names)
    metric = find_metric(estimand.metric) if isinstance(estimand, Score) else None
    gaps = []
    for column in range(len(names)):
        with np.errstate(all="ignore"):
            gap = standardized_gap(
                own.of_column(column),
                rest.of_column(column),
                partial(_linearized_mean, column) if metric is None else metric.linearized,
                by_class=metric is not None and metric.sets_classes_apart,
            )
        gaps.append(gap)
    statistic = Statistic.join(gaps)
    if own.rows.context is None and metric is None:
        return Contrast(statistic, names, "mean", "level", sources)
    # A score and a bounded mean know their own words and range, and need no rows to give them.
    described = contrast_of(estimand, own.rows.emptied(), None, complete=False)
    return replace(described, statistic=statistic)


def estimates_of_all_rows(estimand: Estimand, whole: RowsInStrata) -> Floats:
    """Return each column's plain estimate, in which the strata play no part."""
    if isinstance(estimand, Score):
        return contrast_of(estimand, whole.rows, None, complete=False).statistic.estimate
    return present_mean(whole.rows.X, whole.rows.share)


def _linearized_mean(column: int, rows: KeptRows) -> tuple[Floats, list[InfluenceSample]]:
    """Return the mean of one column and its sample. Any bounds are in the rows' ``context``."""
    limits = None if rows.context is None else (*rows.context[:, column], np.inf)
    return present_mean(rows.X, rows.share), [InfluenceSample(slice(None), rows.X, limits=limits)]
