"""Checks that units arrive as a monitor assumes: once each, and at the planned, steady split."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ebyframe._aggregates.given import Counts
from ebyframe._input.labels import as_series, is_labelled, locate, positive_each
from ebyframe._input.numbers import check_fraction, check_positive
from ebyframe._input.table import Table
from ebyframe._typing import Floats
from ebyframe.families._conjugate import log_rising


class SampleRatioCheck(NamedTuple):
    """The result of :func:`check_sample_ratio`: ``log_evalue``, and ``mismatch`` if it is large."""

    log_evalue: float
    mismatch: bool


def check_sample_ratio(
    counts: Any, split: Any, *, alpha: float = 0.001, concentration: float = 1000.0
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
    arms = as_series(split, "split").index if is_labelled(split) else pd.RangeIndex(np.size(split))
    if is_labelled(counts):
        locate(
            as_series(counts, "counts").index, arms, "counts, whose arms must be those of split,"
        )
        counts = as_series(counts, "counts").reindex(arms, fill_value=0)
    seen, shares = Counts(counts, 1, names=arms).count, positive_each(split, arms, "split")
    prior = check_positive("concentration", concentration)
    if np.isnan(seen).any():
        return SampleRatioCheck(0.0, False)
    with np.errstate(divide="ignore", invalid="ignore"):
        each, together = (
            log_rising(prior * shares / shares.sum(), seen),
            log_rising(prior, seen.sum()),
        )
    log_evalue = float(np.sum(each[0] - each[1]) - together[0] - together[1])
    return SampleRatioCheck(log_evalue, bool(log_evalue >= -np.log(check_fraction("alpha", alpha))))


# The chance, at one cut of the looks, that a steady split is taken for a drift.
_FALSE_DRIFT = 1e-7
_LEAST_DRIFT = 0.01
# So much of a look is remembered, and so many of its columns are compared.
_ROWS_KEPT, _COLUMNS_KEPT = 1000, 32
# In nats: rows that carry this much do not come twice by chance.
_LEAST_SURPRISE = 25
_FEWEST_UNIQUE = 20


class SplitHistory(NamedTuple):
    """Each arm's size at each look so far, a row a look."""

    arms: tuple[Any, ...] = ()
    sizes: Floats = np.zeros((0, 0))

    def after(self, sizes: dict[Any, int]) -> "SplitHistory":
        arms = tuple(dict.fromkeys([*self.arms, *sizes]))
        now = [sizes.get(arm, 0) for arm in arms]
        if len(arms) > len(self.arms) > 1:
            # An arm that joins a running comparison is warned of in its own right.
            return self._replace(sizes=np.vstack([self.sizes, now[: len(self.arms)]]))
        earlier = np.pad(self.sizes, [(0, 0), (0, len(arms) - len(self.arms))])
        return SplitHistory(arms, np.vstack([earlier, now]))

    def drifts(self, rows_per_unit: float) -> bool:
        """Whether a G-test finds other shares before some look than after it."""
        before = self.sizes[:-1]
        cells = np.stack([before, (self.sizes[-1:] - before).clip(min=0)]) / rows_per_unit
        with np.errstate(divide="ignore", invalid="ignore"):
            totals = cells.sum(axis=2, keepdims=True)
            expected = totals * cells.sum(axis=0) / totals.sum(axis=0)
            statistic = 2 * special.rel_entr(cells, expected).sum(axis=(0, 2))
            move = np.ptp(cells / totals, axis=0).max(axis=1, initial=0)
        chance = special.chdtrc(max(len(self.arms) - 1, 1), statistic)
        return bool(((chance < _FALSE_DRIFT) & (move > _LEAST_DRIFT)).any())


class Fingerprints(NamedTuple):
    """A hash of each row's values, and of the keys by which the row could be known again."""

    values: Any
    keys: list[Any]

    @classmethod
    def of(cls, table: Table, arms: Any) -> "Fingerprints":
        part = table.take(np.arange(min(len(table.names), _COLUMNS_KEPT))).values
        values = _hashed(pd.DataFrame(part.toarray() if table.is_sparse else part))
        places = np.arange(len(values))
        keys = [places, places[::-1]]
        if arms is not None:
            # An export that is sorted by arm grows within each arm.
            within = pd.Series(places).groupby(arms.codes).cumcount().to_numpy(np.uint64)
            keys.append(_hashed(pd.Series(map(str, arms.labels)))[arms.codes] + within)
        if table.row_labels is not None and pd.Index(labels := _hashed(table.row_labels)).is_unique:
            keys.append(labels)
        return cls(values, keys)

    def sample(self) -> "Fingerprints":
        step = -(-len(self.values) // _ROWS_KEPT) or 1
        return Fingerprints(self.values[::step].copy(), [key[::step].copy() for key in self.keys])

    def repeats(self, earlier: "Fingerprints") -> bool:
        for old, new in zip(earlier.keys, self.keys, strict=False):
            places = pd.Index(old).get_indexer(new)
            now = places >= 0
            shared = earlier.values[places[now]]
            if (shared == self.values[now]).all() and _surprise(shared) > _LEAST_SURPRISE:
                return True
        # In any order. By chance, at most 37% of the rows that came once come just once again.
        once = _once(earlier.values)
        again = _once(self.values[pd.Index(once).get_indexer(self.values) >= 0])
        return len(once) >= _FEWEST_UNIQUE and len(again) > 0.9 * len(once)


def _hashed(rows: Any) -> Any:
    return pd.util.hash_pandas_object(rows, index=False).to_numpy()


def _once(hashes: Any) -> Any:
    distinct, times = np.unique(hashes, return_counts=True)
    return distinct[times == 1]


def _surprise(hashes: Any) -> float:
    times = np.unique(hashes, return_counts=True)[1]
    return float(-special.xlogy(times, times / max(len(hashes), 1)).sum())
