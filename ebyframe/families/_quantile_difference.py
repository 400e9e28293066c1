"""The e-CI for the difference of a quantile between arms."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ebyframe._arguments.scalars import check_fraction
from ebyframe._base.family import EValueFamily
from ebyframe._designs.contrast import arm_names, compared_arms
from ebyframe._info.parameters import ParameterInfo, awaited_parameters, describe
from ebyframe._keeping.keeper import Keeper
from ebyframe._keeping.rows import Rows
from ebyframe._keeping.settings import Settings
from ebyframe._numerics.rounding import EPSILON
from ebyframe._rows.arms import arm_labels
from ebyframe._typing import Floats, Ints
from ebyframe.families._beta_binomial import binomial_log_evalue

# This share of each arm's e-value is the constant 1, so that one arm cannot cancel the other.
_FLOOR = 0.05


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
        control, self._others, self._description = compared_arms(
            kept.arms(), self.control, quantity, complete=kept.complete
        )
        self._arms, (codes, labels) = kept.arms(), pd.factorize(y)

        def columns(arm: Any) -> list[Floats]:
            rows = X[np.array([label == arm for label in labels])[codes]]
            return [np.sort(column[~np.isnan(column)]) for column in rows.T]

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

    def _games(self, index: Ints) -> Iterator[tuple[int, int, Floats, Floats, Floats, Floats]]:
        """For each entry and end: the two samples, and the log e-values by count.

        For the lower end, the first sample's count is of its rows above a value and the second's
        of its rows below one. The upper end is the lower end with the samples exchanged.
        """
        tuning = self._settings.tuning
        tuning = replace(tuning, horizon=tuning.horizon and tuning.horizon / 2)

        @cache
        def table(size: int, chance: float) -> Floats:
            total = np.full(size + 1, float(size))
            logs = binomial_log_evalue(
                np.arange(size + 1), total, total * 0 + chance, total / tuning.rho(total), "lower"
            )
            logs = np.logaddexp(
                np.nan_to_num(logs, nan=-np.inf) + np.log1p(-_FLOOR), np.log(_FLOOR)
            )
            # Rounding must not make it fall as the count rises.
            return np.asarray(np.minimum.accumulate(logs[::-1])[::-1])

        for at, (way, side) in product(range(len(index)), ((1, "lower"), (-1, "upper"))):
            if self._settings.side in (side, "both"):
                first, second = self._samples[index[at]][::way]
                yield (
                    at,
                    way,
                    first,
                    second,
                    table(len(first), 1 - self._q),
                    table(len(second), self._q),
                )

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        values = np.full(len(index), -np.inf)
        for at, way, first, second, above, below in self._games(index):
            # The second quantile is least favourable at one of its rows, or past them all.
            cuts = second + way * theta[at]
            beyond = len(first) - np.searchsorted(
                first, cuts + 4 * EPSILON * (np.abs(cuts) + np.abs(second)), "right"
            )
            values[at] = max(values[at], np.min(above[np.append(beyond, 0)] + below))
        return np.asarray(values - np.log(self._settings.tails))

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        ends = np.full((2, len(index)), [[-np.inf], [np.inf]])
        for at, way, first, second, above, below in self._games(index):
            # For each place of the second quantile, the fewest rows above that would rule it out.
            enough = np.searchsorted(above, np.log(self._settings.tails / alpha[at]) - below)
            lowest = np.append(-np.inf, first)[np.clip(len(first) + 1 - enough, 0, len(first))]
            gaps = np.where(enough > 0, lowest - np.append(second, np.inf), np.inf)
            scale = max(np.abs(first[[0, -1]]).max(), np.abs(second[[0, -1]]).max())
            ends[int(way < 0), at] = way * (gaps.min() - 16 * EPSILON * scale)
        return ends[0], ends[1]
