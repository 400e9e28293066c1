"""The base of the reporters whose level depends on the selection through its size."""

from typing import Any

import numpy as np

from ebyframe._stepup import step_up
from ebyframe._typing import Floats, Ints, Mask
from ebyframe.reporters._reporter import PostSelectionReporter


def fcr_statement(
    name: str, delta: float, scope: str = "under any selection and any dependence"
) -> str:
    return f"{name} keeps the false coverage rate at or below {delta:g} {scope}."


class SizedReporter(PostSelectionReporter):
    """The level is ``weight * _level(size, delta)``, so one sort finds a self-consistent set."""

    _weights: Floats | None = None

    def _level(self, size: Any, delta: float) -> Any:
        return delta * size / self.n_parameters_

    def _levels(self, selected: Ints, delta: float) -> Any:
        level = self._level(len(selected), delta)
        return level if self._weights is None else self._weights[selected] * level

    @property
    def _is_sized(self) -> bool:
        """False for a user's subclass that assigns other levels."""
        return type(self)._levels.__module__.startswith("ebyframe.")

    def _scores(self, log_p: Floats) -> Floats:
        """What must be at most the cutoff for a value to be ruled out."""
        if self._weights is None:
            return log_p
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self._weights > 0, log_p - np.log(self._weights), np.inf)

    def _cutoffs(self, sizes: Ints) -> Floats:
        return np.broadcast_to(np.log(self._level(sizes, self._delta)), len(sizes))

    def _largest_consistent(self, log_p: Floats) -> Mask:
        if not self._is_sized:
            return super()._largest_consistent(log_p)
        return step_up(self._scores(log_p), self._cutoffs)
