"""The e-CIs for a quantile, and for its difference between arms."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ebyframe._base.family import EValueFamily
from ebyframe._base.keepers import Keeper, Rows
from ebyframe._base.settings import Settings
from ebyframe._input.arms import arm_labels
from ebyframe._input.numbers import check_fraction
from ebyframe._numerics.rounding import EPSILON
from ebyframe._parameter_info import ParameterInfo, awaited_parameters, describe
from ebyframe._typing import Floats, Ints
from ebyframe.estimands._contrast import arm_names, compared_arms
from ebyframe.families._conjugate import binomial_log_evalue


class Quantile(EValueFamily):
    """The e-CI for a quantile of any distribution, ties included.

    Exact for independent rows from one distribution (Howard and Ramdas, Bernoulli 2022). It
    covers any ``theta`` with ``P(X < theta) <= q <= P(X <= theta)``. The e-value is a
    one-sided beta-binomial mixture for the number of rows on each side of ``theta``, so the
    endpoints are values of the data and belong to the interval. It keeps the rows. The other
    arguments are those of :class:`Betting`.

    Parameters
    ----------
    q : float, default=0.5
        Which quantile; the median by default.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe.families import Quantile
    >>> Quantile(0.5).fit(np.arange(101.0)[:, None]).interval(0.01)
    Interval(lower=array([32.]), upper=array([68.]))
    """

    assumption = "independent rows from one distribution"

    def __init__(
        self,
        q: float = 0.5,
        *,
        tune_alpha: float = 0.01,
        horizon: float | None = None,
        side: str = "both",
        nan_policy: str = "raise",
    ) -> None:
        self.q = q
        self.tune_alpha = tune_alpha
        self.horizon = horizon
        self.side = side
        self.nan_policy = nan_policy

    def _fit(self, X: Floats, y: Any) -> None:
        self._q = check_fraction("q", self.q)
        self._sorted, self._count = np.sort(X, axis=0), np.sum(~np.isnan(X), axis=0)
        rank = np.maximum(self._count - 1, 0) * self._q
        every = np.arange(X.shape[1])
        below, above = (self._sorted[cut(rank).astype(int), every] for cut in (np.floor, np.ceil))
        self.estimate_ = below + (above - below) * (rank % 1)

    def _keeper(self, settings: Settings) -> Keeper:
        return Rows(settings, "unused")

    def _describe(self) -> ParameterInfo:
        return replace(
            super()._describe(),
            count=self._count,
            informed=self._count > 0,
            description=f"{self._q:g} quantile",
            kind="level",
        )

    def _of_count(self, beyond: Ints, index: Ints, side: str) -> Floats:
        """The log e-value when so many rows lie strictly above (lower) or below (upper) theta."""
        # Columns mostly ask for the same few entries, and each costs an incomplete beta function.
        cases, case_of = np.unique(self._count[index] + 1j * beyond, return_inverse=True)
        total, beyond = cases.real, cases.imag
        chance = np.full(len(cases), 1 - self._q if side == "lower" else self._q)
        weight = total / self._settings.rho(total)
        value = binomial_log_evalue(beyond, total, chance, weight, "lower")
        return np.asarray(value[case_of] - np.log(self._settings.tails))

    def _first(self, test: Any, index: Ints, stop: Ints) -> Ints:
        """The least whole number below stop that passes a monotone test, or else stop."""
        low, high = np.zeros(len(index), dtype=int), stop.copy()
        while len(active := np.flatnonzero(low < high)):
            middle = (low[active] + high[active]) // 2
            passes = test(middle, active)
            high[active[passes]], low[active[~passes]] = middle[passes], middle[~passes] + 1
        return low

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        def rank(compare: Any) -> Ints:
            return self._first(
                lambda at, rows: compare(self._sorted[at, index[rows]], theta[rows]),
                index,
                self._count[index],
            )

        values = []
        if self._settings.side != "upper":
            values.append(self._of_count(self._count[index] - rank(np.greater), index, "lower"))
        if self._settings.side != "lower":
            values.append(self._of_count(rank(np.greater_equal), index, "upper"))
        return np.asarray(np.max(values, axis=0))

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        count, threshold = self._count[index], -np.log(alpha)

        def end(side: str, unbounded: float) -> Floats:
            if self._settings.side not in (side, "both"):
                return np.full(len(index), unbounded)
            enough = self._first(
                lambda beyond, rows: self._of_count(beyond, index[rows], side) >= threshold[rows],
                index,
                count + 1,
            )
            rank = np.clip(count - enough if side == "lower" else enough - 1, 0, count - 1)
            return np.where(enough <= count, self._sorted[rank, index], unbounded)

        return end("lower", -np.inf), end("upper", np.inf)


# This share of each arm's e-value is the constant 1, so that one arm cannot cancel the other.
_FLOOR = 0.05
# A table starts with so many steps, and a step that matters is cut into so many.
_FIRST_STEPS, _PARTS = 64, 4


class _Staircase:
    """An arm's log e-value at some of the counts from 0 to its size.

    It rises with the count, so these bound it at all the others. Each entry costs an incomplete
    beta function, and a search needs only a few hundred of a million.
    """

    def __init__(self, size: int, chance: float, tuning: Settings) -> None:
        self.size, self._chance = size, np.array([chance])
        self._weight = size / tuning.rho(np.array([float(size)]))
        self.counts: Ints = np.empty(0, dtype=int)
        self.logs: Floats = np.empty(0)
        self._add(np.linspace(0, size, _FIRST_STEPS + 1).astype(int))

    def step_of(self, counts: Ints) -> Ints:
        return self.counts.searchsorted(counts, "right") - 1

    def refine(self, counts: Ints) -> None:
        """Cut up the steps that hold these counts."""
        steps = np.unique(self.step_of(counts))[:, None]
        start, stop = self.counts[steps], self.counts.take(steps + 1, mode="clip")
        self._add(start + (stop - start) * np.arange(1, _PARTS) // _PARTS)

    def _add(self, counts: Ints) -> None:
        counts = np.setdiff1d(counts, self.counts)
        if not len(counts):
            return
        of = partial(binomial_log_evalue, counts, float(self.size), self._chance, self._weight)
        logs = np.nan_to_num(of("lower"), nan=-np.inf)
        is_rough = (logs > -1e300) & (logs - of("both") < np.log(np.finfo(float).tiny))
        logs = np.logaddexp(logs + np.log1p(-_FLOOR), np.log(_FLOOR))
        every = np.append(self.counts, counts)
        order = np.argsort(every, kind="stable")
        self.counts = every[order]
        # Rounding must not make it fall as the count rises.
        self.logs = np.minimum.accumulate(np.append(self.logs, logs)[order][::-1])[::-1]
        if is_rough.any():
            # A tail that has all but underflowed may be rounded far up. The next counts cap it.
            first, reach = counts[is_rough][0], int(np.sqrt(self.size + self._weight[0]))
            self._add(np.arange(first, min(first + reach, self.size) + 1))


class _Game(NamedTuple):
    """The evidence that the first sample's quantile exceeds the second's by more than theta.

    ``above`` counts the first sample's rows above a value, and ``below`` the second's below one.
    The second quantile is least favourable at one of its rows, or past them all: at a *place*
    from 0 to its size, which is also the count of ``below``.
    """

    first: Floats
    second: Floats
    above: _Staircase
    below: _Staircase

    def log_evalue(self, theta: float) -> float:
        first, second, above, below = self

        def bound(places: Ints, is_low: bool) -> tuple[Floats, Ints]:
            rows = second[places[:-1]]
            cuts = rows + theta
            cuts += 4 * EPSILON * (np.abs(cuts) + np.abs(rows))
            beyond = np.append(len(first) - first.searchsorted(cuts, "right"), 0)
            steps = above.step_of(beyond) if is_low else above.counts.searchsorted(beyond)
            return above.logs[steps] + below.logs, beyond

        return self._least(bound)

    def lower_end(self, threshold: float) -> float:
        first, second, above, below = self

        def bound(places: Ints, is_low: bool) -> tuple[Floats, Ints]:
            # For each place, the fewest rows above that would rule it out.
            known = (above.counts, [above.size + 1]) if is_low else ([0], above.counts + 1)
            enough = np.concatenate(known)[above.logs.searchsorted(threshold - below.logs)]
            gaps = first.take(len(first) - enough, mode="clip") - second.take(places, mode="clip")
            gaps[(enough > len(first)) | (places == len(second))] = -np.inf
            gaps[enough == 0] = np.inf
            return gaps, np.maximum(enough - 1, 0)

        scale = max(abs(first[0]), abs(first[-1]), abs(second[0]), abs(second[-1]))
        return float(self._least(bound) - 16 * EPSILON * scale)

    def _least(self, bound: Callable[[Ints, bool], tuple[Floats, Ints]]) -> float:
        """The least value over all the places, by branch and bound on the steps of ``below``.

        ``bound`` gives a low bound for a whole step from its last place, or a high bound for its
        first place; and with each, the count of ``above`` on which it rests.
        """
        while True:
            starts = self.below.counts
            low, counts = bound(np.append(starts[1:] - 1, self.below.size), True)
            is_open = low < bound(starts, False)[0].min()
            if not is_open.any():
                return float(low.min())
            self.below.refine(starts[is_open])
            self.above.refine(counts[is_open])


class QuantileDifference(EValueFamily):
    """The e-CI for each arm's quantile minus the control's, such as the median or p95 latency.

    Exact for independent rows from one distribution in each arm, ties included. The e-value is
    the product of the arms' e-values of :class:`Quantile`, at the least favourable pair of
    quantiles that differ by ``theta`` (Howard and Ramdas, Bernoulli 2022). ``y`` holds the arms,
    and the parameters are named as for ``Difference``. It keeps the rows. The other arguments are
    those of :class:`Quantile`; a horizon counts an arm and the control together.

    Parameters
    ----------
    q : float, default=0.5
        Which quantile; the median by default.
    control : label, optional
        The control arm; by default the first category, or the first label in sorted order.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe.families import QuantileDifference
    >>> arm = np.arange(2000) % 2
    >>> X = np.random.default_rng(0).exponential(1 + arm)[:, None]
    >>> lower, upper = QuantileDifference(0.9).fit(X, arm).interval(0.01)
    >>> bool(1 < lower[0] < np.log(10) < upper[0])
    True
    """

    assumption = "independent rows from one distribution in each arm"

    def __init__(
        self,
        q: float = 0.5,
        *,
        control: Any = None,
        tune_alpha: float = 0.01,
        horizon: float | None = None,
        side: str = "both",
        nan_policy: str = "raise",
    ) -> None:
        self.q = q
        self.control = control
        self.tune_alpha = tune_alpha
        self.horizon = horizon
        self.side = side
        self.nan_policy = nan_policy

    def _keeper(self, settings: Settings) -> Keeper:
        return Rows(settings, "required", read_y=arm_labels)

    def _fit(self, X: Floats, y: Any) -> None:
        self._q, kept = check_fraction("q", self.q), self._kept
        quantity = f"difference in the {self._q:g} quantile"
        # The labels are objects, which are slow to hash, so the rows are passed over only once.
        codes, labels = pd.factorize(y)
        self._arms = replace(kept, y=labels).arms()
        control, self._others, self._description = compared_arms(
            self._arms, self.control, quantity, complete=kept.complete
        )

        def columns(arm: Any) -> list[Floats]:
            rows = np.flatnonzero(np.array([label == arm for label in labels])[codes])
            ordered = X.T.take(rows, axis=1)
            ordered.sort()
            return [column[: column.searchsorted(np.nan)] for column in ordered]

        base = columns(control)
        self._samples = [
            pair for arm in self._others or [None] for pair in zip(columns(arm), base, strict=True)
        ]
        self.estimate_ = np.array(
            [
                np.quantile(a, self._q) - np.quantile(b, self._q) if len(a) and len(b) else np.nan
                for a, b in self._samples
            ]
        )

    def _describe(self) -> ParameterInfo:
        kept, arms = self._kept, tuple(self._others) * (len(self._others) > 1)
        info = describe(
            kept.columns,
            self.estimate_,
            self._promise(),
            names=arm_names(arms, kept.columns) if arms else kept.columns,
            sources=(np.arange(len(self._samples)) % len(kept.columns))[:, None],
            count=[len(a) + len(b) for a, b in self._samples],
            informed=~np.isnan(self.estimate_),
            arms=arms,
            description=self._description,
            kind="comparison",
        )
        awaited = 0 if kept.complete else len({*kept.declared} - {*self._arms})
        return replace(info, n_awaited=awaited_parameters(info, len(self._arms), awaited))

    def _games(self, index: Ints) -> Iterator[tuple[int, int, _Game]]:
        """Each entry's ends. The upper end is the lower end with the samples exchanged."""
        tuning = self._settings
        tuning = replace(tuning, horizon=tuning.horizon and tuning.horizon / 2)
        table = cache(partial(_Staircase, tuning=tuning))
        for at, (way, side) in product(range(len(index)), ((1, "lower"), (-1, "upper"))):
            if self._settings.side in (side, "both"):
                first, second = self._samples[index[at]][::way]
                tables = table(len(first), 1 - self._q), table(len(second), self._q)
                yield at, way, _Game(first, second, *tables)

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        values = np.full(len(index), -np.inf)
        for at, way, game in self._games(index):
            values[at] = max(values[at], game.log_evalue(way * theta[at]))
        return np.asarray(values - np.log(self._settings.tails))

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        ends = np.full((2, len(index)), [[-np.inf], [np.inf]])
        for at, way, game in self._games(index):
            ends[int(way < 0), at] = way * game.lower_end(np.log(self._settings.tails / alpha[at]))
        return ends[0], ends[1]
