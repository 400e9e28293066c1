"""The family with which the bound of e-BY is reached."""

from dataclasses import replace
from functools import partial

import numpy as np

from ebyframe._base.ci import EValueFamily
from ebyframe._base.keepers import Keeper, Rows
from ebyframe._base.settings import Settings
from ebyframe._input.messages import listing
from ebyframe._input.numbers import check_positive, to_floats
from ebyframe._input.table import Table
from ebyframe._parameter_info import ParameterInfo
from ebyframe._pickling.names import StoredFunction
from ebyframe._typing import Floats, Ints, TableLike, UseOfY
from ebyframe.families._wealth import chunks, running_totals


class StoppedBrownian(EValueFamily):
    """A lower bound on the drift of a Brownian motion with volatility 1.

    The e-value is ``1 + W - theta t``, or 0 once that has touched 0 (Xu, Wang and Ramdas,
    arXiv:2203.12572, section 4). The path is seen only at the ends of its steps, so the value
    is multiplied by the chance that it did not touch 0 between them. That makes it exact at
    any stopping time and for any step size; as steps shrink it becomes the paper's.

    Parameters
    ----------
    step : float or None, default=1.0
        The duration of a step; a row of ``X`` holds each path's increment over one. With None,
        ``y`` holds the durations, for each row or for each cell. Each may depend on the past.
    nan_policy : {"raise", "omit"}, default="raise"
        With "omit", a missing increment means that the path did not run, as after it stops.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe.families import StoppedBrownian
    >>> path = np.full((1000, 1), 0.04)
    >>> np.round(StoppedBrownian(step=0.1).fit(path).interval(0.05), 2).ravel()
    array([0.21,  inf])
    """

    assumption = "Brownian motions with volatility 1"

    def __init__(self, step: float | None = 1.0, *, nan_policy: str = "raise") -> None:
        self.step = step
        self.nan_policy = nan_policy

    @property
    def _anytime(self) -> bool:
        return True

    def _keeper(self, settings: Settings) -> Keeper:
        use_of_y: UseOfY = "optional" if self.step is None else "unused"
        return Rows(settings, use_of_y, read_y=partial(read_durations, self.step))

    def _describe(self) -> ParameterInfo:
        informed = self._elapsed[:, -1] > 0
        return replace(super()._describe(), informed=informed, description="drift", kind="level")

    def _fit(self, X: Floats, y: Floats) -> None:
        """Keep ``1 + W`` and t at the ends of the steps, in the shape (paths, steps + 1)."""

        durations = np.where(np.isnan(X), 0.0, y).T
        increments = np.nan_to_num(X).T
        is_invalid = ~np.isfinite(durations) | (durations < 0)
        is_invalid |= (durations == 0) & (increments != 0)
        if is_invalid.any():
            columns = self._kept.columns[is_invalid.any(axis=1)]
            raise ValueError(
                f"Column {listing(columns)} moves where y gives no positive, finite duration. "
                "Mark the steps that did not happen as NaN in X."
            )
        self._position = running_totals(increments, 1.0)
        self._elapsed = running_totals(durations, 0.0)
        self._durations = np.ascontiguousarray(durations)
        total_time = self._elapsed[:, -1]
        self.estimate_ = increments.sum(axis=1) / np.where(total_time > 0, total_time, np.nan)

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        """Return the log of the final wealth times the chance that it never touched 0.

        At the true drift, ``1 + W - theta t`` stopped at 0 is a nonnegative martingale that starts
        at 1. This is its conditional expectation given the ends of the steps, so its mean is 1.
        """
        log_evalue = np.empty(len(index))
        for chunk in chunks(len(index), self._position.shape[1]):
            paths = index[chunk]
            wealth = np.maximum(
                self._position[paths] - theta[chunk, None] * self._elapsed[paths], 0
            )
            is_alive = (wealth > 0).all(axis=1)
            wealth = wealth[is_alive]
            # A Brownian bridge from a to b over time t avoids 0 with chance 1 - exp(-2 a b / t).
            exponent = -2 * wealth[:, :-1] * wealth[:, 1:] / self._durations[paths[is_alive]]
            log_survival = np.log(-np.expm1(exponent)).sum(axis=1)
            logs = np.full(len(paths), -np.inf)
            logs[is_alive] = np.log(wealth[:, -1]) + log_survival
            log_evalue[chunk] = logs
        return log_evalue


@StoredFunction
def read_durations(step: float | None, table: Table, y: TableLike | None) -> Floats:
    """Return the duration of each step of each path, in the shape of the table."""
    shape = table.n_rows, len(table.names)
    if step is not None:
        return np.broadcast_to(check_positive("step", step), shape)
    if y is None:
        raise ValueError("With step=None, pass the duration of each step as y.")
    y = table.align_rows(y)
    if hasattr(y, "columns"):
        y = Table(y).aligned(table.names, "X").values
    durations = to_floats(y, "y").reshape(table.n_rows, -1)
    if durations.shape[1] not in (1, shape[1]):
        raise ValueError(f"y needs a duration for each row, or the shape of X, {shape}.")
    return np.broadcast_to(durations.copy(), shape)
