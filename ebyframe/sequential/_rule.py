"""The rule that decides from a report whether to ship a treatment."""

from collections.abc import Iterable, Iterator, Mapping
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
from ebyframe._typing import (
    Floats,
    Ints,
    Label,
)
from ebyframe.exceptions import GuaranteeWarning

SHIP = "ship"
DO_NOT_SHIP = "do not ship"
CONTINUE = "continue"

# An interval that ends at no effect errs outward by rounding. An upper end below this share of the
# estimated harm is taken for such an error, and not for a chance of a gain.
_ROUNDING = 1e-9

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
    metrics: tuple[Label, ...]
    reason: str

    def __str__(self) -> str:
        return printable(f"{self.action}: {self.reason}")


class Gain(NamedTuple):
    """A gain is an interval for a metric's effect, with its sign such that positive is good."""

    lower: float
    upper: float


class LocatedMetrics(NamedTuple):
    """These are a rule's goals or its guardrails, as found among a report's candidates."""

    # Each metric's favourable direction, "up" or "down".
    directions: Mapping[Label, str]
    # A row for each metric: its place and then, for ``ArmMeans``, the place of the control's mean.
    places: Ints

    def gains(self, lower: Floats, upper: Floats) -> dict[Label, Gain]:
        """Return each metric's gain, from the ends of all K candidates less no effect.

        For an arm's mean in [a, b] and the control's in [c, d], the effect is in [a - d, b - c].
        """
        gains = {}
        for (metric, direction), places in zip(self.directions.items(), self.places, strict=True):
            # Where the parameter is a comparison already, ``control`` is empty and sums to 0.
            own, *control = places
            low = lower[own] - upper[control].sum()
            high = upper[own] - lower[control].sum()
            gains[metric] = Gain(low, high) if direction == "up" else Gain(-high, -low)
        return gains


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
        Each goal metric, and its favourable direction: "up" or "down". Among segments that include
        "all", a metric's bare name stands for its effect in all the rows.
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
        treatment: Label = None,
        control: Label = None,
    ) -> None:
        self.goals = _directions(goals, "goals")
        self.guardrails = _directions(guardrails or {}, "guardrails")
        self.require = require
        self.margins = dict(margins or {})
        self.treatment = treatment
        self.control = control
        if isinstance(require, str):
            check_choice("require", require, ("any", "all"))
            require = 1 if require == "any" else len(goals)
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
            if not key.startswith("_") and value not in (None, {})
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
        goals = self._locate(self.goals, background)
        guardrails = self._locate(self.guardrails, background)
        self._refuse_levels(report, goals, guardrails)
        decision = self._weigh(report, goals, guardrails)
        if decision.action != CONTINUE:
            decision = _vetted(decision, background, np.append(goals.places, guardrails.places))
        is_final = decision.action != CONTINUE

        # Intervals beyond the report's take time, so they wait for a decision that ends the test.
        ends = _reported_ends(report, fill=is_final)
        harms = _harms(goals.gains(*ends), guardrails.gains(*ends), is_final=is_final)
        # Naming the comparison shows at once if the wrong arm was taken for the control.
        basis = f" ({background.description})" if background.description else ""
        return decision._replace(reason="; ".join([decision.reason, *harms]) + basis)

    def _weigh(self, report: Report, goals: LocatedMetrics, guardrails: LocatedMetrics) -> Decision:
        """Decide from the reported intervals: first the reasons to give up, then those to wait."""
        ends = _reported_ends(report)
        goal_gains = goals.gains(*ends)
        guardrail_gains = guardrails.gains(*ends)
        improved = tuple(metric for metric, gain in goal_gains.items() if gain.lower > 0)
        worse = tuple(metric for metric, gain in goal_gains.items() if gain.upper < 0)

        broken = tuple(
            metric
            for metric, gain in guardrail_gains.items()
            if gain.upper < -self.margins.get(metric, 0)
        )
        if broken:
            return Decision(DO_NOT_SHIP, broken, f"{listing(broken)} fails as a guardrail")
        if len(goal_gains) - len(worse) < self._needed:
            return Decision(DO_NOT_SHIP, worse, "too few goals can improve")

        if len(improved) < self._needed:
            waiting = tuple(metric for metric in goal_gains if metric not in improved + worse)
            return Decision(CONTINUE, waiting, f"{listing(waiting)} has not yet improved")
        unproven = tuple(
            metric
            for metric, margin in self.margins.items()
            if guardrail_gains[metric].lower <= -margin
        )
        if unproven:
            reason = f"{listing(unproven)} is not yet shown non-inferior"
            return Decision(CONTINUE, unproven, reason)
        unchecked = self._unchecked_guardrails(report, guardrails)
        if unchecked:
            reason = f"the report cannot rule out harm to the guardrail {listing(unchecked)}"
            return Decision(CONTINUE, unchecked, reason)

        grounds = tuple(dict.fromkeys([*improved, *self.margins]))
        return Decision(SHIP, grounds, f"{listing(improved)} improved")

    def _locate(self, directions: dict[Label, str], background: Background) -> LocatedMetrics:
        places = locate_metrics(self, directions, background.candidates)
        parameters_per_metric = len(_parameter_names(self, None))
        return LocatedMetrics(directions, places.reshape(-1, parameters_per_metric))

    def _refuse_levels(
        self, report: Report, goals: LocatedMetrics, guardrails: LocatedMetrics
    ) -> None:
        """Raise if the sign of some metric's parameter is not the sign of an effect."""
        background = background_of(report)
        named = np.append(goals.places, guardrails.places)
        pooled = _flagged(background, ARMS_POOLED, named)
        if pooled:
            raise ValueError(f"{listing(pooled)} is pooled over the arms, {_NO_EFFECT}")

        # A level that must stay low is held to its margin; one that must stay high could not fail.
        must_stay_high = np.array(
            [direction == "up" for direction in self.guardrails.values()], bool
        )
        must_be_effects = np.append(goals.places, guardrails.places[must_stay_high])
        levels = _flagged(background, NEVER_NEGATIVE, must_be_effects)
        if levels:
            raise ValueError(f"{listing(levels)} cannot be negative, {_NO_EFFECT}")

        bounded = report.selected[np.isfinite(report.lower) | np.isfinite(report.upper)]
        reversed_lifts = _flagged(background, NEGATIVE_BASE, np.intersect1d(named, bounded))
        if reversed_lifts:
            raise ValueError(
                f"The control's mean of {listing(reversed_lifts)} is negative, so a rise in it is "
                "a negative lift. Use Difference."
            )

    def _unchecked_guardrails(
        self, report: Report, guardrails: LocatedMetrics
    ) -> tuple[Label, ...]:
        """Return the guardrails that would pass only because harm could not be shown.

        One with no margin passes if its estimate is not harmful, or if its interval at delta / K
        has a finite upper end that still allows a gain.
        """
        change = background_of(report).change
        without_margin = [metric for metric in self.guardrails if metric not in self.margins]
        if not without_margin or change is None:
            return ()
        estimates = guardrails.gains(change(), change())
        intervals = guardrails.gains(*_bonferroni_ends(report))
        unchecked = []
        for metric in without_margin:
            estimate = estimates[metric].lower
            passes = estimate >= 0 or -_ROUNDING * estimate < intervals[metric].upper < np.inf
            if not passes:
                unchecked.append(metric)
        return tuple(unchecked)


def _reported_ends(report: Report, *, fill: bool = False) -> tuple[Floats, Floats]:
    """Return the ends of all K candidates, less no effect.

    A candidate that is not reported has infinite ends, or with ``fill`` those at delta / K.
    """
    lower, upper = _bonferroni_ends(report) if fill else _infinite_ends(report)
    # An empty interval would prove every claim at once, so it is read as proving none.
    nonempty = report.lower <= report.upper
    places = report.selected[nonempty]
    no_effect = background_of(report).no_effect[places]
    lower[places] = report.lower[nonempty] - no_effect
    upper[places] = report.upper[nonempty] - no_effect
    return lower, upper


def _bonferroni_ends(report: Report) -> tuple[Floats, Floats]:
    """Return the ends of all K candidates at level delta / K, less no effect."""
    background = background_of(report)
    if background.bonferroni_ends is None:
        return _infinite_ends(report)
    lower, upper = background.bonferroni_ends()
    nonempty = lower <= upper
    return (
        np.where(nonempty, lower - background.no_effect, -np.inf),
        np.where(nonempty, upper - background.no_effect, np.inf),
    )


def _infinite_ends(report: Report) -> tuple[Floats, Floats]:
    size = len(background_of(report).candidates)
    return np.full(size, -np.inf), np.full(size, np.inf)


def _vetted(decision: Decision, background: Background, places: Ints) -> Decision:
    """Check that a final decision rests on the treatment's effect, and return what stands."""
    if decision.action == SHIP and _flagged(background, WRONG_CONTROL, places):
        reason = "the default control looks like the wrong arm, so name it with control="
        return Decision(CONTINUE, decision.metrics, reason)
    if not background.may_be_level:
        return decision
    may_be_level = background.may_be_level()[places]
    levels = list(background.candidates[places[may_be_level]])
    if levels:
        if background.kind == "level" and background.candidates.nlevels > 1:
            raise ValueError(
                f"{listing(levels)} belongs to one segment and is compared with no other, "
                f"{_NO_EFFECT} {_IF_GAINS}"
            )
        warn([GuaranteeWarning(_MAY_BE_LEVELS.format(listing(levels)))])
    return decision


def _flagged(background: Background, flag: str, places: Ints) -> list[Label]:
    """Return the names of the candidates at these places that have the flag."""
    mask = background.flags.get(flag)
    return [] if mask is None else list(background.candidates[places[mask[places]]])


def _harms(
    goals: dict[Label, Gain], guardrails: dict[Label, Gain], *, is_final: bool
) -> Iterator[str]:
    """Word each harm that is shown, and the worst that each guardrail allows, rounded outward."""
    for role, gains in (("goal", goals), ("guardrail", guardrails)):
        for metric, (lower, upper) in gains.items():
            subject = f"the {role} {listing([metric])}"
            _, slightest, worst = interval_digits(np.nan, -upper, -lower)
            if upper < 0:
                extent = f"{slightest} to {worst}" if lower > -np.inf else f"at least {slightest}"
                yield f"{subject} is worse by {extent}"
            elif role == "goal":
                continue
            elif lower >= 0:
                yield f"{subject} is no worse"
            elif lower > -np.inf:
                yield f"{subject} may be worse by up to {worst}"
            elif is_final:
                yield f"{subject} may be worse by any amount"


def _parameter_names(rule: ShippingRule, metric: Label) -> list[Label]:
    """Return the names of the parameters from which the rule reads one metric."""
    if rule.treatment is None:
        return [metric]
    return [(arm, metric) for arm in (rule.treatment, rule.control) if arm is not None]


def locate_metrics(rule: ShippingRule, metrics: Iterable[Label], names: pd.Index) -> Ints:
    """Return the places among ``names`` of the parameters behind these metrics."""
    labels = [label for metric in metrics for label in _parameter_names(rule, metric)]
    if names.names[0] == "segment":
        known = set(names)
        labels = [label if label in known else _in_all_rows(label, known) for label in labels]
    return locate(labels, names, "ShippingRule (for several arms, give it treatment)")


def _in_all_rows(label: Label, known: set[Label]) -> Label:
    """Return the name in the segment "all" of a label that names no segment, if it has one."""
    overall = ("all", *label) if isinstance(label, tuple) else ("all", label)
    return overall if overall in known else label


def _directions(metrics: object, argument: str) -> dict[Label, str]:
    if not isinstance(metrics, Mapping):
        raise TypeError(f"{argument} must map each metric to 'up' or 'down'; got {metrics!r}.")
    return {
        name: check_choice(f"{argument}[{name!r}]", direction, ("up", "down"))
        for name, direction in metrics.items()
    }
