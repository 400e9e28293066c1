"""Intervals for the best few, where only one end pays for the selection."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ebyframe._base.ci import CIConstructor
from ebyframe._base.fitting import info_of
from ebyframe._input.messages import listing, warn
from ebyframe._input.numbers import check_choice, check_count
from ebyframe._parameter_info import Interval
from ebyframe._report.report import Report
from ebyframe._typing import Floats, Ints, Mask
from ebyframe.exceptions import GuaranteeWarning
from ebyframe.reporters._procedure import Procedure, Selection
from ebyframe.reporters._reporter import PostSelectionReporter, Scope, fcr_statement, to_selection

_RANKINGS = {"largest": "estimate", "smallest": "neg_estimate", "absolute": "abs_estimate"}
_BEST = {
    "largest": "largest estimate",
    "smallest": "smallest estimate",
    "absolute": "estimate farthest from no effect",
}
_ENDS = {
    "largest": ("lower end", "too high", "upper end"),
    "smallest": ("upper end", "too low", "lower end"),
    "absolute": ("end nearer no effect", "too far out", "far end"),
}
# The share of delta that the ends on the far side spend together.
_SHARED = 0.4


class Winners(PostSelectionReporter):
    """Report the best k with narrower intervals, where k is fixed beforehand.

    Picking the largest inflates their estimates, so the lower ends pay for the selection. An
    upper end needs almost no correction, provided that it is no lower than that of any candidate
    left out: each wrong pick has displaced a truly larger one. The false coverage rate is at
    most ``delta`` for any selection of k and any dependence, given intervals that cover; the
    manual has the proof. It is narrowest for the top k by estimate, with like standard errors;
    with unequal ones it can be wider than ``CalibratedEBY(n_selected=k)``. A report's
    ``alpha`` is ``delta k / K``. The other arguments are those of :class:`PostSelectionReporter`.

    Parameters
    ----------
    n_selected : int
        k. Another size is refused, and trying several values voids the guarantee.
    direction : {"largest", "smallest", "absolute"}, default="largest"
        What makes a winner; "absolute" is the distance from no effect. A selection that goes
        against it warns: its intervals hold, but they are wide and its rows are no winners.

    Examples
    --------
    >>> from ebyframe import Estimates, Winners
    >>> table = Estimates([3.0] + [0.0] * 999, 1.0)
    >>> Winners(n_selected=1).fit(table).report().to_frame().round(2)
       estimate  lower  upper  alpha
    0       3.0  -0.89   4.75    0.0
    """

    def __init__(
        self,
        constructor: CIConstructor | None = None,
        *,
        n_selected: int,
        direction: str = "largest",
        delta: float = 0.1,
        n_parameters: int | None = None,
    ) -> None:
        super().__init__(constructor, delta=delta, n_parameters=n_parameters)
        self.n_selected = n_selected
        self.direction = direction

    def report(self, selected: Any = None, *, delta: float | None = None) -> Report:
        """Report a selection of the declared size; by default the best estimates."""
        if selected is None:
            merit = self._merit(info_of(self).estimate)
            mask = np.zeros(len(merit), dtype=bool)
            mask[np.argsort(-merit, kind="stable")[: self._size]] = True
            selected = Selection(mask, how_picked=f"by the {_BEST[self._direction]}")
        selection = to_selection(selected, self)
        if (size := selection.mask.sum()) != self._size:
            raise ValueError(
                f"Winners was declared with n_selected={self._size}, and {size} were selected. Use "
                f"TopK({self._size}, by={_RANKINGS[self._direction]!r}), or where the data decide "
                "the size, CalibratedEBY."
            )
        if not selection.is_hostile:
            warn(self._wrong_way(selection.mask))
        return super().report(selection, delta=delta)

    def _configure(self) -> None:
        self._direction = check_choice("direction", self.direction, tuple(_RANKINGS))
        self._size = check_count("n_selected", self.n_selected)
        if self._size > self.n_parameters_ and self.constructor_.parameter_info_.complete:
            raise ValueError(
                f"n_selected={self._size} exceeds the {self.n_parameters_} candidates. Lower it."
            )

    def _merit(self, values: Floats) -> Floats:
        if self._direction == "absolute":
            return np.abs(values - self.parameter_info_.no_effect)
        return values if self._direction == "largest" else -values

    def _wrong_way(self, picked: Mask) -> Iterator[Warning]:
        """Warn of winners that most of the rest beat, both by estimate and by their bound."""
        info = self.parameter_info_

        def trails(merit: Floats) -> Mask:
            rest = merit[~picked & info.informed]
            return picked & (merit < np.median(rest)) if len(rest) else np.zeros_like(picked)

        if not (behind := trails(self._merit(info.estimate))).any():
            return
        lower, upper = self.constructor_.interval(self._delta)
        nearest = {
            "largest": lower,
            "smallest": upper,
            "absolute": info.no_effect.clip(lower, upper),
        }
        if (behind := behind & trails(self._merit(nearest[self._direction]))).any():
            yield GuaranteeWarning(
                f"Winners has direction={self._direction!r}, but most of those left out do better "
                f"than {listing(info.names[behind])}. Call report() with no selection, use "
                f"TopK({self._size}, by={_RANKINGS[self._direction]!r}), or set the direction that "
                "you pick by."
            )

    @property
    def _lacks_candidates(self) -> bool:
        return self.n_parameters_ > len(self._candidates) + self.parameter_info_.n_awaited

    def _levels(self, selected: Ints, delta: float) -> Any:
        return delta * self._size / self.n_parameters_

    def _procedure(self) -> Procedure:
        return replace(super()._procedure(), size=self._size, ends=self._ends)

    def _ends(self, alpha: Floats, selected: Ints) -> Interval:
        info, interval = self.parameter_info_, self.constructor_.interval
        if self._lacks_candidates:
            return interval(alpha, selected)
        # Where the tails are equal, one end at level a is an end of the interval at 2 a.
        is_split = info.equal_tails and self._direction != "absolute"
        lower, upper = interval(alpha if is_split else (1 - _SHARED) * alpha, selected)
        own = interval((1 - 2 * _SHARED) * alpha, selected) if is_split else (lower, upper)
        low, high = interval((2 if is_split else 1) * _SHARED * self._delta)
        if self._direction == "largest":
            upper = np.minimum(own[1], self._beyond_the_rest(high, selected))
        elif self._direction == "smallest":
            lower = np.maximum(own[0], -self._beyond_the_rest(-low, selected))
        else:
            centre = info.no_effect
            reach = self._beyond_the_rest(np.maximum(high - centre, centre - low), selected)
            lower = np.maximum(lower, centre[selected] - np.nextafter(reach, np.inf))
            upper = np.minimum(upper, centre[selected] + np.nextafter(reach, np.inf))
        is_empty = lower > upper
        return Interval(np.where(is_empty, np.inf, lower), np.where(is_empty, -np.inf, upper))

    def _beyond_the_rest(self, bounds: Floats, selected: Ints) -> Floats:
        """Each winner's bound, raised to the largest among those left out."""
        # A candidate that a filter dropped, or that is yet to come, may be of any size.
        unseen = np.inf if len(bounds) < self.n_parameters_ else -np.inf
        return bounds[selected].clip(min=np.delete(bounds, selected).max(initial=unseen))

    def _guarantee_and_claim(self, delta: float) -> tuple[str, str]:
        scope = Scope(
            f"for any {self._size}, that number being fixed beforehand, and any dependence",
            "if their number was preset",
        )
        near, bias, far = _ENDS[self._direction]
        reason = (
            "Some candidates are not in the data, so both ends are corrected for the selection."
            if len(self.parameter_info_) < self.n_parameters_
            else f"The {near} is corrected for the selection, since a winner tends to come out "
            f"{bias}. The {far} needs little correction, since it also bounds those left out."
        )
        return fcr_statement("Winners", delta, scope, reason)
