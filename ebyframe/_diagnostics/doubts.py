"""The doubts that a fit can record about its parameters, and the warning that each gives."""

from collections.abc import Iterator
from typing import NamedTuple

from ebyframe._input.messages import Message
from ebyframe._parameter_info import ParameterInfo
from ebyframe.exceptions import ApproximationWarning, GuaranteeWarning, NoEvidenceWarning

# A doubt is a check that the data failed. These are its keys in ``ParameterInfo.doubts``.
ARMS_IGNORED = "arms ignored"
ARMS_POOLED = "arms pooled"
CONSTANT = "constant"
EFFECT_CHANGED = "effect changed"
FEW_ROWS = "few rows"
FOLDS = "folds as rows"
K_GREW = "K grew"
LOPSIDED = "lopsided arms"
NEAR_BOUND = "near a bound"
NEGATIVE_BASE = "negative base"
OVERDISPERSED = "overdispersed"
PAST_HORIZON = "past the horizon"
RARE = "rare events"
SKEWED = "skewed"
SORTED = "sorted rows"
STRATA_LEFT_OUT = "strata left out"
TOO_SKEWED = "too skewed even so"
UNEVEN_NOISE = "uneven noise"
UNSEEN_TAIL = "unseen tail"
WEAK_BASE = "weak base"
WRONG_CONTROL = "wrong control"
ZERO_BASE = "zero base"

_ROBUST = "Use RobustCI with the same estimand, or under EBY or a monitor, RobustMixture."


class Wording(NamedTuple):
    """The warning that one doubt gives. ``{columns}`` stands for the parameters concerned."""

    category: type[Warning]
    statement: str
    way_out: str
    # Whether the doubt is normal while data are still coming, so that it waits for the end.
    waits: bool = False
    # Further ways out, for the mean of one set of rows and for a comparison of arms.
    for_a_mean: str = ""
    for_a_comparison: str = ""


_WORDING = {
    ARMS_IGNORED: Wording(
        GuaranteeWarning,
        "y looks like arms, and is not used: {columns} pool all the rows and compare nothing.",
        "To compare arms, use the estimand Difference(), as in "
        "CalibratedEBY(RobustCI(Difference())), or BettingDifference or QuantileDifference. To "
        "pool them, leave y out or name the estimand Mean().",
    ),
    WRONG_CONTROL: Wording(
        GuaranteeWarning,
        "The control was taken only because it comes first, and another arm is named like one, so "
        "the effects may be the wrong way round ({description}).",
        "Name it with control=, as in Difference(control=...).",
    ),
    SORTED: Wording(
        GuaranteeWarning,
        "The rows are sorted or grouped by {columns}, or their level drifts.",
        "To hold at any stopping time they must be in order of arrival; for a complete table, use "
        "a method for a fixed sample size.",
    ),
    PAST_HORIZON: Wording(
        GuaranteeWarning,
        "The data behind {columns} are past the horizon, and fit cannot tell how they got there, "
        "so the gain of the planned end is lost and the intervals are wide.",
        "Give the looks in order to a Monitor or to partial_fit.",
    ),
    EFFECT_CHANGED: Wording(
        GuaranteeWarning,
        "The effect on {columns} has changed since the horizon. The interval takes it to be the "
        "same before and after, so it is too narrow for either, and may be empty.",
        "Report the rows up to the horizon, and take the later ones for a test of their own.",
    ),
    K_GREW: Wording(
        GuaranteeWarning,
        "An arm or a segment has joined after there was evidence, so earlier looks counted too "
        "few candidates.",
        "Declare them all from the start, as the categories of a categorical, or give the "
        "reporter the final K as n_parameters.",
    ),
    STRATA_LEFT_OUT: Wording(
        GuaranteeWarning,
        "Over a tenth of the rows behind {columns} are in strata that lack one side of the "
        "comparison. They are left out, so the intervals speak of the other strata alone.",
        "Merge strata in which the chances were the same, or drop those rows to say that you mean "
        "it.",
        waits=True,
    ),
    FEW_ROWS: Wording(
        ApproximationWarning,
        "There are too few rows behind {columns} to treat the standard error as known.",
        _ROBUST,
        waits=True,
        for_a_mean="For Gaussian rows, StudentCI and StudentMixture are exact.",
    ),
    RARE: Wording(
        ApproximationWarning,
        "The 0/1 values behind {columns} have fewer than 10 ones or zeros, too few for a normal "
        "approximation.",
        _ROBUST,
        for_a_mean="ClopperPearsonCI and BetaBinomial are exact.",
        for_a_comparison="For the difference, TwoProportionCI and BettingDifference are exact.",
    ),
    LOPSIDED: Wording(
        ApproximationWarning,
        "One arm has only a handful of rows in {columns}, and another far more, so the standard "
        "error is unreliable.",
        _ROBUST,
        waits=True,
    ),
    SKEWED: Wording(
        ApproximationWarning,
        "The values behind {columns} are too skewed for a normal approximation with so few rows "
        "and so many candidates.",
        _ROBUST,
        for_a_mean="Given bounds Betting is exact, and given a bound on the variance, Catoni.",
    ),
    TOO_SKEWED: Wording(
        ApproximationWarning,
        "The values behind {columns} are so skewed, for so few rows and so many candidates, that "
        "even an allowance for a large value not yet seen may fall short.",
        "Collect more rows; where bounds are known, Betting for a mean and BettingDifference for "
        "arms are exact.",
        waits=True,
    ),
    UNSEEN_TAIL: Wording(
        ApproximationWarning,
        "In many columns two or three huge values outweigh all the rest, so among {columns} some "
        "have likely not met theirs yet, and no method can allow for that.",
        "Collect more rows, or cap the values at a limit fixed beforehand and use Betting, or "
        "BettingDifference for arms, with that bound.",
        waits=True,
    ),
    OVERDISPERSED: Wording(
        ApproximationWarning,
        "The counts in {columns} vary from row to row more than Poisson counts can, so the "
        "intervals are too narrow.",
        "Pass the rows to RobustCI, or under EBY or a monitor, RobustMixture.",
    ),
    FOLDS: Wording(
        GuaranteeWarning,
        "The rows are named like the folds of a cross-validation. Folds share their training rows, "
        "so they are not independent and the intervals are too narrow.",
        "Predict held-out rows with each model, and pass those to Leaderboard(metric=...) or to "
        "the estimand Score.",
    ),
    CONSTANT: Wording(
        NoEvidenceWarning,
        "The values of {columns} are constant.",
        "If they have known bounds, as 0/1 values do, say so for a real interval: "
        "RobustCI(Mean(bounds=(0, 1))), which takes clusters too, or Betting.",
        waits=True,
    ),
    NEAR_BOUND: Wording(
        ApproximationWarning,
        "The values behind {columns} look like 0/1 values with fewer than 10 ones or zeros, so an "
        "interval may pass 0 or 1.",
        "If they are, add bounds=(0, 1) to Mean.",
        waits=True,
    ),
    ZERO_BASE: Wording(
        NoEvidenceWarning,
        "The control's mean of {columns} is 0, so the lift has no upper end.",
        "For its lower end use TwoProportionCI('ratio') on 0/1 values or counts, or in a "
        "randomized experiment RobustCI(Lift(), randomized=True). Difference needs no denominator.",
        waits=True,
    ),
    UNEVEN_NOISE: Wording(
        ApproximationWarning,
        "The residual variance is not constant, so the intervals for {columns} are too narrow.",
        "Use Coefficients(errors='robust').",
    ),
    NEGATIVE_BASE: Wording(
        GuaranteeWarning,
        "The control's mean of {columns} is negative, so a rise in it is a negative lift.",
        "Use Difference.",
        waits=True,
    ),
    WEAK_BASE: Wording(
        NoEvidenceWarning,
        "The denominator of {columns} can hardly be told from 0, so the interval is the whole line "
        "at small levels.",
        "Between arms, Difference needs no denominator, and TwoProportionCI('ratio') and "
        "RobustCI(Lift(), randomized=True) keep a lower end; for rows in clusters, pass the rows "
        "to an estimand with clusters=.",
        waits=True,
    ),
}


def notices(info: ParameterInfo, *, final: bool) -> Iterator[Warning]:
    """Yield what the user should know about a fit, which is final unless more data are to come."""
    if not info.informed.all():
        message = Message.of(
            "no evidence",
            "The data give no evidence about {columns}: constant, missing or too few values. Each "
            "gets the whole parameter space and still counts in K.",
            columns=info.names[~info.informed],
        )
        yield NoEvidenceWarning(message)
    yield from doubt_notices(info, final=final)


def doubt_notices(info: ParameterInfo, *, final: bool) -> Iterator[Warning]:
    """Yield a warning for each doubt of a fit. Its message has the doubt as its problem."""
    for doubt, wording in _WORDING.items():
        if doubt not in info.doubts or (wording.waits and not final):
            continue
        way_out = wording.way_out
        # A ratio or a score is a level too, but no single column's mean.
        if info.kind == "level" and info.columnwise:
            way_out += f" {wording.for_a_mean}"
        elif info.kind == "comparison":
            way_out += f" {wording.for_a_comparison}"
        statement = wording.statement.replace("{description}", info.description)
        names = info.names[info.doubts[doubt]]
        yield wording.category(Message.of(doubt, statement, way_out, columns=names))
