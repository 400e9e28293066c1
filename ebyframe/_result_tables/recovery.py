"""Standard errors and degrees of freedom, recovered from intervals, statistics and p-values.

Degrees of freedom are sought as their inverse, 1 / df. That is called the *heaviness* of the tails
here, and is 0 for the normal law. A *span* has shape (3, n_rows): the least value that rounding
allows, the printed one, and the greatest. A *deviate* is the normal score that has a given tail.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ebyframe._input.messages import refuse
from ebyframe._input.numbers import check_fraction
from ebyframe._numerics.search import crossing
from ebyframe._numerics.tails import student_critical, student_log_tail
from ebyframe._typing import Floats, Ints

# The search runs from half a degree of freedom to a million.
_HEAVIEST = 2.0
_LIGHTEST = 1e-6
# A difference in heaviness that no interval shows.
_NEGLIGIBLE = 1e-4
# A shared df is taken from at most so many rows, those with the largest statistics.
_MOST_TELLING = 200
# Rows bear out a df if the chance that they agree by luck is below the first of these, or the
# chance that they all allow a whole number by luck is below the second.
_LUCK_OF_AGREEING = 0.02
_LUCK_OF_WHOLE_NUMBERS = 0.002

# How far-fetched fitted degrees of freedom are. Some df explains almost any p-value that is too
# large, so a fit alone proves little.
BORNE_OUT, COULD_BE_WHOLE, FAR_FETCHED = range(3)


def critical(level: float, df: Floats) -> Floats:
    """The half-width, in standard errors, of a two-sided t or normal interval at this level."""
    distinct = df[:1] if (df == df[:1]).all() else df
    tail = (1 - level) / 2
    quantile = np.where(np.isinf(distinct), special.ndtri(tail), special.stdtrit(distinct, tail))
    return np.broadcast_to(-quantile, len(df))


def interval_errors(
    lower: Floats, upper: Floats, df: Floats, names: pd.Index, *, level: float, log: bool
) -> tuple[Floats, Floats]:
    """The middle of each interval, and its half-width over the critical value."""
    critical_value = critical(check_fraction("level", level), df)
    refuse(lower > upper, names, "lower is above upper", "Check their order.")
    with np.errstate(divide="ignore", invalid="ignore"):
        if log:
            way_out = "If the ends are logarithms already, leave log out."
            refuse(lower < 0, names, "lower is negative", way_out)
            lower = np.log(lower)
            upper = np.log(upper)
        width = np.where(np.isfinite(upper - lower), upper - lower, np.nan)
        return lower + width / 2, width / (2 * critical_value)


def check_pvalues(pvalue: Floats, names: pd.Index, what: str) -> None:
    way_out = "Pass the p-values themselves, and not their logarithms."
    refuse((pvalue < 0) | (pvalue > 1), names, f"{what} is not between 0 and 1", way_out)


def pvalue_errors(estimate: Floats, pvalue: Floats, df: Floats, names: pd.Index) -> Floats:
    """|estimate| over the statistic that has its two-sided p-value; NaN where either is 0."""
    refuse(df <= 0, names, "df is not positive", "Leave df out for normal estimates.")
    check_pvalues(pvalue, names, "The p-value")
    # A printed 0 lies below whatever else was printed.
    pvalue = np.where(pvalue == 0, np.min(pvalue[pvalue > 0], initial=1), pvalue)
    known = (pvalue < 1) & (estimate != 0) & ~np.isnan(df)
    stderr = np.full(len(names), np.nan)
    with np.errstate(all="ignore"):
        statistic = student_critical(np.maximum(pvalue[known], 1e-300) / 2, df[known])
        stderr[known] = np.abs(estimate[known]) / statistic
    return stderr


def as_deviates(statistic: Floats, df: Floats) -> Floats:
    """The span of the normal deviates that have the tails of a span of t statistics."""
    if np.isinf(df).all():
        return statistic
    return np.array([-special.ndtri_exp(student_log_tail(row, df)) for row in statistic])


def as_t_statistics(deviate: Floats, df: Floats) -> Floats:
    """The inverse of ``as_deviates``."""
    if np.isinf(df).all():
        return deviate
    tail = np.maximum(special.ndtr(-deviate), 1e-300)
    return np.where(np.isinf(df), deviate, np.abs(special.stdtrit(df, tail)))


class FittedDegrees(NamedTuple):
    """These are the degrees of freedom of some rows, and how well the table supports them.

    Attributes
    ----------
    df
        One entry a row.
    is_shared
        False if each row had to be fitted its own.
    strain
        ``BORNE_OUT``, which is 0, ``COULD_BE_WHOLE`` or ``FAR_FETCHED``.
    fewest
        The fewest that the table allows, if they would give clearly wider intervals.
    """

    df: Floats
    is_shared: bool
    strain: int
    fewest: float | None = None


@dataclass(frozen=True)
class TailPairs:
    """These pair each row's t statistic with its tail probability, which together imply a df.

    Attributes
    ----------
    statistic
        The span of the absolute statistics.
    deviate
        The span of the normal deviates that have the same tails.
    level
        If given, the statistics are in half-widths of an interval at this level, and not in
        standard errors.
    """

    statistic: Floats
    deviate: Floats
    level: float | None = None

    def heaviness(self) -> Floats:
        """The span of each row's heaviness; NaN where no law fits the row, or every law does."""
        # The least statistic goes with the greatest deviate, and the other way round.
        solved = self._solve(self.statistic.ravel(), self.deviate[::-1].ravel()).reshape(3, -1)
        span = np.array([solved.min(axis=0), solved[1], solved.max(axis=0)])
        says_nothing = (span[0] >= _HEAVIEST) | ~np.isfinite(self.statistic[1] + self.deviate[1])
        if self.level:
            # An interval that just touches the null has the same p-value under every law.
            says_nothing |= (self.statistic[0] <= 1) & (self.statistic[2] >= 1)
        return np.where(says_nothing, np.nan, span)

    def _solve(self, statistic: Floats, deviate: Floats) -> Floats:
        """The heaviness at which each pair agrees, or else the nearer end of the search."""
        size = len(statistic)
        log_tail = special.log_ndtr(-deviate)
        # The sign makes the excess rise with the heaviness. Within one half-width, the tail falls.
        sign = np.where(statistic < 1, -1, 1) if self.level else np.ones(size)

        def excess(heaviness: Floats, which: Ints) -> Floats:
            t = statistic[which]
            if self.level:
                t = t * critical(self.level, 1 / heaviness)
            return np.asarray(sign[which] * (student_log_tail(t, 1 / heaviness) - log_tail[which]))

        at_lightest = excess(np.full(size, _LIGHTEST), np.arange(size))
        at_heaviest = excess(np.full(size, _HEAVIEST), np.arange(size))
        heaviness = np.where(at_lightest < 0, _HEAVIEST, 0.0)
        bracketed = np.flatnonzero((at_lightest < 0) & (at_heaviest > 0))
        lightest = np.full(len(bracketed), _LIGHTEST)
        heaviest = np.full(len(bracketed), _HEAVIEST)
        # The first guess follows the secant from the normal law to 100 degrees of freedom.
        slope = (excess(lightest + 0.01, bracketed) - at_lightest[bracketed]) / 0.01
        guess = np.clip(-at_lightest[bracketed] / slope, 2 * _LIGHTEST, 1)
        heaviness[bracketed] = crossing(excess, lightest, heaviest, guess, slope, bracketed, 1e-11)
        return heaviness


def fit_degrees(evidence: list[TailPairs], n_rows: int, *, prefers_normal: bool) -> FittedDegrees:
    """The degrees of freedom that all the rows share, or else each row's own.

    Each row allows a span of heaviness. If the spans have a value in common, the rows share it.
    With ``prefers_normal``, the normal law is taken wherever every span allows it.
    """
    normal = FittedDegrees(np.full(n_rows, np.inf), True, BORNE_OUT)
    if not evidence:
        return normal
    spans, widths = _intersected([pairs.heaviness() for pairs in evidence])
    known = np.flatnonzero(~np.isnan(spans[1]))
    if not len(known):
        return normal
    least, printed, greatest = spans[:, known]
    low = least.max()
    high = greatest.min()
    if prefers_normal and low <= _NEGLIGIBLE:
        return normal._replace(fewest=_fewest(0, high))
    if low > high + _NEGLIGIBLE:
        return _own_degrees(spans[:, known], known, n_rows)

    # Rounding blurs the answer least in the far tail, so the median is that of the upper half.
    order = np.argsort(-evidence[0].statistic[1, known])
    n_telling = min(_MOST_TELLING, (len(known) + 1) // 2)
    shared = np.quantile(printed[order[:n_telling]], 0.5, method="higher")
    shared = np.clip(shared, min(low, high), max(low, high))
    # The narrowest span fixes the answer, and each other could hold it by luck.
    luck = np.prod(np.fmin(np.sort(widths)[1:] / low, 1))
    if low <= _NEGLIGIBLE or luck < _LUCK_OF_AGREEING:
        strain = BORNE_OUT
    else:
        strain = _strain(np.array([low]), np.array([high]))
    return FittedDegrees(1 / np.full(n_rows, shared), True, strain, _fewest(shared, high))


def _intersected(all_spans: list[Floats]) -> tuple[Floats, Floats]:
    """What several spans of each row's heaviness have in common, and the widths of all of them."""
    spans, *others = all_spans
    widths = spans[2] - spans[0]
    for other in others:
        least = np.fmax(spans[0], other[0])
        greatest = np.fmin(spans[2], other[2])
        # Evidence that contradicts the first is left for the checks to name.
        if not (least > greatest + _NEGLIGIBLE).any():
            printed = np.where(np.isnan(spans[1]), other[1], spans[1])
            spans = np.array([least, np.clip(printed, least, greatest), greatest])
            widths = np.append(widths, other[2] - other[0])
    return spans, widths


def _own_degrees(spans: Floats, known: Ints, n_rows: int) -> FittedDegrees:
    """Degrees of freedom for each row, from the spans of heaviness of the rows ``known``."""
    least, printed, greatest = spans
    strain = _strain(least, greatest)
    whole = 1 / np.rint(1 / printed)
    takes_whole = (least <= whole) & (whole <= greatest) & (strain < FAR_FETCHED)
    best = np.where(takes_whole, whole, printed)
    # A row that is too coarse to tell gets the heaviest tails that any other needs.
    heaviest = best[least.argmax()]
    is_precise = greatest - least < greatest / 20
    heaviness = np.full(n_rows, heaviest)
    heaviness[known] = np.where(is_precise, best, np.clip(heaviest, least, greatest))
    return FittedDegrees(1 / heaviness, False, strain)


def _strain(least: Floats, greatest: Floats) -> int:
    """Judge spans of heaviness by whether each holds a whole number of degrees of freedom."""
    fewest_df = 1 / greatest
    most_df = 1 / least
    if not (np.ceil(fewest_df) <= most_df).all():
        return FAR_FETCHED
    luck = np.prod(np.minimum(most_df - fewest_df, 1))
    return COULD_BE_WHOLE if luck > _LUCK_OF_WHOLE_NUMBERS else BORNE_OUT


def _fewest(taken: float, heaviest: float) -> float | None:
    """The df of the heaviest tails allowed, if they widen a 99.9% interval by over a tenth."""
    width_taken, widest = critical(0.999, 1 / np.array([taken, heaviest]))
    return float(1 / heaviest) if widest > 1.1 * width_taken else None
