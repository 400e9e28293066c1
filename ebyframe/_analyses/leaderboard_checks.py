"""Checks that a leaderboard's table has the shape which the user's arguments say it has."""

import re
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from ebyframe._aggregates.estimates import Estimates
from ebyframe._aggregates.given import Counts, Moments
from ebyframe._analyses.checks import (
    FALSE_ALARM,
    MOST_FOOTER_ROWS,
    is_named_like_a_total,
    is_named_like_a_unit,
    is_named_like_an_id,
    is_nested,
    label_columns,
    sample_rows,
)
from ebyframe._input.columns import number_combinations
from ebyframe._input.messages import Message, warn
from ebyframe._parameter_info import ParameterInfo
from ebyframe._typing import ColumnLike, Floats, Ints, Label
from ebyframe.exceptions import ApproximationWarning, DataQualityWarning, GuaranteeWarning

_RUN = re.compile(
    r"(.*[\W_])?(seed|run|rep|replicate|trial|random_state)[ _]?(id|idx|no|num|number|#)?", re.I
)
_TRUTH = re.compile(r"y|(.*[\W_])?(true|truth|gold|label|target|actual|test)s?([\W_].*)?", re.I)
_FOLD = re.compile(r"(cv[ _]?)?fold(_?(id|no))?", re.IGNORECASE)
_FEWEST_ITEMS = 10
# So many rows are read to rule a column out, before all of it is.
_FIRST_ROWS = 64
# The columns that a long table does not use are searched on about this many rows.
_MOST_ROWS_SEARCHED = 30_000
# Randomly drawn levels give a chi-square near its degrees of freedom, and a planned grid gives 0.
# With this share of them, about a third of the grid's rows may be lost.
_MOST_GRID_DISPERSION = 0.4
# A score within this share of its range from a bound needs clusters worth that many equal ones.
_NEAR_THE_BOUND = 0.1
_FEWEST_CLUSTERS = 20


def check_for_id_columns(candidates: pd.DataFrame) -> None:
    """Refuse a column that numbers the rows, and would otherwise be ranked as a candidate."""
    first_rows = candidates.iloc[:_FIRST_ROWS]
    has_one_integer_column = sum(dtype.kind in "iu" for dtype in candidates.dtypes) == 1
    suspects = []
    for at, (name, dtype) in enumerate(candidates.dtypes.items()):
        if dtype.kind not in "iuf":
            continue
        if is_named_like_an_id(name):
            values = candidates.iloc[:, at].dropna().to_numpy(dtype=float)
            # A model may be called "id" too, but its scores are 0 and 1, or fractions.
            if (values % 1 == 0).all() and values.max(initial=0) > 1:
                suspects.append(name)
        elif dtype.kind != "f" and first_rows.iloc[:, at].is_unique:
            values = candidates.iloc[:, at].to_numpy(dtype=float, na_value=np.nan)
            is_a_count_of_rows = np.ptp(values) == len(values) - 1
            is_ascending = bool((np.diff(values) > 0).all())
            stands_out = is_a_count_of_rows or is_ascending or has_one_integer_column
            if len(values) >= _FEWEST_ITEMS and stands_out and pd.Index(values).is_unique:
                suspects.append(name)
    # Where every column is such, they are ranks or the like.
    if suspects and len(suspects) < len(candidates.columns):
        item = suspects[0] if len(suspects) == 1 else suspects
        message = Message.of(
            "id column",
            "Column {columns} looks like the rows' ids, and not like a candidate's results.",
            f"Pass item={item!r}, or drop it; ids that repeat go in clusters=. If it is a "
            "candidate, rename it and store it as floats.",
            columns=suspects,
        )
        if any(map(is_named_like_an_id, suspects)):
            raise ValueError(message)
        warn([DataQualityWarning(message)])


def check_for_the_truth(models: pd.DataFrame, truth: ColumnLike, truth_name: Label) -> None:
    """Warn of a column that is the truth and is named so. A model may be perfect too."""
    for name, column in models.items():
        is_named_so = name == truth_name or _TRUTH.fullmatch(str(name))
        if is_named_so and np.array_equal(column.dropna(), np.ravel(truth)):
            message = Message.of(
                "truth as a model",
                "Column {columns} is the same as y, and is ranked as a perfect model.",
                "If it is the truth, pass its name as y, or drop it from X.",
                columns=[name],
            )
            warn([DataQualityWarning(message)])


def check_for_a_summary_row(frame: pd.DataFrame, names: list[Label], items: list[Label]) -> None:
    """Warn of a row near the end that is named like a total, though its numbers do not add up.

    They may be rounded or in percent. A task may be called "sum" too, but it has the usual scores.
    """
    for row in range(max(len(frame) - MOST_FOOTER_ROWS, 0), len(frame)):
        labels = [frame.index[row], *(frame[name].iloc[row] for name in items)]
        label = next(filter(is_named_like_a_total, labels), None)
        if label is None:
            continue
        if any((frame[name] == frame[name].iloc[row]).sum() == 1 for name in names):
            message = Message.of(
                "totals row",
                f"The item {label!r} at the end of X is named like a summary of the others, and "
                "was taken as one more item.",
                "Drop every row that is a summary; if it is an item, rename it.",
            )
            warn([DataQualityWarning(message)])
            return


def check_for_a_total_column(values: Floats, names: list[Label]) -> None:
    """Refuse a candidate that is named like a total, and is the sum or the mean of the others.

    ``values`` has shape (items, candidates).
    """
    for at, name in enumerate(names):
        label = name[-1] if isinstance(name, tuple) else name
        if len(names) < 3 or not is_named_like_a_total(label):
            continue
        rows = ~np.isnan(values[:, at])
        others = np.delete(values[rows], at, axis=1)
        total = np.nansum(others, axis=1)
        is_sum = np.allclose(values[rows, at], total)
        n_others = np.maximum(np.sum(~np.isnan(others), axis=1), 1)
        if is_sum or np.allclose(values[rows, at], total / n_others):
            raise ValueError(
                f"Candidate {name!r} is the {'sum' if is_sum else 'mean'} of the others on every "
                "item, so it looks like their total. Drop it; if it is a candidate, rename it."
            )


def check_for_a_total_entry(summary: Counts | Moments | Estimates) -> None:
    """Refuse an entry of a summary that has just as much data as all the others together."""
    if isinstance(summary, Estimates) or len(summary.names) < 3:
        return
    sizes = summary.total if isinstance(summary, Counts) else summary.count
    at = int(np.nan_to_num(sizes).argmax())
    is_total = sizes[at] > 0 and np.isclose(2 * sizes[at], np.nansum(sizes))
    if is_total and is_named_like_a_total(summary.names[at]):
        raise ValueError(
            f"Candidate {summary.names[at]!r} has as much data as all the others together, so it "
            "looks like their total. Drop it; if it is a candidate, rename it."
        )


def check_for_other_scales(values: Floats, names: list[Label]) -> None:
    """Warn of a few columns that lie far outside [0, 1], where most hold shares."""
    sample = values[sample_rows(len(values))]
    is_outside = (sample < 0) | (sample > 1)
    is_share = ~is_outside.any(axis=0)
    is_foreign = is_outside.mean(axis=0) > 0.5
    if is_foreign.any() and is_share.sum() >= max(2, len(names) / 2):
        message = Message.of(
            "another scale",
            "The values in column {columns} mostly lie outside [0, 1], and those of most other "
            "candidates never do. It may be an id, a cost, or in percent.",
            "Drop it, give it as item= or clusters=, or put it on the others' scale.",
            columns=[names[at] for at in np.flatnonzero(is_foreign)],
        )
        warn([DataQualityWarning(message)])


def _has_effect(values: Floats, coarse: Ints, fine: Ints, n_cells: int = 0) -> bool:
    """Whether the means of fine groups differ within the coarse groups that they nest in.

    This is the F test of one-way analysis of variance. Both arrays number the rows' groups from 0.
    Where the values are deviations from the means of ``n_cells`` cells, which cross the fine
    groups, those means have cost degrees of freedom too.
    """
    has_value = ~np.isnan(values)
    values = values[has_value]

    def residual(groups: Ints) -> tuple[float, int]:
        groups = groups[has_value]
        sizes = np.bincount(groups)
        means = np.bincount(groups, values) / np.maximum(sizes, 1)
        return float(np.sum((values - means[groups]) ** 2)), int(np.count_nonzero(sizes))

    coarse_squares, n_coarse = residual(coarse)
    fine_squares, n_fine = residual(fine)
    between_df = n_fine - n_coarse
    within_df = len(values) - max(n_cells, n_coarse) - between_df
    if between_df < 1 or within_df < 1 or coarse_squares <= fine_squares:
        return False
    # The tail of F, written so that no residual at all is no special case.
    tail = special.betainc(within_df / 2, between_df / 2, fine_squares / coarse_squares)
    return bool(tail < FALSE_ALARM)


def check_for_a_second_factor(
    frame: pd.DataFrame, roles: dict[Label, str], candidates: Ints, items: Ints, values: Floats
) -> None:
    """Warn of a column that tells apart the repeats of an item, where they are not mere repeats.

    Mere repeats are interchangeable. These are not if the column's levels cover different numbers
    of items, as subtasks with their own ids do, or if the scores depend on the level.
    """
    step = -(-len(frame) // _MOST_ROWS_SEARCHED)
    rows = np.flatnonzero(items % step == 0)
    candidates = candidates[rows]
    cells = number_combinations([items[rows], candidates])
    repeats = np.bincount(cells)
    within_cells = values[rows] - (np.bincount(cells, values[rows]) / repeats)[cells]
    item_columns = [name for name, role in roles.items() if role == "item"]
    for name, levels in label_columns(frame, roles, rows):
        level_sizes = np.bincount(levels)
        if not 1 < len(level_sizes) <= len(rows) / _FEWEST_ITEMS:
            continue
        parts = np.bincount(number_combinations([cells, levels]))
        separates_all = len(repeats) < len(parts) >= 0.995 * len(rows)
        is_balanced = np.bincount(parts).max() >= 0.95 * len(parts) >= 1.8 * len(repeats)
        if not (separates_all or is_balanced):
            continue
        as_item = f"item={[name, *item_columns]!r}"
        if level_sizes.max() > 1.5 * level_sizes.min() and not _RUN.fullmatch(str(name)):
            statement = "its levels cover different numbers of items"
            way_out = f"If the ids restart in each of its levels, pass {as_item}."
        elif _has_effect(
            within_cells, candidates, number_combinations([candidates, levels]), len(repeats)
        ):
            statement = "the scores depend on it"
            way_out = (
                "If its levels are different measures, keep the rows of one. If the ids restart in "
                f"each, pass {as_item}. If they are runs, pass {as_item} and clusters={name!r}."
            )
        else:
            continue
        message = Message.of(
            "second factor",
            "Rows that differ in column {columns} were averaged as repeats of one item, but "
            f"{statement}.",
            way_out,
            columns=[name],
        )
        warn([GuaranteeWarning(message)])
        return


def check_for_copied_repeats(frame: pd.DataFrame, cells: Ints) -> None:
    """Warn where the numbers of repeats differ only because some rows are there twice."""
    try:
        is_copy = frame.duplicated().to_numpy()
    except (TypeError, NotImplementedError):
        return
    repeats = np.bincount(cells[~is_copy])
    if is_copy.any() and repeats.max() == repeats.min() > 1:
        message = Message.of(
            "repeated rows",
            f"{is_copy.sum():,} rows of X are copies of others, and count twice in the average of "
            "their item's repeats.",
            "Drop the copies, with X.drop_duplicates().",
        )
        warn([DataQualityWarning(message)])


def _is_grid(candidates: Ints, levels: Ints) -> bool:
    """Whether every candidate meets the levels in the same proportions, by plan and not by luck."""
    shape = candidates.max() + 1, levels.max() + 1
    if min(shape) < 2 or shape[0] * shape[1] > 2 * len(levels):
        return False
    observed = np.bincount(candidates * shape[1] + levels, minlength=shape[0] * shape[1])
    observed = observed.reshape(shape)
    expected = np.outer(observed.sum(axis=1), observed.sum(axis=0)) / len(levels)
    statistic = np.sum((observed - expected) ** 2 / expected)
    df = (shape[0] - 1) * (shape[1] - 1)
    is_perfect = statistic < 1e-9
    is_too_even = (
        statistic < _MOST_GRID_DISPERSION * df and special.chdtr(df, statistic) < FALSE_ALARM
    )
    return bool(is_perfect or is_too_even)


def check_for_shared_levels(
    frame: pd.DataFrame, roles: dict[Label, str], candidates: Ints, value: Label
) -> None:
    """Warn where an unused column shows that a long table's rows are not independent.

    It may name items that all the candidates share, runs whose rows share their luck, folds, or
    units that have several rows.
    """
    rows = sample_rows(len(frame))
    values = frame[value].to_numpy(dtype=float, na_value=np.nan)
    numbered_sample = pd.factorize(candidates[rows])[0]
    sizes = np.bincount(candidates)
    has_like_sizes = sizes.max() <= 2 * sizes.min()
    grids: dict[Label, Ints] = {}
    clusters: list[Label] = []
    for name, levels in label_columns(frame, roles, rows, of_units=True):
        if _FOLD.fullmatch(str(name)) and np.ptp(levels) > 0:
            message = Message.of(
                "folds as a column",
                "Column {columns} seems to name the folds of a cross-validation. Folds share their "
                "training rows, so they are not independent and the intervals are too narrow.",
                "Predict held-out rows with each model, and pass those with metric=.",
                columns=[name],
            )
            warn([GuaranteeWarning(message)])
            return
        in_candidate = number_combinations([numbered_sample, levels])
        is_run = bool(_RUN.fullmatch(str(name)))
        if is_run or (is_named_like_a_unit(name) and is_nested(levels, numbered_sample)):
            if _has_effect(values[rows], numbered_sample, in_candidate):
                clusters.append(name)
            continue
        n_levels = levels.max() + 1
        if n_levels == len(rows):
            continue
        matters = partial(_has_effect, values[rows], numbered_sample, in_candidate)
        if len(rows) == len(frame):
            # Where the candidates' sizes differ widely, even levels are often wards or weekdays.
            is_grid = _is_grid(candidates, levels) and (has_like_sizes or matters())
        else:
            # This takes a pass over the rows, which a few levels with no effect are not worth.
            is_suspect = (has_like_sizes and n_levels > _FIRST_ROWS) or (
                n_levels >= _FEWEST_ITEMS and matters()
            )
            is_grid = is_suspect and _is_large_grid(frame[name], candidates)
        if is_grid:
            grids[name] = levels
    if clusters:
        message = Message.of(
            "overlooked clusters",
            "A candidate's rows that share a value of column {columns} share their luck, and were "
            "taken as independent, so the intervals are too narrow.",
            f"Pass clusters={clusters[0]!r}.",
            columns=clusters[:1],
        )
        warn([GuaranteeWarning(message)])
    elif item := _likeliest_item(grids):
        argument = item[0] if len(item) == 1 else item
        message = Message.of(
            "shared items",
            "Every candidate has the same levels of column {columns}, and its rows are taken as "
            "independent.",
            f"If those are shared tasks, pass item={argument!r}.",
            columns=item,
        )
        warn([GuaranteeWarning(message)])


def _is_large_grid(column: pd.Series, candidates: Ints) -> bool:
    """Test a few levels, with all their rows. A sample of the rows of a grid would look random."""
    step = len(column) // _FIRST_ROWS
    rows = np.flatnonzero(column.isin(column.iloc[::step]))
    levels = pd.factorize(column.iloc[rows], use_na_sentinel=False)[0]
    return _is_grid(pd.factorize(candidates[rows])[0], levels)


def _likeliest_item(grids: dict[Label, Ints]) -> list[Label]:
    """Return the column with the most levels, and any whose levels it seems to restart in."""
    if not grids:
        return []
    finest = max(grids, key=lambda name: grids[name].max())
    n_levels = grids[finest].max() + 1
    if n_levels < _FEWEST_ITEMS:
        return []
    for name, levels in grids.items():
        sizes = np.bincount(levels)
        crosses = number_combinations([grids[finest], levels]).max() + 1 > n_levels
        if crosses and sizes.max() > 1.5 * sizes.min():
            return [name, finest]
    return [finest]


def check_clusters_near_a_bound(
    info: ParameterInfo, names: pd.Index, effective_clusters: Floats, best: Ints, sign: int
) -> None:
    """Warn of reported scores that are nearly perfect, in few or very unequal clusters.

    Most of the errors then lie in a few bad clusters, and a winner may have met none that is large.
    """
    lower, upper = info.space
    with np.errstate(invalid="ignore"):
        room = (upper - info.estimate if sign > 0 else info.estimate - lower) / (upper - lower)
    is_near = np.isfinite(upper - lower) & (room < _NEAR_THE_BOUND)
    doubted = best[(is_near & info.informed & (effective_clusters < _FEWEST_CLUSTERS))[best]]
    if not len(doubted):
        return
    first = doubted[0]
    message = Message.of(
        "few clusters near a bound",
        f"The score of {{columns}} is near its bound, and {info.n_clusters[first]:.0f} clusters, "
        f"worth {effective_clusters[first]:.1f} of equal size, are too few to show its rare bad "
        "ones, so the intervals may be too narrow.",
        f"Collect more clusters, of like size: at least {_FEWEST_CLUSTERS}.",
        columns=names[doubted],
    )
    warn([ApproximationWarning(message)])
