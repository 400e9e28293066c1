"""The base of the reporters whose level depends on the selection through its size."""

from dataclasses import replace
from functools import partial
from typing import Any

from ebyframe._arguments.weights import read_weights
from ebyframe._typing import Floats, Ints
from ebyframe.reporters._procedure import Procedure, SizeRule
from ebyframe.reporters._reporter import PostSelectionReporter

ANY_SELECTION = "under any selection and any dependence"


def fcr_statement(name: str, delta: float, scope: str = ANY_SELECTION) -> str:
    return f"{name} keeps the false coverage rate at or below {delta:g} {scope}."


def weighted_scope(weight_type: str) -> str:
    if weight_type == "fixed":
        return f"{ANY_SELECTION}, with weights fixed before the data were seen"
    return (
        f"{ANY_SELECTION}, with weights that are independent of the data and have mean at most 1 "
        "at the true parameters"
    )


class SizedReporter(PostSelectionReporter):
    """The level is ``weight * _level(size, delta)``, so one sort finds a self-consistent set."""

    _weights: Floats | None = None

    def _level(self, size: Any, delta: float) -> Any:
        return delta * size / self.n_parameters_

    def _weigh(self, given: Any, weight_type: str) -> None:
        """Set the weights of the parameters in the data, from those of all the candidates."""
        weights = read_weights(given, weight_type, self._candidates, self.n_parameters_)
        self._weights = weights if self._places is None else weights[self._places]

    def _budget(self, selected: Ints, delta: float) -> float:
        return delta

    def _levels(self, selected: Ints, delta: float) -> Any:
        level = self._level(len(selected), self._budget(selected, delta))
        return level if self._weights is None else self._weights[selected] * level

    def _procedure(self) -> Procedure:
        if type(self)._levels is not SizedReporter._levels:
            # A subclass's own levels may depend on more than the size.
            return super()._procedure()
        rule = SizeRule(partial(self._level, delta=self._delta), self._weights)
        return replace(super()._procedure(), by_size=rule, search=rule.largest_consistent)
