"""Checks for what exports do to any table: totals left in, rows repeated, and ids overlooked.

A check that reads columns which the fit does not use works on a fixed sample of the rows, so that
it costs little beside the fit.
"""

import re
from collections.abc import Collection, Iterator
from functools import lru_cache
from itertools import islice

import numpy as np
import pandas as pd
from scipy import special, stats

from ebyframe._input.columns import number_combinations
from ebyframe._input.messages import Message, plain, warn
from ebyframe._input.numbers import NUMERIC_KINDS
from ebyframe._typing import Floats, Ints, Label, Mask
from ebyframe.exceptions import DataQualityWarning

# A clean table fails one test with at most this chance, so that dozens of tests stay under 1%.
FALSE_ALARM = 1e-4
_SAMPLE_ROWS = 20_000
_GLANCE_ROWS = 500
_ROWS_SEARCHED_AT_ONCE = 2**14
_MOST_COLUMNS_SEARCHED = 40
# Cochran's rule: the chi-square law is poor where a cell expects fewer units than this.
_FEWEST_EXPECTED = 5

_TOTAL = re.compile(r"((grand|sub) ?)?totals?|sum|all|overall|mean|average|avg", re.IGNORECASE)
_ID = re.compile(
    r"(?i:(.*[\W_])?(id|idx|index|uuid|guid|uid|key)|unnamed: ?\d+.*|level_\d|(user|q|item|row)id"
    r"|row|#)|.*[a-z](Id|ID)"
)
_UNIT = re.compile(r"user|patient|subject|customer|participant|person|visitor|seed|run", re.I)
_RUN_OR_FOLD = re.compile(r"seed|run|rep|trial|state|fold", re.IGNORECASE)
# A printed total may be rounded by this share of itself.
_ROUNDED_TOTAL = 1e-5
# A few rounded numbers often sum to another by chance, but seldom to so many times the largest.
_FEWEST_SUMMED = 5
_TOWERS = 4
_MOST_DECIMALS = 6
_RARE_COINCIDENCE = 2e-3
# A table may end in so many rows of summaries, such as its sum, its mean and its deviation.
MOST_FOOTER_ROWS = 4
# By chance, so many different rows would all come an even number of times once in a million.
_FEWEST_DIFFERENT_ROWS = 20
# A table is appended to itself so many times at most, and a plan has few different counts.
_MOST_EXPORTS = 3
_MOST_PLANNED_COUNTS = 3
# With fewer levels within each group, a column may be only a finer name for the groups.
_FEWEST_UNITS = 5


def is_named_like_a_total(label: Label) -> bool:
    return isinstance(label, str) and bool(_TOTAL.fullmatch(label.strip(" :")))


def is_named_like_an_id(name: Label) -> bool:
    return isinstance(name, str) and bool(_ID.fullmatch(name.strip()))


def is_named_like_a_unit(name: Label) -> bool:
    return is_named_like_an_id(name) or bool(_UNIT.fullmatch(str(name)))


@lru_cache(maxsize=1)
def sample_rows(n_rows: int) -> Ints:
    """Return the positions of all the rows, or of a fixed random sample of many, in order."""
    if n_rows <= _SAMPLE_ROWS:
        return np.arange(n_rows)
    return np.sort(np.random.default_rng(0).choice(n_rows, _SAMPLE_ROWS, replace=False))


def number_levels(column: pd.Series | pd.Index) -> Ints | None:
    """Number a column's values from 0, or return None if they are lists or the like."""
    try:
        return np.asarray(pd.factorize(column, use_na_sentinel=False)[0])
    except (TypeError, NotImplementedError):
        return None


def label_columns(
    frame: pd.DataFrame, used: Collection[Label], rows: Ints, *, of_units: bool = False
) -> Iterator[tuple[Label, Ints]]:
    """Yield each unused column that could hold labels, with its numbered values in some rows.

    With ``of_units``, a large table's columns of a few levels are passed over, unless their names
    are those of runs or folds.
    """
    unused = [name for name in frame.columns if name not in used]
    for name in unused[:_MOST_COLUMNS_SEARCHED]:
        # A few rows rule most columns out, at a small part of the cost.
        few = frame[name].iloc[rows[:: 1 + len(rows) // _GLANCE_ROWS]]
        # Whole numbers become floats where one is missing.
        if few.dtype.kind == "f" and (few.dropna().to_numpy(float) % 1 != 0).any():
            continue
        codes = number_levels(few)
        if codes is None:
            continue
        has_few_levels = codes.max() + 1 < 2 * _FEWEST_UNITS and not _RUN_OR_FOLD.search(str(name))
        if of_units and has_few_levels and len(rows) < len(frame):
            continue
        codes = number_levels(frame[name].iloc[rows])
        if codes is not None:
            yield name, codes


def check_for_totals(frame: pd.DataFrame, names: list[Label], groups: Ints | None = None) -> None:
    """Refuse a row that is the sum of the others, or of its group's others, in all these columns.

    So is a first or last row that is their mean, and one near the end that is the sum or the mean
    of those above it. A row in the middle with no such label as "Total" could be a coincidence, and
    gets a warning.
    """
    names = [x for x in names[:_MOST_COLUMNS_SEARCHED] if frame[x].dtype.kind in NUMERIC_KINDS]
    if not names or len(frame) <= _FEWEST_SUMMED:
        return
    for row, others, is_edge in _suspected_totals(frame[names[0]], groups):
        each_column = (_with_gaps_as_zeros(frame[name]) for name in names)
        columns = [(values[row], values[others]) for values in each_column]
        cells = [frame.index[row], *frame.iloc[row, :_MOST_COLUMNS_SEARCHED]]
        is_labelled = any(map(is_named_like_a_total, cells))
        if _is_sum(columns, is_labelled=is_labelled):
            kind = "sum"
        elif is_edge and _is_mean(columns):
            kind = "mean"
        else:
            continue
        message = Message.of(
            "totals row",
            f"Row {plain(frame.index[row])!r} is the {kind} of other rows in column {{columns}}, "
            "so it looks like a row of totals.",
            "Drop every such row, and keep those of single units.",
            columns=names,
        )
        if is_edge or is_labelled:
            raise ValueError(message)
        warn([DataQualityWarning(message)])
        return


def _suspected_totals(column: pd.Series, groups: Ints | None) -> Iterator[tuple[int, Ints, bool]]:
    """Yield each row that is the sum or the mean of others in one column.

    With it come those others, and whether it is at the top or the foot of the table.
    """
    # Plain numbers are read in place.
    is_plain = isinstance(column.dtype, np.dtype) and column.dtype in (np.int64, np.float64, bool)
    values = column.to_numpy() if is_plain else _with_gaps_as_zeros(column)
    largest_row = _argmax(values)
    if np.isnan(values[largest_row]):
        values = _with_gaps_as_zeros(column)
        largest_row = _argmax(values)
    sampled = sample_rows(len(values))
    is_signed = values[sampled].min() < 0
    if is_signed:
        largest_row = int(max(largest_row, values.argmin(), key=lambda row: abs(values[row])))

    # Without negative values, a sample mostly shows that no row is a total, even of its group.
    in_group = sampled if groups is None else sampled[groups[sampled] == groups[largest_row]]
    may_be_total = values[in_group].sum() <= 2 * values[largest_row] * (1 + _ROUNDED_TOTAL)
    is_large = len(sampled) < len(values)
    if is_large and not (is_signed or may_be_total):
        # A row of means could be left, and among so many rows it changes next to nothing.
        return

    def sums_up(row: int, total: float, n_rows: int) -> bool:
        """Whether the row is the sum or the mean of the others among some that include it."""
        return bool(np.isclose(values[row], [total / 2, total / n_rows], _ROUNDED_TOTAL, 0).any())

    n_rows = len(values)
    whole_sum = values.sum()
    footer = range(n_rows - 1, max(n_rows - 1 - MOST_FOOTER_ROWS, _FEWEST_SUMMED - 1), -1)
    for row in footer:
        if sums_up(row, whole_sum - values[row + 1 :].sum(), row + 1):
            yield row, np.arange(row), True
    for row in (0, largest_row):
        if sums_up(row, whole_sum, n_rows):
            yield row, np.delete(np.arange(n_rows), row), row == 0 or row in footer
    if groups is not None and (may_be_total or (is_signed and not is_large)):
        members = np.flatnonzero(groups == groups[largest_row])
        if sums_up(largest_row, values[members].sum(), len(members)):
            yield largest_row, members[members != largest_row], largest_row in (0, n_rows - 1)


def _with_gaps_as_zeros(column: pd.Series) -> Floats:
    values = column.to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isnan(values), 0.0, values)


def _argmax(values: Floats) -> int:
    """Do as ``argmax``, which would first copy the whole of a frame's read-only column."""
    starts = np.arange(0, len(values), _ROWS_SEARCHED_AT_ONCE)
    start = starts[np.maximum.reduceat(values, starts).argmax()]
    return int(start + values[start : start + _ROWS_SEARCHED_AT_ONCE].argmax())


def _is_sum(columns: list[tuple[float, Floats]], *, is_labelled: bool) -> bool:
    """Whether each value is the sum of the others in its column, and hardly by chance."""
    if not all(np.isclose(value, others.sum(), _ROUNDED_TOTAL, 0) for value, others in columns):
        return False
    if is_labelled:
        return any(value for value, _ in columns)
    columns = [each for each in columns if np.count_nonzero(each[1]) >= _FEWEST_SUMMED]
    towers = any(abs(value) > _TOWERS * np.abs(others).max() for value, others in columns)
    return towers or _is_no_coincidence([each for each in columns if each[0]])


def _is_mean(columns: list[tuple[float, Floats]]) -> bool:
    """Whether each value is the mean of the others in its column, and hardly by chance."""
    for value, others in columns:
        if not abs(value - others.mean()) <= _ROUNDED_TOTAL * others.std():
            return False
    is_new = any(value % 1 != 0 and value not in others for value, others in columns)
    return is_new and _is_no_coincidence(columns)


def _is_no_coincidence(columns: list[tuple[float, Floats]]) -> bool:
    """Whether the numbers have too many digits for a row to match a sum or a mean by chance.

    A sum of n numbers that are rounded to a step takes any one value with a chance of less than
    about step / (sd sqrt(n)), and each column must match.
    """
    chance = 1.0
    for value, others in columns:
        values = np.append(others[sample_rows(len(others))], value)
        enough = [n for n in range(_MOST_DECIMALS) if np.allclose(values, values.round(n), 0, 1e-9)]
        step = 10.0 ** -min(enough, default=_MOST_DECIMALS)
        chance *= step / max(others.std() * np.sqrt(len(others)), step)
    return chance < _RARE_COINCIDENCE


def check_for_repeated_rows(frame: pd.DataFrame, *, in_clusters: bool = False) -> None:
    """Warn of rows that are copies of others, as a join or a second export leaves them.

    Rows of a few discrete values are often alike by chance, so copies show only through an id, a
    row label, a measurement with many digits, or their sheer number. Rows in clusters may be alike
    more often than chance has it.
    """
    sampled = sample_rows(len(frame))
    sample: dict[Label, pd.Series] = {}
    columns: dict[Label, Ints] = {}
    for name, column in islice(frame.items(), _MOST_COLUMNS_SEARCHED):
        sample[name] = column.iloc[sampled]
        codes = number_levels(sample[name])
        if codes is not None and codes.max() + 1 == len(sampled):
            return
        if codes is not None:
            columns[name] = codes
    if not columns:
        return
    finest = max(columns, key=lambda name: columns[name].max())
    rows = number_combinations(list(columns.values()))
    times = np.bincount(rows)
    if times.max() == 1:
        return
    is_copy = times[rows] > 1
    identifies_rows = columns[finest].max() + 1 == len(times) >= _FEWEST_DIFFERENT_ROWS
    if _labels_repeat_with_rows(frame.index[sampled], rows):
        sign = "with the same row labels"
    elif identifies_rows and (
        is_named_like_an_id(finest) or _has_many_digits(sample[finest], is_copy)
    ):
        sign = "even in column {columns}"
    elif in_clusters or _is_laid_out(times, columns[finest].max() + 1):
        return
    elif len(times) >= _FEWEST_DIFFERENT_ROWS and np.gcd.reduce(times) > 1:
        sign = f"each of them {np.gcd.reduce(times)} times over"
    elif _has_too_many_copies(sample[finest], columns.pop(finest), list(columns.values())):
        sign = "even in column {columns}"
    else:
        return
    message = Message.of(
        "repeated rows",
        f"Some rows of X are copies of others, {sign}. Each copy counts as new evidence, so the "
        "intervals are too narrow.",
        "Drop the copies. If they are different units, add a column that numbers them.",
        columns=[finest],
    )
    warn([DataQualityWarning(message)])


def _is_laid_out(times: Ints, most_levels: int) -> bool:
    """Whether a few values are crossed and repeated in a regular plan, as by ``np.tile``.

    ``times`` counts each different row. Copies of a sample come in irregular numbers, or have a
    column that tells most of them apart.
    """
    is_regular = times.min() > _MOST_EXPORTS and len(np.unique(times)) <= _MOST_PLANNED_COUNTS
    return bool(is_regular and most_levels <= len(times) / 2)


def _labels_repeat_with_rows(index: pd.Index, rows: Ints) -> bool:
    """Whether some row labels repeat, and only ever on rows that are the same."""
    labels = None if index.is_unique else number_levels(index)
    if labels is None or labels.max() < _FEWEST_DIFFERENT_ROWS:
        return False
    return bool(number_combinations([labels, rows]).max() == labels.max())


def _has_many_digits(column: pd.Series, is_copy: Mask) -> bool:
    """Whether nearly all the values need over six decimals, which no price or rate does.

    So must some of the copies, since a failure's 0 recurs among measurements.
    """
    if column.dtype.kind != "f":
        return False
    values = column.to_numpy(dtype=float, na_value=np.nan)
    # With no two values close, these are fractions of small numbers and not measurements.
    gaps = np.diff(np.unique(values))
    is_long = np.isfinite(values) & (values != values.round(6))
    is_mostly_long = np.mean(is_long | np.isnan(values)) > 0.9
    return bool(is_mostly_long and is_long[is_copy].any() and gaps.min() < gaps.mean() / 10)


def _has_too_many_copies(column: pd.Series, codes: Ints, other_columns: list[Ints]) -> bool:
    """Whether two rows that share a rare value agree in the other columns too often for chance.

    The chance of agreeing is that of rows with neighbouring values, which allows for columns that
    depend on this one. The number of pairs that agree is then binomial.
    """
    if not other_columns:
        return False
    sort_key = column.to_numpy() if column.dtype.kind in "iuf" else codes
    order = np.argsort(sort_key, kind="stable")
    codes = codes[order]
    others = number_combinations(other_columns)[order]
    agrees = others[1:] == others[:-1]
    is_same_value = codes[1:] == codes[:-1]
    is_pair = is_same_value & (np.bincount(codes)[codes[1:]] == 2)
    if not is_pair.any():
        return False
    # The upper end of the chance, since it is estimated too.
    n_neighbours = np.count_nonzero(~is_same_value)
    n_agreeing = np.count_nonzero(agrees & ~is_same_value)
    chance = special.betaincinv(n_agreeing + 1, n_neighbours - n_agreeing + 1, 0.999)
    n_copies = np.count_nonzero(agrees & is_pair)
    return bool(special.bdtrc(n_copies - 1, np.count_nonzero(is_pair), chance) < FALSE_ALARM)


def is_nested(units: Ints, groups: Ints) -> bool:
    """Whether the rows of one unit nearly always share their group, far beyond chance.

    Both arrays number some rows from 0. Each row is paired with the next one of its unit. Were the
    groups drawn for each row, a pair would agree with chance sum(p^2), p being their shares.
    """
    order = np.argsort(units, kind="stable")
    is_pair = np.diff(units[order]) == 0
    n_pairs = np.count_nonzero(is_pair)
    n_agreeing = np.count_nonzero(is_pair & (np.diff(groups[order]) == 0))
    if n_pairs == 0 or n_agreeing < 0.95 * n_pairs:
        return False
    sizes = np.bincount(groups)
    first_rows = order[np.append(True, ~is_pair)]
    units_in_group = np.bincount(groups[first_rows], minlength=len(sizes))[sizes > 0]
    if units_in_group.min() < _FEWEST_UNITS:
        return False
    chance = np.sum((sizes / len(groups)) ** 2)
    return bool(special.bdtrc(n_agreeing - 1, n_pairs, chance) < FALSE_ALARM)


def shares_differ(counts: Floats | Ints) -> bool:
    """Whether the rows of a table of counts split among its columns in plainly different shares.

    This is Pearson's chi-square test, on the rows whose every cell expects enough for it, with the
    others pooled into one. If any were pooled, the most extreme cell also gets Fisher's exact
    test against the rest, with Bonferroni's correction.
    """
    counts = counts[counts.any(axis=1)][:, counts.any(axis=0)].astype(float)
    if min(counts.shape) < 2:
        return False
    total = counts.sum()
    row_sums = counts.sum(axis=1)
    column_sums = counts.sum(axis=0)
    fewest_rows = _FEWEST_EXPECTED * total / column_sums.min()
    is_large = row_sums >= fewest_rows
    pooled = np.vstack([counts[is_large], counts[~is_large].sum(axis=0)])
    pooled = pooled[pooled.sum(axis=1) >= fewest_rows]
    if len(pooled) > 1 and pooled.any(axis=0).all():
        expected = np.outer(pooled.sum(axis=1), pooled.sum(axis=0)) / pooled.sum()
        statistic = np.sum((pooled - expected) ** 2 / expected)
        df = (pooled.shape[0] - 1) * (pooled.shape[1] - 1)
        if special.chdtrc(df, statistic) < FALSE_ALARM:
            return True
    if is_large.all():
        return False
    expected = np.outer(row_sums, column_sums) / total
    row, column = np.unravel_index(np.argmax((counts - expected) / np.sqrt(expected)), counts.shape)
    tail = stats.hypergeom.sf(counts[row, column] - 1, total, column_sums[column], row_sums[row])
    return bool(tail * counts.size < FALSE_ALARM)
