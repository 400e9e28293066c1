"""Intervals for the best few, where only one end pays for the selection."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ebyframe._base.ci import CIConstructor
from ebyframe._base.fitting import info_of
from ebyframe._input.messages import listing, warn
from ebyframe._input.numbers import check_choice, check_count
from ebyframe._parameter_info import Interval
from ebyframe._report.report import Report
from ebyframe._report.wording import PRESET_NUMBER
from ebyframe._typing import Floats, Ints, Labels, Mask
from ebyframe.exceptions import GuaranteeWarning
from ebyframe.reporters._procedure import Levels, Procedure, Rule, Selection
from ebyframe.reporters._reporter import PostSelectionReporter, fcr_guarantee, to_selection

# For each direction: the score of TopK that picks its winners, and that score in words.
_TOP_K_SCORES = {"largest": "estimate", "smallest": "neg_estimate", "absolute": "abs_estimate"}
_HOW_PICKED = {
    "largest": "by the largest estimate",
    "smallest": "by the smallest estimate",
    "absolute": "by the estimate farthest from no effect",
}
# The near end, which pays for the selection; how a winner's estimate errs; and the far end.
_WORDS_FOR_ENDS = {
    "largest": ("lower end", "too high", "upper end"),
    "smallest": ("upper end", "too low", "lower end"),
    "absolute": ("end nearer no effect", "too far out", "far end"),
}
# The share of delta for the bounds U_j, which are not corrected for the selection. Any share that
# is fixed beforehand keeps the guarantee.
_FAR_SHARE = 0.4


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

    def report(
        self, selected: Labels | Rule | None = None, *, delta: float | None = None
    ) -> Report:
        """Report a selection of the declared size; by default the best estimates."""
        selection = self._best() if selected is None else to_selection(selected, self)
        size = selection.mask.sum()
        if size != self._size:
            raise ValueError(
                f"Winners was declared with n_selected={self._size}, and {size} were selected. Use "
                f"{self._matching_selector}, or where the data decide the size, CalibratedEBY."
            )
        if not selection.is_hostile:
            warn(self._wrong_direction_warnings(selection.mask))
        return super().report(selection, delta=delta)

    def _configure(self) -> None:
        self._direction = check_choice("direction", self.direction, tuple(_TOP_K_SCORES))
        self._size = check_count("n_selected", self.n_selected)
        if self._size > self.n_parameters_ and self.constructor_.parameter_info_.complete:
            raise ValueError(
                f"n_selected={self._size} exceeds the {self.n_parameters_} candidates. Lower it."
            )

    @property
    def _matching_selector(self) -> str:
        return f"TopK({self._size}, by={_TOP_K_SCORES[self._direction]!r})"

    def _merit(self, values: Floats) -> Floats:
        """The values on a scale on which the winners are the largest."""
        if self._direction == "absolute":
            return np.abs(values - self.parameter_info_.no_effect)
        return values if self._direction == "largest" else -values

    def _best(self) -> Selection:
        merit = self._merit(info_of(self).estimate)
        mask = np.zeros(len(merit), dtype=bool)
        mask[np.argsort(-merit, kind="stable")[: self._size]] = True
        return Selection(mask, how_picked=_HOW_PICKED[self._direction])

    def _wrong_direction_warnings(self, picked: Mask) -> Iterator[Warning]:
        """Warn of winners that most of the rest beat, both by estimate and by their near end."""
        info = self.parameter_info_
        is_rival = ~picked & info.informed
        if not is_rival.any():
            return

        def trails(values: Floats) -> Mask:
            merit = self._merit(values)
            return picked & (merit < np.median(merit[is_rival]))

        is_behind = trails(info.estimate)
        # The intervals are computed only where the estimates give cause.
        if is_behind.any():
            is_behind &= trails(self._unadjusted_near_ends())
        if is_behind.any():
            yield GuaranteeWarning(
                f"Winners has direction={self._direction!r}, but most of those left out do better "
                f"than {listing(info.names[is_behind])}. Call report() with no selection, use "
                f"{self._matching_selector}, or set the direction that you pick by."
            )

    def _unadjusted_near_ends(self) -> Floats:
        """The value of least merit in each interval at delta."""
        lower, upper = self.constructor_.interval(self._delta)
        if self._direction == "absolute":
            return self.parameter_info_.no_effect.clip(lower, upper)
        return lower if self._direction == "largest" else upper

    def _levels(self, selected: Ints, delta: float) -> Levels:
        return delta * self._size / self.n_parameters_

    def _procedure(self) -> Procedure:
        return replace(super()._procedure(), size=self._size, ends=self._ends)

    def _ends(self, alpha: Floats, selected: Ints) -> Interval:
        """The winners' intervals, given ``alpha = delta k / K``; the manual has the proof.

        For "largest", let ``U_j`` be upper bounds that each miss with probability ``0.4 delta``.
        Of the ends ``max(U_i, the largest U_j left out)``, at most ``0.4 delta k`` then miss on
        average. The other ``0.6 delta k`` misses go to ends that are corrected for all K
        candidates, and the lesser of the two upper ends is reported.
        """
        info = self.parameter_info_
        interval = self.constructor_.interval
        if self.n_parameters_ > len(self._candidates) + info.n_awaited:
            # Nothing bounds the candidates that are declared and not in the data.
            return interval(alpha, selected)

        if info.equal_tails and self._direction != "absolute":
            # One end at level a is an end of the interval at 2 a. So the near ends spend
            # alpha / 2, and the far ones what remains: (0.5 - 0.4) alpha.
            near = interval(alpha, selected)
            far = interval((1 - 2 * _FAR_SHARE) * alpha, selected)
            uncorrected = interval(2 * _FAR_SHARE * self._delta)
        else:
            near = far = interval((1 - _FAR_SHARE) * alpha, selected)
            uncorrected = interval(_FAR_SHARE * self._delta)

        if self._direction == "largest":
            lower = near.lower
            upper = np.minimum(far.upper, self._beyond_the_rest(uncorrected.upper, selected))
        elif self._direction == "smallest":
            lower = np.maximum(far.lower, -self._beyond_the_rest(-uncorrected.lower, selected))
            upper = near.upper
        else:
            # The same argument, on the distance from no effect, which is rounded up.
            no_effect = info.no_effect
            distance = np.maximum(uncorrected.upper - no_effect, no_effect - uncorrected.lower)
            radius = np.nextafter(self._beyond_the_rest(distance, selected), np.inf)
            lower = np.maximum(near.lower, no_effect[selected] - radius)
            upper = np.minimum(near.upper, no_effect[selected] + radius)
        is_empty = lower > upper
        return Interval(np.where(is_empty, np.inf, lower), np.where(is_empty, -np.inf, upper))

    def _beyond_the_rest(self, bounds: Floats, selected: Ints) -> Floats:
        """Each winner's bound, raised to the largest among those left out."""
        # A candidate that a filter dropped, or that is yet to come, may be of any size.
        unseen = np.inf if len(bounds) < self.n_parameters_ else -np.inf
        largest_left_out = np.delete(bounds, selected).max(initial=unseen)
        return bounds[selected].clip(min=largest_left_out)

    def _guarantee_and_claim(self, delta: float) -> tuple[str, str]:
        if len(self.parameter_info_) < self.n_parameters_:
            remark = (
                "Some candidates are not in the data, so both ends are corrected for the selection."
            )
        else:
            near, bias, far = _WORDS_FOR_ENDS[self._direction]
            remark = (
                f"The {near} is corrected for the selection, since a winner tends to come out "
                f"{bias}. The {far} needs little correction, since it also bounds those left out."
            )
        condition = f"for any {self._size}, that number being fixed beforehand, and any dependence"
        return fcr_guarantee(
            "Winners",
            delta,
            condition=condition,
            short_condition=PRESET_NUMBER,
            remark=remark,
        )
