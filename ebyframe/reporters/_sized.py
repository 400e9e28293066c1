"""The base of the reporters whose level depends on the selection through its size."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from ebyframe._arguments.weights import read_weights
from ebyframe._report.wording import PAGE, Statement, percentage
from ebyframe._typing import Floats, Ints
from ebyframe.reporters._procedure import Procedure, SizeRule
from ebyframe.reporters._reporter import PostSelectionReporter


class Scope(NamedTuple):
    """When a bound holds: in full, and in the few words of a printed report."""

    whole: str
    gist: str


ANY_SELECTION = Scope("under any selection and any dependence", "however they were picked")


def fcr_statement(name: str, delta: float, scope: Scope = ANY_SELECTION, more: str = "") -> str:
    claim = f"On average at most {percentage(delta)} of these intervals miss, {scope.gist}."
    return Statement(
        f"{name} keeps the false coverage rate at or below {delta:g} {scope.whole}. {more}".strip(),
        claim if len(claim) <= PAGE else claim.replace(" of these intervals", ""),
    )


def weighted_scope(weight_type: str) -> Scope:
    if weight_type == "fixed":
        condition, gist = "fixed before the data were seen", "if the weights were preset"
    else:
        condition = (
            "that are independent of the data and have mean at most 1 at the true parameters"
        )
        gist = "if the weights are independent e-values"
    return Scope(f"{ANY_SELECTION.whole}, with weights {condition}", gist)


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
