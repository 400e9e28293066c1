"""Checks that units arrive as a monitor assumes: once each, and at the planned, steady split."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ebyframe._aggregates.given import Counts
from ebyframe._input.arms import Arms
from ebyframe._input.labels import as_series, is_labelled, locate, positive_each
from ebyframe._input.numbers import check_fraction, check_positive
from ebyframe._input.table import Table
from ebyframe._typing import (
    Floats,
    Ints,
    Label,
    PerParameter,
)
from ebyframe.families._conjugate import log_rising

# The chance, at one cut of the looks, that a steady split is taken for a drift.
_FALSE_DRIFT = 1e-7
# A smaller change in an arm's share is not reported, however significant it is.
_LEAST_DRIFT = 0.01
# So many rows of a look are remembered, and so many of its columns are compared.
_ROWS_KEPT = 1000
_COLUMNS_KEPT = 32
# Rows that carry this much information, in nats, do not come twice by chance.
_LEAST_INFORMATION = 25
# Of the rows that came once, on average at most 1 / e = 37% come just once again by chance. A look
# is taken for a repeat if more than this share do, out of at least so many.
_REPEATED_SHARE = 0.9
_FEWEST_UNIQUE = 20


class SampleRatioCheck(NamedTuple):
    """The result of :func:`check_sample_ratio`: ``log_evalue``, and ``mismatch`` if it is large."""

    log_evalue: float
    mismatch: bool


def check_sample_ratio(
    counts: PerParameter,
    split: PerParameter,
    *,
    alpha: float = 0.001,
    concentration: float = 1000.0,
) -> SampleRatioCheck:
    """Test the arms' sizes against the planned split, as often as you like.

    Assumes that units are assigned independently. The e-value is a Dirichlet mixture of
    multinomial likelihood ratios (Lindon and Malek, NeurIPS 2022), so if the split is right, the
    chance of ever reporting a mismatch is at most ``alpha``.

    Parameters
    ----------
    counts : dict, Series or array-like
        The number of units in each arm so far. A NaN gives no evidence.
    split : dict, Series or array-like
        Each arm's planned share, in any unit.
    alpha : float, default=0.001
        The chance of a false alarm, over all the looks.
    concentration : float, default=1000
        The test is keenest for shares that are off by about ``0.5 / sqrt(concentration)``.

    Returns
    -------
    SampleRatioCheck

    Examples
    --------
    >>> from ebyframe.sequential import check_sample_ratio
    >>> check_sample_ratio({"a": 50_900, "b": 49_100}, {"a": 1, "b": 1}).mismatch
    True
    """
    arms = (
        as_series(split, "split").index
        if is_labelled(split)
        else pd.RangeIndex(np.size(np.asarray(split)))
    )
    if is_labelled(counts):
        by_arm = as_series(counts, "counts")
        locate(by_arm.index, arms, "counts, whose arms must be those of split,")
        counts = by_arm.reindex(arms, fill_value=0)
    sizes = Counts(counts, 1, names=arms).count
    shares = positive_each(split, arms, "split")
    concentration = check_positive("concentration", concentration)
    if np.isnan(sizes).any():
        return SampleRatioCheck(0.0, False)

    # For the sizes n_i with total n, the planned shares p_i and the concentration c,
    #     E = prod_i [(c p_i)^(n_i) / p_i^n_i] / c^(n),
    # where a^(n) is the rising factorial a (a + 1) ... (a + n - 1). log_rising divides it by a^n,
    # which supplies the powers of p_i, while those of c cancel.
    with np.errstate(divide="ignore", invalid="ignore"):
        each_arm = log_rising(concentration * shares / shares.sum(), sizes)
        all_arms = log_rising(concentration, sizes.sum())
    # Each logarithm comes with a bound on its rounding error, which is taken off the evidence.
    log_evalue = float(np.sum(each_arm[0] - each_arm[1]) - all_arms[0] - all_arms[1])
    threshold = -np.log(check_fraction("alpha", alpha))
    return SampleRatioCheck(log_evalue, bool(log_evalue >= threshold))


class SplitHistory(NamedTuple):
    """The history of a split holds the arms' cumulative ``sizes``, of shape (n_looks, n_arms)."""

    arms: tuple[Label, ...] = ()
    sizes: Floats = np.zeros((0, 0))

    def after(self, sizes: dict[Label, int]) -> "SplitHistory":
        """Return the history with one more look, at which the arms have these sizes."""
        arms = tuple(dict.fromkeys([*self.arms, *sizes]))
        latest = [sizes.get(arm, 0) for arm in arms]
        if len(arms) > len(self.arms) > 1:
            # An arm that joins a running comparison is warned of in its own right.
            return self._replace(sizes=np.vstack([self.sizes, latest[: len(self.arms)]]))
        earlier = np.pad(self.sizes, [(0, 0), (0, len(arms) - len(self.arms))])
        return SplitHistory(arms, np.vstack([earlier, latest]))

    def drifts(self, rows_per_unit: float) -> bool:
        """Return whether the arms' shares before some look differ from those after it.

        Each earlier look cuts the units into a 2 x n_arms table. Its statistic for independence,
        G = 2 sum O log(O / E), is referred to chi-squared on n_arms - 1 degrees of freedom. Counts
        are divided by ``rows_per_unit``, since the rows of a cluster are assigned together.
        """
        before = self.sizes[:-1]
        after = (self.sizes[-1:] - before).clip(min=0)
        # The shape is (2, n_cuts, n_arms).
        observed = np.stack([before, after]) / rows_per_unit
        with np.errstate(divide="ignore", invalid="ignore"):
            totals = observed.sum(axis=2, keepdims=True)
            expected = totals * observed.sum(axis=0) / totals.sum(axis=0)
            statistic = 2 * special.rel_entr(observed, expected).sum(axis=(0, 2))
            change_in_share = np.ptp(observed / totals, axis=0).max(axis=1, initial=0)
        pvalue = special.chdtrc(max(len(self.arms) - 1, 1), statistic)
        return bool(((pvalue < _FALSE_DRIFT) & (change_in_share > _LEAST_DRIFT)).any())


class Fingerprints(NamedTuple):
    """The fingerprints of a look are hashes by which its rows are recognised if they come again.

    ``values`` has a hash of each row's values. Each array in ``keys`` is one way to identify the
    rows: by position from the start, from the end or within the arm, or by label.
    """

    values: Ints
    keys: list[Ints]

    @classmethod
    def of(cls, table: Table, arms: Arms | None) -> "Fingerprints":
        n_columns = min(len(table.names), _COLUMNS_KEPT)
        columns = table.take(np.arange(n_columns)).values
        values = _hashed(pd.DataFrame(columns.toarray() if table.is_sparse else columns))
        positions = np.arange(len(values))
        keys: list[Ints] = [positions, positions[::-1]]
        if arms is not None:
            # An export that is sorted by arm grows within each arm.
            within_arm = pd.Series(positions).groupby(arms.codes).cumcount().to_numpy(np.uint64)
            arm_hashes = _hashed(pd.Series(map(str, arms.labels)))
            keys.append(arm_hashes[arms.codes] + within_arm)
        if table.row_labels is not None:
            labels = _hashed(table.row_labels)
            if pd.Index(labels).is_unique:
                keys.append(labels)
        return cls(values, keys)

    def sample(self) -> "Fingerprints":
        """Return those of evenly spaced rows, as copies, so that the rest can be freed."""
        step = max(math.ceil(len(self.values) / _ROWS_KEPT), 1)
        return Fingerprints(self.values[::step].copy(), [key[::step].copy() for key in self.keys])

    def repeats(self, earlier: "Fingerprints") -> bool:
        """Return whether these rows hold the earlier ones, beyond what chance would give."""
        return self._repeats_by_key(earlier) or self._repeats_in_any_order(earlier)

    def _repeats_by_key(self, earlier: "Fingerprints") -> bool:
        for earlier_key, key in zip(earlier.keys, self.keys, strict=False):
            earlier_row = pd.Index(earlier_key).get_indexer(key)
            is_shared = earlier_row >= 0
            shared = earlier.values[earlier_row[is_shared]]
            is_unchanged = (shared == self.values[is_shared]).all()
            if is_unchanged and _information(shared) > _LEAST_INFORMATION:
                return True
        return False

    def _repeats_in_any_order(self, earlier: "Fingerprints") -> bool:
        once = _singletons(earlier.values)
        came_before = pd.Index(once).get_indexer(self.values) >= 0
        once_again = _singletons(self.values[came_before])
        return len(once) >= _FEWEST_UNIQUE and len(once_again) > _REPEATED_SHARE * len(once)


def _hashed(rows: pd.DataFrame | pd.Series | pd.Index) -> Ints:
    hashes: Ints = pd.util.hash_pandas_object(rows, index=False).to_numpy()
    return hashes


def _singletons(hashes: Ints) -> Ints:
    """Return the hashes that occur exactly once."""
    distinct, counts = np.unique(hashes, return_counts=True)
    singletons: Ints = distinct[counts == 1]
    return singletons


def _information(hashes: Ints) -> float:
    """Return n times the entropy, -sum_j n_j log(n_j / n), where hash j occurs n_j times."""
    _, counts = np.unique(hashes, return_counts=True)
    return float(-special.xlogy(counts, counts / max(len(hashes), 1)).sum())
