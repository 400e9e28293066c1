"""Counts of an experiment's units, which add up over partitions and batches."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from ebyframe._analyses.checks import number_levels, sample_rows
from ebyframe._input.arms import Arms, merge_orders, most_arms
from ebyframe._input.columns import number_combinations, read_clusters, read_row_weights
from ebyframe._input.table import Table
from ebyframe._typing import Floats, Ints, Label

# A numeric column is cut at these quantiles, so that a shift and a tail both show.
_CUTS = (0.1, 0.3, 0.5, 0.7, 0.9)
_MOST_UNCUT_VALUES = 25
_MOST_ROWS_OF_AN_UNUSED_COLUMN = 100_000


@dataclass(frozen=True)
class CensusColumns:
    """What to count: the columns that should be balanced, and those that may have gaps."""

    balanced: list[Label]
    incomplete: list[Label]
    strata: list[Label]
    clusters: Label
    weights: Label
    # Those of the balanced columns that no argument names, which are counted on some rows only.
    unused: list[Label]


@dataclass(frozen=True, eq=False)
class Tallies:
    """Independent units by arm: in all, missing in each column, and in each column's levels.

    Every frame has a column for each arm.
    """

    units: pd.Series
    missing: pd.DataFrame
    levels: dict[Label, pd.DataFrame]

    @classmethod
    def of(cls, frame: pd.DataFrame, codes: Ints, arms: pd.Index, columns: CensusColumns) -> Self:
        """Count the rows of a frame. ``codes`` holds each row's position among the arms."""
        units = pd.Series(_count_arms(codes, len(arms)), arms)
        missing = [
            np.bincount(codes[frame[name].isna().to_numpy()], minlength=len(arms))
            for name in columns.incomplete
        ]
        names = pd.Index(columns.incomplete, dtype=object, tupleize_cols=False)
        levels = _count_levels(frame, codes, arms, columns)
        return cls(units, pd.DataFrame(missing, names, arms), levels)

    def __add__(self, other: Self) -> Self:
        shared = [name for name in self.levels if name in other.levels]
        return type(self)(
            self.units.add(other.units, fill_value=0).astype(int),
            _added(self.missing, other.missing),
            {name: _added(self.levels[name], other.levels[name]) for name in shared},
        )


@dataclass(frozen=True, eq=False)
class Census:
    """What the checks of an experiment's design need to know of its rows."""

    columns: CensusColumns
    # The order of the arms, where a categorical declares one.
    declared: tuple[Label, ...]
    # The tallies of the rows. With clusters they have no levels, since rows are not independent.
    rows: Tallies
    # With clusters: each one's rows in each arm, and one row of each, with its arm as last column.
    clusters: pd.DataFrame | None = None
    examples: pd.DataFrame | None = None
    # The rows that were dropped for want of an arm, a cluster or a weight.
    n_dropped: int = 0

    @classmethod
    def of(cls, frame: pd.DataFrame, arms: Arms, columns: CensusColumns) -> Self:
        labels = pd.Index(arms.labels, dtype=object, tupleize_cols=False)
        # A column with too many labels will be refused, and is not worth crossing with others.
        are_arms = len(labels) <= max(len(arms.declared), most_arms(len(frame), whole=False))
        has_levels = are_arms and columns.clusters is None
        counted = columns if has_levels else replace(columns, balanced=[])
        rows = Tallies.of(frame, arms.codes, labels, counted)
        if columns.clusters is None or not are_arms:
            return cls(columns, arms.declared, rows)
        codes, keys = read_clusters(Table(frame), columns.clusters)
        last_rows = np.full(len(keys), -1)
        last_rows[codes] = np.arange(len(frame))
        is_present = last_rows >= 0
        last_rows = last_rows[is_present]
        names = [*columns.balanced, *columns.incomplete, *columns.strata]
        names += [] if columns.weights is None else [columns.weights]
        examples = frame[list(dict.fromkeys(names))].iloc[last_rows].set_axis(keys[is_present])
        arm = pd.Categorical.from_codes(arms.codes[last_rows], labels)
        examples.insert(examples.shape[1], columns.clusters, arm, allow_duplicates=True)
        counts = _cross_counts(codes, len(keys), arms.codes, len(labels))[is_present]
        clusters = pd.DataFrame(counts, keys[is_present], labels)
        return cls(columns, arms.declared, rows, clusters, examples)

    def __add__(self, other: Self) -> Self:
        both = type(self)(
            self.columns,
            merge_orders(self.declared, other.declared),
            self.rows + other.rows,
            n_dropped=self.n_dropped + other.n_dropped,
        )
        if self.clusters is None or other.clusters is None:
            return both
        examples = pd.concat([self.examples, other.examples])
        examples = examples[~examples.index.duplicated(keep="last")]
        return replace(both, clusters=_added(self.clusters, other.clusters), examples=examples)

    def independent_units(self) -> Tallies:
        """Return the tallies of the rows, or of one row of each cluster."""
        if self.examples is None:
            return self.rows
        codes, arms = pd.factorize(self.examples.iloc[:, -1])
        labels = pd.Index(arms, dtype=object, tupleize_cols=False)
        return Tallies.of(self.examples.iloc[:, :-1], codes, labels, self.columns)

    def count_clusters_in_several_arms(self) -> int:
        if self.clusters is None:
            return 0
        return int(np.count_nonzero(np.count_nonzero(self.clusters.to_numpy(), axis=1) > 1))


def _count_arms(codes: Ints, n_arms: int) -> Ints:
    if n_arms != 2:
        return np.bincount(codes, minlength=n_arms)
    # This is several times faster, which shows beside a plain fit.
    n_second = np.count_nonzero(codes)
    return np.array([len(codes) - n_second, n_second])


def _added(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([first, second]).groupby(level=0, sort=False, dropna=False).sum()


def _cross_counts(
    codes: Ints, n_levels: int, arms: Ints, n_arms: int, weights: Floats | None = None
) -> Floats:
    cells = np.bincount(codes * n_arms + arms, weights, n_levels * n_arms)
    return np.asarray(cells.reshape(n_levels, n_arms))


def _count_levels(
    frame: pd.DataFrame, arm_codes: Ints, arms: pd.Index, columns: CensusColumns
) -> dict[Label, pd.DataFrame]:
    """Count each arm's rows in the levels of each column that should be balanced.

    The counts are made fit for a plain test of equal shares. With strata, what the strata's own
    shares explain is taken out: a count becomes observed - expected within strata + expected
    overall. With weights, a level is scaled to its effective size, sum(w)^2 / sum(w^2).
    """
    if not columns.balanced:
        return {}
    weights = None if columns.weights is None else read_row_weights(Table(frame), columns.weights)
    # For each arm and row, how far the arm's share of that row's stratum is from its whole share.
    excess_shares: list[Floats] = []
    numbered = [codes for x in columns.strata if (codes := number_levels(frame[x])) is not None]
    if numbered:
        strata = number_combinations(numbered)
        in_strata = _cross_counts(strata, strata.max() + 1, arm_codes, len(arms), weights)
        shares = in_strata / np.maximum(in_strata.sum(axis=1, keepdims=True), np.finfo(float).tiny)
        excess = shares - in_strata.sum(axis=0) / in_strata.sum()
        excess_shares = [
            of_arm[strata] * (1 if weights is None else weights) for of_arm in excess.T
        ]
    tables = {}
    for name in columns.balanced:
        step = 1 + len(frame) // _MOST_ROWS_OF_AN_UNUSED_COLUMN if name in columns.unused else 1
        codes, levels = _levels_or_bands(frame[name].iloc[::step])
        own_weights = None if weights is None else weights[::step]
        counts = _cross_counts(codes, len(levels), arm_codes[::step], len(arms), own_weights)
        counts = counts.astype(float)
        for at, of_rows in enumerate(excess_shares):
            counts[:, at] -= np.bincount(codes, of_rows[::step], len(levels))
        if own_weights is not None:
            squares = np.bincount(codes, own_weights**2, len(levels))
            counts *= (counts.sum(axis=1) / np.where(squares > 0, squares, np.inf))[:, None]
        tables[name] = pd.DataFrame(counts.clip(min=0), levels, arms)
    return tables


def _levels_or_bands(column: pd.Series) -> tuple[Ints, pd.Index]:
    """Number a column's levels, or the bands of a numeric one. Missing values are a level too."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy().astype(np.intp)
        codes += 1
        return codes, pd.Index([None, *column.cat.categories], dtype=object, tupleize_cols=False)
    sample = column.iloc[sample_rows(len(column))]
    if column.dtype.kind in "iufM" and sample.nunique() > _MOST_UNCUT_VALUES:
        bands = np.zeros(len(column), dtype=np.int8)
        for cut in (
            sample.dropna().sort_values().iloc[(np.array(_CUTS) * sample.count()).astype(int)]
        ):
            bands += (column > cut).to_numpy(dtype=bool, na_value=False)
        bands[column.isna().to_numpy()] = len(_CUTS) + 1
        return bands.astype(np.intp), pd.RangeIndex(len(_CUTS) + 2)
    try:
        codes, levels = pd.factorize(column, use_na_sentinel=False)
    except (TypeError, NotImplementedError):
        return np.zeros(len(column), dtype=np.intp), pd.RangeIndex(1)
    return codes, pd.Index(levels, dtype=object)
