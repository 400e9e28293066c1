"""The e-CIs for a quantile, and for its difference between arms.

If theta is the q quantile, a row lies strictly above it with probability at most 1 - q, and
strictly below it with probability at most q. The one-sided beta-binomial mixture for either count
therefore has mean at most 1, whatever the distribution.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ebyframe._base.ci import EValueFamily
from ebyframe._base.keepers import Keeper, Rows
from ebyframe._base.settings import Settings
from ebyframe._input.arms import arm_labels
from ebyframe._input.numbers import check_fraction
from ebyframe._numerics.rounding import EPSILON
from ebyframe._parameter_info import ParameterInfo, awaited_parameters, describe
from ebyframe._typing import Array, Floats, Ints, Label, Mask
from ebyframe.estimands._estimand import arm_names, compared_arms
from ebyframe.families._conjugate import binomial_log_evalue

# This share of each arm's e-value is the constant 1, so that one arm cannot cancel the other.
_CONSTANT_SHARE = 0.05
# A staircase starts with this many steps.
_FIRST_STEPS = 64
# A step that matters to a search is cut into this many parts.
_PARTS_OF_A_STEP = 4
_LOG_TINY = float(np.log(np.finfo(float).tiny))


def _first_passing(test: Callable[[Ints, Ints], Mask], stop: Ints) -> Ints:
    """Find, by bisection, the least whole number below each ``stop`` that passes, or else stop.

    ``test(numbers, which)`` tests one number for each of the problems ``which``. Once a number
    passes, all larger ones must pass.
    """
    low = np.zeros(len(stop), dtype=int)
    high = stop.copy()
    while (low < high).any():
        active = np.flatnonzero(low < high)
        middle = (low[active] + high[active]) // 2
        passes = test(middle, active)
        high[active[passes]] = middle[passes]
        low[active[~passes]] = middle[~passes] + 1
    return low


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

    def _fit(self, X: Floats, y: Array | None) -> None:
        """Sort the columns, and estimate by interpolating between two order statistics."""
        self._q = check_fraction("q", self.q)
        # Missing values sort last, so the first ``count`` rows of a column are its sample.
        self._sorted = np.sort(X, axis=0)
        self._count = np.sum(~np.isnan(X), axis=0)
        rank = np.maximum(self._count - 1, 0) * self._q
        columns = np.arange(X.shape[1])
        below = self._sorted[np.floor(rank).astype(int), columns]
        above = self._sorted[np.ceil(rank).astype(int), columns]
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

    def _log_evalue_of_count(self, n_beyond: Ints, index: Ints, side: str) -> Floats:
        """Return the log e-value for so many rows strictly above ("lower") or below theta."""
        # Columns mostly ask for the same few cases, and each costs an incomplete beta function.
        # A complex number holds the pair of counts, so that one sort finds the distinct pairs.
        cases, case_of = np.unique(self._count[index] + 1j * n_beyond, return_inverse=True)
        trials = cases.real
        successes = cases.imag
        chance = np.full(len(cases), 1 - self._q if side == "lower" else self._q)
        prior_size = trials / self._settings.rho(trials)
        log_evalues = binomial_log_evalue(successes, trials, chance, prior_size, "lower")
        return np.asarray(log_evalues[case_of] - np.log(self._settings.tails))

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        """Return one side's log e-value, or for both, that of half the larger of the two."""
        count = self._count[index]

        def is_above(rank: Ints, which: Ints) -> Mask:
            return np.asarray(self._sorted[rank, index[which]] > theta[which])

        def is_not_below(rank: Ints, which: Ints) -> Mask:
            return np.asarray(self._sorted[rank, index[which]] >= theta[which])

        by_side = []
        if self._settings.side != "upper":
            n_above = count - _first_passing(is_above, count)
            by_side.append(self._log_evalue_of_count(n_above, index, "lower"))
        if self._settings.side != "lower":
            n_below = _first_passing(is_not_below, count)
            by_side.append(self._log_evalue_of_count(n_below, index, "upper"))
        return np.asarray(np.max(by_side, axis=0))

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        """Return the k-th largest and the k-th smallest value, each for its own k.

        k is the fewest rows beyond theta whose e-value reaches ``1 / alpha``.
        """
        count = self._count[index]
        threshold = -np.log(alpha)

        def end(side: str, unbounded: float) -> Floats:
            if self._settings.side not in (side, "both"):
                return np.full(len(index), unbounded)

            def rules_out(n_beyond: Ints, which: Ints) -> Mask:
                return self._log_evalue_of_count(n_beyond, index[which], side) >= threshold[which]

            k = _first_passing(rules_out, count + 1)
            rank = count - k if side == "lower" else k - 1
            rank = np.clip(rank, 0, count - 1)
            return np.where(k <= count, self._sorted[rank, index], unbounded)

        return end("lower", -np.inf), end("upper", np.inf)


class _Staircase:
    """A table of one arm's log e-value at some of the counts from 0 to the arm's size.

    The e-value rises with the count, so the entries bound it at all the other counts. Each entry
    costs an incomplete beta function, and a search needs only a few hundred of a million.

    Attributes
    ----------
    counts, logs
        The counts so far, in rising order, and the log e-value at each. A *step* runs from one
        of these counts to just before the next.
    """

    def __init__(self, size: int, chance: float, settings: Settings) -> None:
        self.size = size
        self.counts: Ints = np.empty(0, dtype=int)
        self.logs: Floats = np.empty(0)
        self._chance = np.array([chance])
        self._prior_size = size / settings.rho(np.array([float(size)]))
        self._add(np.linspace(0, size, _FIRST_STEPS + 1).astype(int))

    def step_of(self, counts: Ints) -> Ints:
        return self.counts.searchsorted(counts, "right") - 1

    def refine(self, counts: Ints) -> None:
        """Cut up the steps that hold these counts."""
        steps = np.unique(self.step_of(counts))[:, None]
        start = self.counts[steps]
        stop = self.counts.take(steps + 1, mode="clip")
        self._add(start + (stop - start) * np.arange(1, _PARTS_OF_A_STEP) // _PARTS_OF_A_STEP)

    def _add(self, counts: Ints) -> None:
        """Enter ``log((1 - c) E + c)`` at these counts, for the one-sided e-value E."""
        counts = np.setdiff1d(counts, self.counts)
        if not len(counts):
            return
        arguments = (counts, float(self.size), self._chance, self._prior_size)
        one_sided = np.nan_to_num(binomial_log_evalue(*arguments, "lower"), nan=-np.inf)
        two_sided = binomial_log_evalue(*arguments, "both")
        logs = np.logaddexp(one_sided + np.log1p(-_CONSTANT_SHARE), np.log(_CONSTANT_SHARE))

        all_counts = np.append(self.counts, counts)
        order = np.argsort(all_counts, kind="stable")
        all_logs = np.append(self.logs, logs)[order]
        self.counts = all_counts[order]
        # Rounding must not make the e-value fall as the count rises.
        self.logs = np.minimum.accumulate(all_logs[::-1])[::-1]

        # The two e-values differ by a tail's mass. One that has all but underflowed may be rounded
        # far up, so the next counts are entered too, and cap it.
        is_nonzero = one_sided > -1e300
        nearly_underflows = is_nonzero & (one_sided - two_sided < _LOG_TINY)
        if nearly_underflows.any():
            first = counts[nearly_underflows][0]
            last = min(first + int(np.sqrt(self.size + self._prior_size[0])), self.size)
            self._add(np.arange(first, last + 1))


class _SamplePair(NamedTuple):
    """Two samples, as evidence that the first quantile exceeds the second by more than theta.

    If the second quantile is v, the e-value is the first arm's for its rows above ``v + theta``
    times the second arm's for its rows below v. The arms are independent, so at the true v that
    product has mean at most 1, and so has its minimum over v. The minimum lies at a row of the
    second sample, or past them all: at a *place* from 0 to its size, which is also the number of
    its rows below v.

    Attributes
    ----------
    first, second
        The samples, sorted.
    above, below
        The first arm's e-value by its rows above a value, and the second's by its rows below one.
    """

    first: Floats
    second: Floats
    above: _Staircase
    below: _Staircase

    def log_evalue(self, theta: float) -> float:
        """Return the log of the least product over the places."""
        first, second, above, below = self

        def bound(places: Ints, is_lower_bound: bool) -> tuple[Floats, Ints]:
            # The last place is past all the rows, and leaves none above it.
            values = second[places[:-1]]
            cuts = values + theta
            # A row that ties with the cut, but for rounding, is not above it.
            cuts += 4 * EPSILON * (np.abs(cuts) + np.abs(values))
            n_above = np.append(len(first) - first.searchsorted(cuts, "right"), 0)
            steps = above.step_of(n_above) if is_lower_bound else above.counts.searchsorted(n_above)
            return above.logs[steps] + below.logs, n_above

        return self._minimum(bound)

    def lower_end(self, threshold: float) -> float:
        """Return the least theta that some place keeps below this log e-value."""
        first, second, above, below = self

        def bound(places: Ints, is_lower_bound: bool) -> tuple[Floats, Ints]:
            # For each place, k is the fewest rows above that would rule it out. The staircase
            # gives k only to within a step, and a larger k gives a lower end.
            if is_lower_bound:
                candidates = np.append(above.counts, above.size + 1)
            else:
                candidates = np.append(0, above.counts + 1)
            k = candidates[above.logs.searchsorted(threshold - below.logs)]
            ends = first.take(len(first) - k, mode="clip") - second.take(places, mode="clip")
            ends[(k > len(first)) | (places == len(second))] = -np.inf
            ends[k == 0] = np.inf
            return ends, np.maximum(k - 1, 0)

        # The end moves outward by more than the allowance for ties in ``log_evalue``.
        magnitude = max(abs(first[0]), abs(first[-1]), abs(second[0]), abs(second[-1]))
        return float(self._minimum(bound) - 16 * EPSILON * magnitude)

    def _minimum(self, bound: Callable[[Ints, bool], tuple[Floats, Ints]]) -> float:
        """Find the least value over all the places, by branch and bound on the steps of ``below``.

        ``bound(places, True)`` gives a lower bound for each whole step from its last place, and
        ``bound(places, False)`` an upper bound at its first place. With the bounds come the
        counts of ``above`` on which they rest.
        """
        while True:
            first_places = self.below.counts
            last_places = np.append(first_places[1:] - 1, self.below.size)
            lower_bounds, counts_above = bound(last_places, True)
            upper_bounds, _ = bound(first_places, False)
            may_be_less = lower_bounds < upper_bounds.min()
            if not may_be_less.any():
                return float(lower_bounds.min())
            self.below.refine(first_places[may_be_less])
            self.above.refine(counts_above[may_be_less])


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
        control: Label | None = None,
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

    def _fit(self, X: Floats, y: Array | None) -> None:
        """Keep, for each parameter, the sorted samples of its arm and of the control."""
        self._q = check_fraction("q", self.q)
        quantity = f"difference in the {self._q:g} quantile"
        # The labels are objects, which are slow to hash, so the rows are passed over only once.
        codes, labels = pd.factorize(y)
        self._arms = replace(self._kept, y=labels).arms()
        control, self._others, self._description = compared_arms(
            self._arms, self.control, quantity, complete=self._kept.complete
        )

        def sorted_columns(arm: Label) -> list[Floats]:
            in_arm = np.array([label == arm for label in labels])[codes]
            columns = X.T.take(np.flatnonzero(in_arm), axis=1)
            columns.sort()
            # Missing values sort last, and are cut off.
            return [column[: column.searchsorted(np.nan)] for column in columns]

        control_columns = sorted_columns(control)
        self._samples: list[tuple[Floats, Floats]] = []
        # Until a second arm arrives, an empty one stands in for it.
        for arm in self._others or [None]:
            self._samples += zip(sorted_columns(arm), control_columns, strict=True)
        self.estimate_ = np.full(len(self._samples), np.nan)
        for position, (first, second) in enumerate(self._samples):
            if len(first) and len(second):
                self.estimate_[position] = np.quantile(first, self._q) - np.quantile(
                    second, self._q
                )

    def _describe(self) -> ParameterInfo:
        kept = self._kept
        # A single comparison is named by its column alone.
        arms = tuple(self._others) if len(self._others) > 1 else ()
        info = describe(
            kept.columns,
            self.estimate_,
            self._promise(),
            names=arm_names(arms, kept.columns) if arms else kept.columns,
            sources=(np.arange(len(self._samples)) % len(kept.columns))[:, None],
            count=[len(first) + len(second) for first, second in self._samples],
            informed=~np.isnan(self.estimate_),
            arms=arms,
            description=self._description,
            kind="comparison",
        )
        awaited = 0 if kept.complete else len({*kept.declared} - {*self._arms})
        return replace(info, n_awaited=awaited_parameters(info, len(self._arms), awaited))

    def _pairs(self, index: Ints) -> Iterator[tuple[int, int, _SamplePair]]:
        """Yield, for each end that is asked for, its position in ``index``, a sign and the pair.

        The sign is 1 for a lower end. It is -1 for an upper end, which is minus the lower end of
        the exchanged samples.
        """
        settings = self._settings
        if settings.horizon is not None:
            # The horizon counts both arms, and each arm's e-value is tuned for half of it.
            settings = replace(settings, horizon=settings.horizon / 2)
        # Samples of one size share a staircase.
        staircase = cache(partial(_Staircase, settings=settings))

        def pair(first: Floats, second: Floats) -> _SamplePair:
            above = staircase(len(first), 1 - self._q)
            below = staircase(len(second), self._q)
            return _SamplePair(first, second, above, below)

        for position, parameter in enumerate(index):
            treated, control = self._samples[parameter]
            if settings.side != "upper":
                yield position, 1, pair(treated, control)
            if settings.side != "lower":
                yield position, -1, pair(control, treated)

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        """Return one side's log e-value, or for both, that of half the larger of the two."""
        largest = np.full(len(index), -np.inf)
        for position, sign, pair in self._pairs(index):
            largest[position] = max(largest[position], pair.log_evalue(sign * theta[position]))
        return np.asarray(largest - np.log(self._settings.tails))

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        lower = np.full(len(index), -np.inf)
        upper = np.full(len(index), np.inf)
        for position, sign, pair in self._pairs(index):
            threshold = np.log(self._settings.tails / alpha[position])
            ends = lower if sign > 0 else upper
            ends[position] = sign * pair.lower_end(threshold)
        return lower, upper
