"""When to ship."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ebyframe._diagnostics.doubts import ARMS_POOLED, NEGATIVE_BASE, WRONG_CONTROL
from ebyframe._input.labels import locate
from ebyframe._input.messages import listing, warn
from ebyframe._input.numbers import check_choice, check_count, check_positive
from ebyframe._report.background import NEVER_NEGATIVE, Background
from ebyframe._report.formatting import interval_digits, printable
from ebyframe._report.report import Report, background_of
from ebyframe._typing import Floats, Ints
from ebyframe.exceptions import GuaranteeWarning


class Gain(NamedTuple):
    """The least and the most that a metric has moved its way, from no effect."""

    least: float
    most: float


class Metrics(NamedTuple):
    """Each one's direction, and its place among the candidates, then its control's if any."""

    directions: Mapping[Any, str]
    places: Ints

    def gains(self, lower: Floats, upper: Floats) -> dict[Any, Gain]:
        found = {}
        for (metric, way), (own, *base) in zip(self.directions.items(), self.places, strict=True):
            low, high = lower[own] - upper[base].sum(), upper[own] - lower[base].sum()
            found[metric] = Gain(low, high) if way == "up" else Gain(-high, -low)
        return found


def reported_ends(report: Report, *, fill: bool = False) -> tuple[Floats, Floats]:
    """Every candidate's ends, less no effect. Those not reported are open, or filled in."""
    lower, upper = surveyed_ends(report) if fill else _open_ends(report)
    # An empty interval would prove every claim at once, so it is read as proving none.
    real = report.lower <= report.upper
    at = report.selected[real]
    no_effect = background_of(report).no_effect[at]
    lower[at], upper[at] = report.lower[real] - no_effect, report.upper[real] - no_effect
    return lower, upper


def surveyed_ends(report: Report) -> tuple[Floats, Floats]:
    """Every candidate's ends at ``delta / K``, less no effect."""
    background = background_of(report)
    if background.bonferroni_ends is None:
        return _open_ends(report)
    lower, upper = background.bonferroni_ends()
    real = lower <= upper
    return (
        np.where(real, lower - background.no_effect, -np.inf),
        np.where(real, upper - background.no_effect, np.inf),
    )


def _open_ends(report: Report) -> tuple[Floats, Floats]:
    size = len(background_of(report).candidates)
    return np.full(size, -np.inf), np.full(size, np.inf)


SHIP, DO_NOT_SHIP, CONTINUE = "ship", "do not ship", "continue"
_COMPARE = "To compare arms, pass them as y to RobustMixture(Difference(), horizon=...)."
_NO_EFFECT = f"so it is a level and no effect. {_COMPARE}"
_IF_GAINS = "If the values are gains already, select with ExcludesNull(null=0) to say so."
_MAY_BE_LEVELS = (
    "ShippingRule read {} as a gain against 0, but no arms were compared and the values may all "
    f"have one sign, as those of a level do. {_COMPARE} {_IF_GAINS}"
)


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
    Gains are read against no effect, which is 1 for a ratio. Every claim that a decision rests on
    is an interval of the report, so the report's guarantee covers it (Xu, Wang and Ramdas,
    arXiv:2203.12572). The reason states each harm that is shown, and the worst that each
    guardrail still allows; for a metric that is not in the report, at ``delta / K``.

    It refuses to read a level, such as a rate pooled over the arms, as an effect, and it does not
    ship against a default control that is plainly the wrong arm. The mean of one stream is read as
    a gain, with a warning where its values may all have one sign. ``Estimates`` are taken to be
    effects, with 0 for none.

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
    ship: 'orders' improved; the guardrail 'errors' may be worse by up to 0.066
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
        goals, guards = (self._metrics(x, background) for x in (self.goals, self.guardrails))
        self._refuse_levels(report, goals, guards)
        decision = self._weigh(report, goals, guards)
        if decision.action != CONTINUE:
            decision = _vetted(decision, background, np.append(goals.places, guards.places))
        # Intervals beyond the report's take time, so they wait for a decision that ends the test.
        ends = reported_ends(report, fill=decision.action != CONTINUE)
        harms = _harms(
            goals.gains(*ends), guards.gains(*ends), is_final=decision.action != CONTINUE
        )
        # Naming the comparison shows at once if the wrong arm was taken for the control.
        basis = f" ({background.description})" if background.description else ""
        return decision._replace(reason="; ".join([decision.reason, *harms]) + basis)

    def _weigh(self, report: Report, goals: Metrics, guards: Metrics) -> Decision:
        ends = reported_ends(report)
        gained, guarded = goals.gains(*ends), guards.gains(*ends)
        improved = tuple(key for key, gain in gained.items() if gain.least > 0)
        worse = tuple(key for key, gain in gained.items() if gain.most < 0)
        if broken := tuple(k for k, gain in guarded.items() if gain.most < -self.margins.get(k, 0)):
            return Decision(DO_NOT_SHIP, broken, f"{listing(broken)} fails as a guardrail")
        if len(gained) - len(worse) < self._needed:
            return Decision(DO_NOT_SHIP, worse, "too few goals can improve")
        if len(improved) < self._needed:
            waiting = tuple(key for key in gained if key not in improved + worse)
            return Decision(CONTINUE, waiting, f"{listing(waiting)} has not yet improved")
        if unproven := tuple(k for k, most in self.margins.items() if guarded[k].least <= -most):
            return Decision(
                CONTINUE, unproven, f"{listing(unproven)} is not yet shown non-inferior"
            )
        if unseen := self._unchecked_guardrails(report, guards):
            reason = f"the report cannot rule out harm to the guardrail {listing(unseen)}"
            return Decision(CONTINUE, unseen, reason)
        grounds = tuple(dict.fromkeys([*improved, *self.margins]))
        return Decision(SHIP, grounds, f"{listing(improved)} improved")

    def _metrics(self, directions: dict[Any, str], background: Background) -> Metrics:
        places = locate_metrics(self, directions, background.candidates)
        return Metrics(directions, places.reshape(-1, len(_labels(self, None))))

    def _refuse_levels(self, report: Report, goals: Metrics, guards: Metrics) -> None:
        background, named = background_of(report), np.append(goals.places, guards.places)
        bounded = report.selected[np.isfinite(report.lower) | np.isfinite(report.upper)]
        # A level that must stay low is held to its margin; one that must stay high could not fail.
        rising = guards.places[np.array([way == "up" for way in self.guardrails.values()], bool)]
        if found := _flagged(background, ARMS_POOLED, named):
            raise ValueError(f"{listing(found)} is pooled over the arms, {_NO_EFFECT}")
        if found := _flagged(background, NEVER_NEGATIVE, np.append(goals.places, rising)):
            raise ValueError(f"{listing(found)} cannot be negative, {_NO_EFFECT}")
        if found := _flagged(background, NEGATIVE_BASE, np.intersect1d(named, bounded)):
            raise ValueError(
                f"The control's mean of {listing(found)} is negative, so a rise in it is a "
                "negative lift. Use Difference."
            )

    def _unchecked_guardrails(self, report: Report, guards: Metrics) -> tuple[Any, ...]:
        """Those that would pass only because harm could not be shown, or was not selected."""
        change, bare = (
            background_of(report).change,
            [k for k in self.guardrails if k not in self.margins],
        )
        if not bare or change is None:
            return ()
        leanings = guards.gains(change(), change())
        gains = guards.gains(*surveyed_ends(report))
        # An interval that ends at no effect errs outward by a hair, which is no chance of a gain.
        return tuple(
            key
            for key in bare
            if not (
                leanings[key].least >= 0 or -1e-9 * leanings[key].least < gains[key].most < np.inf
            )
        )


def _vetted(decision: Decision, background: Background, places: Ints) -> Decision:
    """A final decision, unless it may rest on something other than the treatment's effect."""
    if decision.action == SHIP and _flagged(background, WRONG_CONTROL, places):
        reason = "the default control looks like the wrong arm, so name it with control="
        return Decision(CONTINUE, decision.metrics, reason)
    found = background.may_be_level
    if found and (levels := list(background.candidates[places[found()[places]]])):
        if background.kind == "level" and background.candidates.nlevels > 1:
            raise ValueError(
                f"{listing(levels)} belongs to one segment and is compared with no other, "
                f"{_NO_EFFECT} {_IF_GAINS}"
            )
        warn([GuaranteeWarning(_MAY_BE_LEVELS.format(listing(levels)))])
    return decision


def _flagged(background: Background, flag: str, places: Ints) -> list[Any]:
    mask = background.flags.get(flag)
    return [] if mask is None else list(background.candidates[places[mask[places]]])


def _harms(goals: dict[Any, Gain], guards: dict[Any, Gain], *, is_final: bool) -> Iterator[str]:
    """Each harm that is shown, and the worst that each guardrail allows, rounded outward."""
    for role, gains in (("goal", goals), ("guardrail", guards)):
        for metric, (least, most) in gains.items():
            subject = f"the {role} {listing([metric])}"
            _, slightest, worst = interval_digits(np.nan, -most, -least)
            if most < 0:
                extent = f"{slightest} to {worst}" if least > -np.inf else f"at least {slightest}"
                yield f"{subject} is worse by {extent}"
            elif role == "goal":
                continue
            elif least >= 0:
                yield f"{subject} is no worse"
            elif least > -np.inf:
                yield f"{subject} may be worse by up to {worst}"
            elif is_final:
                yield f"{subject} may be worse by any amount"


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
