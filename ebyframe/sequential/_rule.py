"""When to ship."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ebyframe._arguments.labels import locate
from ebyframe._arguments.messages import listing
from ebyframe._arguments.scalars import check_choice, check_count, check_positive
from ebyframe._info.doubts import ARMS_POOLED, NEGATIVE_BASE
from ebyframe._report.background import NEVER_NEGATIVE, Background
from ebyframe._report.labels import printable
from ebyframe._report.report import Report, background_of
from ebyframe._typing import Floats, Ints

SHIP, DO_NOT_SHIP, CONTINUE = "ship", "do not ship", "continue"
_COMPARE = "To compare arms, use RobustMixture(Difference(), horizon=...) or BettingDifference."


class Decision(NamedTuple):
    """An ``action`` ("ship", "do not ship" or "continue"), the ``metrics`` behind it, and why."""

    action: str
    metrics: tuple[Any, ...]
    reason: str

    def __str__(self) -> str:
        return printable(f"{self.action}: {self.reason}")


class ShippingRule:
    """Decide from a report's adjusted intervals whether to ship.

    It ships when enough goals have improved and no guardrail objects. It says not to ship when
    a guardrail is shown to be worse (by more than its margin, if it has one), or when so many
    goals are worse that too few can improve. A metric that is not in the report shows nothing,
    but a guardrail that leans toward harm does not pass unless its data could have shown that.
    It refuses to read a level, such as a rate pooled over the arms, as an effect.
    Every claim that a decision rests on is an interval of the report, so the report's guarantee
    covers it (Xu, Wang and Ramdas, arXiv:2203.12572).

    Parameters
    ----------
    goals : dict
        Each goal metric, and its favourable direction: "up" or "down".
    guardrails : dict, optional
        The same for the metrics that must not get worse.
    require : "any", "all" or int, default="any"
        How many goals must improve.
    margins : dict, optional
        For a guardrail that must be shown non-inferior, the most that it may worsen, in the
        estimand's units. One without a margin need only not be significantly worse.
    treatment : label, optional
        The arm to decide on, where parameters are named ``(arm, metric)``.
    control : label, optional
        The arm to compare it with, for the estimand ``ArmMeans`` alone.

    Examples
    --------
    >>> from ebyframe import EBY, Estimates
    >>> from ebyframe.sequential import ShippingRule
    >>> table = Estimates([0.5, 0.01], [0.1, 0.02], names=["orders", "errors"])
    >>> rule = ShippingRule({"orders": "up"}, {"errors": "down"}, margins={"errors": 0.1})
    >>> print(rule.decide(EBY().fit(table).report(["orders", "errors"])))
    ship: 'orders' improved, and no guardrail objects
    """

    def __init__(
        self,
        goals: Mapping[Any, str],
        guardrails: Mapping[Any, str] | None = None,
        *,
        require: str | int = "any",
        margins: Mapping[Any, float] | None = None,
        treatment: Any = None,
        control: Any = None,
    ) -> None:
        self.goals, self.guardrails = (
            _directions(goals, "goals"),
            _directions(guardrails or {}, "guardrails"),
        )
        self.require, self.margins = require, dict(margins or {})
        self.treatment, self.control = treatment, control
        if isinstance(require, str):
            require = 1 if check_choice("require", require, ("any", "all")) == "any" else len(goals)
        self._needed = check_count("require", require, minimum=0)
        if not self.goals or not 1 <= self._needed <= len(self.goals):
            raise ValueError(
                f"require={self.require!r} cannot be met by {len(goals)} goals. Name more "
                "goals, or ask for fewer."
            )
        for metric, margin in self.margins.items():
            check_positive(f"margins[{metric!r}]", margin)
            if metric not in self.guardrails:
                raise ValueError(
                    f"margins names {metric!r}, which is no guardrail. Add it to guardrails."
                )

    def __repr__(self) -> str:
        settings = (
            f"{key}={value!r}"
            for key, value in vars(self).items()
            if key[0] != "_" and value not in (None, {})
        )
        return f"ShippingRule({', '.join(settings)})"

    def decide(self, report: Report) -> Decision:
        """Apply the rule to a report."""
        background = background_of(report)
        if background.is_transformed:
            raise ValueError(
                "ShippingRule reads gains against 0 in the estimand's units, and this report was "
                "transformed. Pass the report as it was made."
            )
        if (background.kind == "arm level") != (self.control is not None):
            raise ValueError(
                "ShippingRule takes control for the estimand ArmMeans, which needs both it and "
                "treatment. For other estimands, give control to the estimand."
            )
        self._refuse_levels(report)
        goals, guards = self._gains(report, self.goals), self._gains(report, self.guardrails)
        improved = [metric for metric, (least, _) in goals.items() if least > 0]
        worse = [metric for metric, (_, most) in goals.items() if most < 0]
        broken = [
            metric for metric, (_, most) in guards.items() if most < -self.margins.get(metric, 0)
        ]
        unproven = [
            metric for metric, margin in self.margins.items() if guards[metric][0] <= -margin
        ]
        # Naming the comparison shows at once if the wrong arm was taken for the control.
        basis = f" ({background.description})" if background.description else ""
        if broken:
            return Decision(
                DO_NOT_SHIP, tuple(broken), f"the guardrail {listing(broken)} is worse{basis}"
            )
        if len(goals) - len(worse) < self._needed:
            return Decision(DO_NOT_SHIP, tuple(worse), f"the goal {listing(worse)} is worse{basis}")
        if len(improved) < self._needed:
            waiting = [metric for metric in goals if metric not in improved + worse]
            return Decision(
                CONTINUE, tuple(waiting), f"{listing(waiting)} has not yet improved{basis}"
            )
        if unproven:
            return Decision(
                CONTINUE,
                tuple(unproven),
                f"{listing(unproven)} is not yet shown non-inferior{basis}",
            )
        if unseen := self._unchecked_guardrails(background):
            reason = (
                f"the guardrail {listing(unseen)} may be worse, and the report cannot rule that out"
            )
            return Decision(CONTINUE, tuple(unseen), f"{reason}{basis}")
        reason = f"{listing(improved)} improved, and no guardrail objects{basis}"
        return Decision(SHIP, tuple(dict.fromkeys([*improved, *self.margins])), reason)

    def _places(self, metrics: Any, background: Background) -> Any:
        """Each metric's place among the candidates, and its control's if it has one."""
        places = locate_metrics(self, metrics, background.candidates)
        return places.reshape(-1, len(_labels(self, None)))

    def _refuse_levels(self, report: Report) -> None:
        background = background_of(report)
        goals = self._places(self.goals, background).ravel()
        named = np.append(goals, self._places(self.guardrails, background))
        bounded = report.selected[np.isfinite(report.lower) | np.isfinite(report.upper)]
        checks = [
            (
                ARMS_POOLED,
                named,
                "{} is pooled over the arms, so it is a level and no effect. " + _COMPARE,
            ),
            (
                NEVER_NEGATIVE,
                goals,
                "{} cannot be negative, so it is a level and no effect. " + _COMPARE,
            ),
            (
                NEGATIVE_BASE,
                np.intersect1d(named, bounded),
                "The control's mean of {} is negative, so a rise in it is a negative lift. Use "
                "Difference.",
            ),
        ]
        for flag, places, message in checks:
            if flag in background.flags and len(found := places[background.flags[flag][places]]):
                raise ValueError(message.format(listing(background.candidates[found])))

    def _gains(self, report: Report, directions: dict[Any, str]) -> dict[Any, tuple[float, float]]:
        background = background_of(report)
        lower, upper = np.full((2, len(background.candidates)), [[-np.inf], [np.inf]])
        # An empty interval would prove every claim at once, so it is read as proving none.
        real = report.lower <= report.upper
        lower[report.selected[real]] = report.lower[real]
        upper[report.selected[real]] = report.upper[real]
        return _favourable(lower, upper, directions, self._places(directions, background))

    def _unchecked_guardrails(self, background: Background) -> list[Any]:
        """Those that would pass only because harm could not be shown, or was not selected."""
        bare = {key: way for key, way in self.guardrails.items() if key not in self.margins}
        if not bare or background.survey is None:
            return []
        (change, lower, upper), places = background.survey(), self._places(bare, background)
        leanings, gains = (
            _favourable(*ends, bare, places) for ends in ((change, change), (lower, upper))
        )
        return [key for key in bare if not (leanings[key][0] >= 0 or 0 <= gains[key][1] < np.inf)]


def _favourable(
    lower: Floats, upper: Floats, directions: dict[Any, str], places: Ints
) -> dict[Any, tuple[float, float]]:
    """The least and the most that each metric has moved in its favourable direction."""
    gains = {}
    for (metric, direction), (own, *base) in zip(directions.items(), places, strict=True):
        low, high = lower[own] - upper[base].sum(), upper[own] - lower[base].sum()
        gains[metric] = (low, high) if direction == "up" else (-high, -low)
    return gains


def _labels(rule: ShippingRule, metric: Any) -> list[Any]:
    if rule.treatment is None:
        return [metric]
    return [(arm, metric) for arm in (rule.treatment, rule.control) if arm is not None]


def locate_metrics(rule: ShippingRule, metrics: Any, names: pd.Index) -> Any:
    labels = [label for metric in metrics for label in _labels(rule, metric)]
    return locate(labels, names, "ShippingRule (for several arms, give it treatment)")


def _directions(metrics: Any, argument: str) -> dict[Any, str]:
    if not isinstance(metrics, Mapping):
        raise TypeError(f"{argument} must map each metric to 'up' or 'down'; got {metrics!r}.")
    return {
        name: check_choice(f"{argument}[{name!r}]", way, ("up", "down"))
        for name, way in metrics.items()
    }
