"""Variants of the public estimands, for the forms that a leaderboard's candidates come in."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ebyframe._aggregates.column_sums import Depth, every_pair_sums
from ebyframe._aggregates.groups import sorting_order
from ebyframe._aggregates.kept_rows import KeptRows
from ebyframe._aggregates.summary import ByArm
from ebyframe._input.arms import read_arms
from ebyframe._input.columns import side_column
from ebyframe._input.table import Table
from ebyframe._metrics.metrics import find_metric
from ebyframe._standard_errors.influence import InfluenceSample, influence_statistic, present_mean
from ebyframe._standard_errors.statistic import Statistic, mean_statistic
from ebyframe._typing import ColumnLike, Floats, Ints, Label, PerParameter
from ebyframe.estimands._column_pairs import Paired
from ebyframe.estimands._estimand import Contrast, Traits, column_pairs, design_of, pair_names
from ebyframe.estimands._mean import Mean
from ebyframe.estimands._score import Score

# A block of pairs holds about this many differences.
_BLOCK_CELLS = 2**20
# A difference not yet seen lies in [-1, 1], and its infinite reach puts it at the bound.
_LIMITS_OF_A_DIFFERENCE = (-1.0, 1.0, np.inf)


class CandidateMeans(Mean):
    """This is the mean of one column among the rows of each candidate, whom the last one names.

    The numbers are those of ``Segmented(Mean())``, but from one fit, so that the candidates can be
    rivals. Unlike ``ArmMeans``, it keeps totals only for the clusters that a candidate has.
    """

    def _summarize(self, table: Table, y: ColumnLike, omit: bool, depth: Depth) -> ByArm:
        candidates = read_arms(table, side_column(table, table.names[-1], "candidate"))
        ordered = table.take(np.arange(len(table.names) - 1)).reordered(
            sorting_order(candidates.codes)
        )
        edges = [0, *np.cumsum(np.bincount(candidates.codes))]
        summarize: Callable[..., Any] = super()._summarize
        parts = [summarize(ordered.rows(*span), None, omit, depth) for span in pairwise(edges)]
        summary = ByArm.of(candidates, parts)
        summary.names = table.names
        return summary

    def _contrast(self, summary: ByArm, sigma: PerParameter | None, *, complete: bool) -> Contrast:
        contrast_of_one = super()._contrast
        each = [contrast_of_one(summary.parts[arm], sigma, complete=False) for arm in summary.arms]
        first = each[0]
        levels = [pd.Index(summary.arms, tupleize_cols=False), first.names.repeat(len(each))]
        return replace(
            first,
            statistic=Statistic.join([contrast.statistic for contrast in each]),
            names=pd.MultiIndex.from_arrays(levels, names=[summary.names[-1], "parameter"]),
            sources=np.tile(design_of(self).metrics(summary.names[:-1]), (len(each), 1)),
        )


class SharePairs(Paired):
    """This is ``Paired`` for values in [0, 1], whose differences have known bounds.

    So always right against always wrong has a real interval. A pair uses the rows that have both.
    """

    @property
    def _traits(self) -> Traits:
        return replace(Traits.of_rows("unused"), has_limits=True).under(design_of(self))

    def _summarize(self, table: Table, y: ColumnLike, omit: bool, depth: Depth) -> Any:
        design = design_of(self)
        return design.rows(table, design.metric_columns(table).to_array(allow_nan=omit))

    def _contrast(self, summary: Any, sigma: PerParameter | None, *, complete: bool) -> Contrast:
        design = design_of(self)
        places = design.metrics(summary.names)
        names = summary.names[places]
        pairs = column_pairs(names, "A comparison")
        # No column is required of a row, since each pair skips its own missing values.
        rows = summary.usable(slice(0))
        if design.is_plain:
            statistic = _plain_differences(rows.X, pairs)
        else:
            step = max(_BLOCK_CELLS // len(rows), 1)
            blocks = np.split(pairs, range(step, len(pairs), step))
            statistic = Statistic.join([_designed_differences(rows, block) for block in blocks])
        return Contrast(
            statistic,
            pair_names(names, pairs),
            "mean paired difference, the first column minus the second",
            "other",
            sources=places[pairs],
            space=_LIMITS_OF_A_DIFFERENCE[:2],
        )


def _plain_differences(X: Floats, pairs: Ints) -> Statistic:
    """Return what ``_designed_differences`` would for plain rows, by matrix products."""
    sums = every_pair_sums(X, pairs, omit=True, depth="extremes").with_symmetric_range()
    floor, ceiling, distance = (np.full(len(pairs), limit) for limit in _LIMITS_OF_A_DIFFERENCE)
    bounded = sums.replaced(floor=floor, ceiling=ceiling, min_unseen_distance=distance)
    return replace(mean_statistic(bounded), minimum=None)


def _designed_differences(rows: KeptRows, pairs: Ints) -> Statistic:
    differences = rows.X[:, pairs[:, 0]] - rows.X[:, pairs[:, 1]]
    sample = InfluenceSample(
        slice(None), differences, limits=_LIMITS_OF_A_DIFFERENCE, is_paired=True
    )
    statistic = influence_statistic(rows, present_mean(differences, rows.share), [sample])
    return replace(statistic, count=np.sum(~np.isnan(differences), axis=0).astype(float))


class ScorePairs(Score):
    """This is each model's score minus that of every later one, for a leaderboard's ranks."""

    def _contrast(
        self, summary: KeptRows, sigma: PerParameter | None, *, complete: bool
    ) -> Contrast:
        metric = find_metric(self.metric)
        rows = summary.usable()
        places = design_of(self).metrics(summary.names)
        names = summary.names[places]
        pairs = column_pairs(names, "A comparison")
        step = max(_BLOCK_CELLS // len(rows), 1)
        blocks = np.split(pairs, range(step, len(pairs), step))
        width = metric.space[1] - metric.space[0]
        return Contrast(
            Statistic.join(metric.statistics_of_pairs(rows, blocks)),
            pair_names(names, pairs),
            f"{metric.name}, the first model's minus the second's",
            "other",
            sources=places[pairs],
            space=(-width, width),
        )


class AvailableScores(Score):
    """This scores each model on the rows that it has; ``Score`` keeps those that all have."""

    def _contrast(
        self, summary: KeptRows, sigma: PerParameter | None, *, complete: bool
    ) -> Contrast:
        models = np.arange(summary.X.shape[1])[:, None]
        return _on_available_rows(self, super()._contrast, summary, models)


class AvailableScorePairs(ScorePairs):
    """This scores each pair of models on the rows that both have."""

    def _contrast(
        self, summary: KeptRows, sigma: PerParameter | None, *, complete: bool
    ) -> Contrast:
        pairs = np.column_stack(np.triu_indices(summary.X.shape[1], 1))
        contrast = _on_available_rows(self, super()._contrast, summary, pairs)
        return replace(
            contrast, names=pair_names(design_of(self).labelled(summary.names)[0], pairs)
        )


def _on_available_rows(
    score: Score, contrast_of: Callable[..., Contrast], rows: KeptRows, groups: Ints
) -> Contrast:
    """Return a parameter for each group of models, from the rows on which they all predicted."""
    places = design_of(score).metrics(rows.names)
    design_places = np.setdiff1d(np.arange(len(rows.names)), places)

    def each_contrast() -> Iterable[Contrast | None]:
        for group in groups:
            names = rows.names[np.append(places[group], design_places)]
            own = replace(rows, names=names, X=rows.X[:, group]).usable()
            yield contrast_of(own, None, complete=False) if len(own) else None

    each = list(each_contrast())
    statistics = [own.statistic if own else Statistic.unknown(1, count=0) for own in each]
    if not any(each):
        return Contrast(Statistic.join(statistics), pd.RangeIndex(len(each)), "score", "other")
    return replace(
        next(filter(None, each)),
        statistic=Statistic.join(statistics),
        names=rows.names[places[groups[:, 0]]],
        sources=places[groups],
    )


def means_of_candidates(
    *, clusters: Label, weights: Label, bounds: tuple[float, float] | None
) -> Mean:
    """Return the estimand of each candidate's mean, where the last column names the candidates."""
    return CandidateMeans(clusters=clusters, weights=weights, bounds=bounds)


def pairs_of_columns(*, clusters: Label, weights: Label, are_shares: bool) -> Paired:
    """Return the estimand of every pair's difference, which for shares has known bounds."""
    paired = SharePairs if are_shares else Paired
    return paired(clusters=clusters, weights=weights)


def score_of_each(score: Score, *, has_gaps: bool) -> Score:
    """Return the estimand of each model's score. With gaps, each uses the rows that it has."""
    return AvailableScores(**score.get_params()) if has_gaps else score


def score_of_pairs(score: Score, *, has_gaps: bool) -> Score:
    """Return the estimand of every pair's difference in score, on the rows that both have."""
    pairs = AvailableScorePairs if has_gaps else ScorePairs
    return pairs(**score.get_params())
