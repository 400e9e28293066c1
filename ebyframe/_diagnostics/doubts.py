"""The doubts that a fit can record about its parameters, and the warning that each gives."""

from collections.abc import Iterator
from typing import NamedTuple

from ebyframe._input.messages import listing
from ebyframe._parameter_info import ParameterInfo
from ebyframe.exceptions import ApproximationWarning, GuaranteeWarning, NoEvidenceWarning

FEW_ROWS, RARE, LOPSIDED, SKEWED = "few rows", "rare events", "lopsided arms", "skewed"
NEGATIVE_BASE, WEAK_BASE, UNEVEN_NOISE = "negative base", "weak base", "uneven noise"
ARMS_IGNORED, ARMS_POOLED = "arms ignored", "arms pooled"
TOO_SKEWED, UNSEEN_TAIL = "too skewed even so", "unseen tail"
OVERDISPERSED, FOLDS = "overdispersed", "folds as rows"
CONSTANT, NEAR_BOUND, ZERO_BASE = "constant", "near a bound", "zero base"
WRONG_CONTROL = "wrong control"
SORTED, K_GREW, PAST_HORIZON = "sorted rows", "K grew", "past the horizon"

_ROBUST = "Use RobustCI with the same estimand, or under EBY or a monitor, RobustMixture."


class Wording(NamedTuple):
    category: type[Warning]
    text: str
    # Whether it is normal while data are still coming, and is kept for the end.
    passes: bool = False
    # Other ways out, for the mean of one set of rows and for a comparison of arms.
    alone: str = ""
    compared: str = ""


_WORDING = {
    ARMS_IGNORED: Wording(
        GuaranteeWarning,
        "y looks like arms, and is not used: {} pool all the rows and compare nothing. To compare "
        "arms, use the estimand Difference(), as in CalibratedEBY(RobustCI(Difference())), or "
        "BettingDifference or QuantileDifference. To pool them, leave y out or name the estimand "
        "Mean().",
    ),
    WRONG_CONTROL: Wording(
        GuaranteeWarning,
        "The control was taken only because it comes first, and another arm is named like one, so "
        "the effects may be the wrong way round ({description}). Name it with control=, as in "
        "Difference(control=...).",
    ),
    SORTED: Wording(
        GuaranteeWarning,
        "The rows are sorted or grouped by {}, or their level drifts. To hold at any stopping "
        "time they must be "
        "in order of arrival; for a complete table, use a method for a fixed sample size.",
    ),
    PAST_HORIZON: Wording(
        GuaranteeWarning,
        "The data behind {} are past the horizon, and fit cannot tell how they got there, so the "
        "gain of the planned end is lost and the intervals are wide. Give the looks in order to a "
        "Monitor or to partial_fit.",
    ),
    K_GREW: Wording(
        GuaranteeWarning,
        "An arm or a segment has joined after there was evidence, so earlier looks counted too "
        "few candidates. "
        "Declare them all from the start, as the categories of a categorical, or give "
        "the reporter the final K as n_parameters.",
    ),
    FEW_ROWS: Wording(
        ApproximationWarning,
        "There are too few rows behind {} to treat the standard error as known. " + _ROBUST,
        alone="For Gaussian rows, StudentCI and StudentMixture are exact.",
        passes=True,
    ),
    RARE: Wording(
        ApproximationWarning,
        "The 0/1 values behind {} have fewer than 10 ones or zeros, too few for a normal "
        "approximation. " + _ROBUST,
        alone="ClopperPearsonCI and BetaBinomial are exact.",
        compared="For the difference, TwoProportionCI and BettingDifference are exact.",
    ),
    LOPSIDED: Wording(
        ApproximationWarning,
        "One arm has only a handful of rows in {}, and another far more, so the standard error is "
        "unreliable. " + _ROBUST,
        passes=True,
    ),
    SKEWED: Wording(
        ApproximationWarning,
        "The values behind {} are too skewed for a normal approximation with so few rows and so "
        "many candidates. " + _ROBUST,
        alone="Given bounds Betting is exact, and given a bound on the variance, Catoni.",
    ),
    TOO_SKEWED: Wording(
        ApproximationWarning,
        "The values behind {} are so skewed, for so few rows and so many candidates, that even an "
        "allowance for a large value not yet seen may fall short. Collect more rows; where bounds "
        "are known, Betting for a mean and BettingDifference for arms are exact.",
        passes=True,
    ),
    UNSEEN_TAIL: Wording(
        ApproximationWarning,
        "In many columns two or three huge values outweigh all the rest, so among {} some have "
        "likely not met theirs yet, and no method can allow for that. Collect more rows, or cap "
        "the values at a limit fixed beforehand and use Betting, or BettingDifference for arms, "
        "with that bound.",
        passes=True,
    ),
    OVERDISPERSED: Wording(
        ApproximationWarning,
        "The counts in {} vary from row to row more than Poisson counts can, so the intervals are "
        "too narrow. Pass the rows to RobustCI, or under EBY or a monitor, RobustMixture.",
    ),
    FOLDS: Wording(
        GuaranteeWarning,
        "The rows are named like the folds of a cross-validation. Folds share their training rows, "
        "so they are not independent and the intervals are too narrow. Predict held-out rows with "
        "each model, and pass those to Leaderboard(metric=...) or to the estimand Score.",
    ),
    CONSTANT: Wording(
        NoEvidenceWarning,
        "If the constant values of {} have known bounds, as 0/1 values do, say so for a real "
        "interval: RobustCI(Mean(bounds=(0, 1))), which takes clusters too, or Betting.",
        passes=True,
    ),
    NEAR_BOUND: Wording(
        ApproximationWarning,
        "The values behind {} look like 0/1 values with fewer than 10 ones or zeros, so an "
        "interval may pass 0 or 1. If they are, add bounds=(0, 1) to Mean.",
        passes=True,
    ),
    ZERO_BASE: Wording(
        NoEvidenceWarning,
        "The control's mean of {} is 0, so the lift has no upper end. For its lower end use "
        "TwoProportionCI('ratio') on 0/1 values or counts, or in a randomized experiment "
        "RobustCI(Lift(), randomized=True). Difference needs no denominator.",
        passes=True,
    ),
    UNEVEN_NOISE: Wording(
        ApproximationWarning,
        "The residuals deny one variance: they are larger in the rows that decide {}, whose "
        "intervals are too narrow. Use Coefficients(errors='robust').",
    ),
    NEGATIVE_BASE: Wording(
        GuaranteeWarning,
        "The control's mean of {} is negative, so a rise in it is a negative lift. Use Difference.",
        passes=True,
    ),
    WEAK_BASE: Wording(
        NoEvidenceWarning,
        "The denominator of {} can hardly be told from 0, so the interval is the whole line at "
        "small levels. Between arms, Difference needs no denominator, and TwoProportionCI('ratio') "
        "and RobustCI(Lift(), randomized=True) keep a lower end; for rows in clusters, pass the "
        "rows to an estimand with clusters=.",
        passes=True,
    ),
}


def notices(info: ParameterInfo, *, final: bool) -> Iterator[Warning]:
    """What the user should know about a fit, which is final unless more data are to come."""
    if not info.informed.all():
        yield NoEvidenceWarning(
            f"The data give no evidence about {listing(info.names[~info.informed])}: constant, "
            "missing or too few values. Each gets the whole parameter space and still counts in K."
        )
    yield from doubt_notices(info, final=final)


def doubt_notices(info: ParameterInfo, *, final: bool) -> Iterator[Warning]:
    for doubt, wording in _WORDING.items():
        if doubt in info.doubts and (final or not wording.passes):
            other = wording.alone if info.description.partition(" (")[0] == "mean" else ""
            other = wording.compared if info.kind == "comparison" else other
            names = listing(info.names[info.doubts[doubt]])
            text = wording.text.format(names, description=info.description)
            yield wording.category(f"{text} {other}".strip())
