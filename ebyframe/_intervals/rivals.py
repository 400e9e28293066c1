"""The allowance for a rare value that a candidate has not met yet, and that its rivals have.

Among like candidates, the winner tends to be the one whose sample lacks its failures. Its own rows
cannot show that, and the others' can:

1. Two candidates are *rivals* if a t test at the level 0.1 / K cannot tell them apart.
2. A sample *lends* its extreme residual toward each end, unless Gaussian rows would explain it.
3. The row that the padding adds (``padding.py``) is also tried as far out as any rival lends, and
   the wider end is taken.

A constant sample has no scale of its own, so its row goes to the extremes of all the candidates.
Like the padding, this is a heuristic, which ``benchmarks/rivals.py`` measures.

There are K candidates and P parameters: the candidates' scores, or the differences of pairs of
them. A first axis of length 2 is the direction: downward, then upward.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy import special

from ebyframe._aggregates.summary import Sums, Term
from ebyframe._diagnostics.approximation import skewness_z_score
from ebyframe._intervals.padding import Allowance, Padding, Widest, is_at_bounds, sum_of_cubes_of
from ebyframe._numerics.tails import student_critical
from ebyframe._standard_errors.statistic import Statistic
from ebyframe._typing import Floats, Ints, Mask

# The level of the report is not known at a fit, so each one-sided test here has this over K.
_USUAL_LEVEL = 0.05
# A few candidates are taken for this many, so that a rival with several failures is still one.
_FEWEST_CANDIDATES = 10
# The share that is lent rises from none to all over this range of z, so that no interval jumps.
_RAMP = 0.5
# An extreme is lent in full by a sample whose sum of squares is worth this many such values.
_OFTEN = 3.0


def allowance_from_rivals(
    statistic: Statistic, pairs: Ints | None, *, of_arms: bool
) -> Allowance | None:
    """Return the allowance for what the rivals lend, or None if they lend nothing.

    For differences, ``pairs`` numbers the two candidates of each, with shape (P, 2). They were
    scored on the same rows, or if ``of_arms``, each on its own.
    """
    term_sets = [terms for terms in (statistic.terms, statistic.alternative_terms) if terms]
    is_bounded = np.any([is_at_bounds(term) for terms in term_sets for term in terms], axis=0)
    allowances: list[Allowance] = []
    for terms in term_sets:
        if all(is_at_bounds(term).all() for term in terms):
            # The row is at the bounds already.
            continue
        is_constant = np.all([term.sums.cleaned_sum_of_squares() == 0 for term in terms], axis=0)
        lacks_scale = is_constant & ~is_bounded
        if pairs is None:
            reaches = _reaches_of_scores(statistic, terms, lacks_scale)
        else:
            reaches = _reaches_of_pairs(statistic, terms, lacks_scale, pairs, of_arms=of_arms)
        borrows = (reaches > 0).any(axis=(0, 1)) & (lacks_scale | ~is_constant)
        if borrows.any():
            padding = Padding.of(list(map(_with_reach, terms, reaches)), growth=1.0)
            # Where a padding is not known, the candidate's own stands alone.
            allowances.append(replace(padding, shift=np.where(borrows, padding.shift, np.nan)))
    return reduce(Widest, allowances) if allowances else None


def _with_reach(term: Term, reach: Floats) -> Term:
    """Return a term whose added row lies just so far out, or at a known bound if that is nearer."""
    sums = term.sums
    floor = sums.mean - reach[0]
    ceiling = sums.mean + reach[1]
    if sums.floor is not None and sums.ceiling is not None:
        floor = np.fmax(floor, sums.floor)
        ceiling = np.fmin(ceiling, sums.ceiling)
    at_bounds = np.full(len(floor), np.inf)
    bounded = sums.replaced(floor=floor, ceiling=ceiling, min_unseen_distance=at_bounds)
    return Term(term.weight, bounded)


# What a sample lends.


def _extremes(sums: Sums) -> Floats:
    """Return the least and the greatest value of each sample, or NaN if it is empty: (2, P)."""
    assert sums.minimum is not None
    assert sums.maximum is not None
    return np.where(sums.count > 0, [sums.minimum, sums.maximum], np.nan)


def _lent(sums: Sums, n_samples: int) -> Floats:
    """Return the distance that each sample lends in each direction. Shape (2, P).

    That is the distance d of its extreme from the mean of its other rows. With their standard
    deviation s, ``d / (s sqrt(n / (n - 1)))`` follows t with n - 2 degrees of freedom for any one
    of n Gaussian rows. Several far values hide each other from that test, and show in the
    skewness. If neither is significant among so many samples, the padding needs no help.

    A value that was met only once is probably rare, and moves a mean little. So with
    ``m = M2 / residual**2``, about the number of such values, d is scaled by ``sqrt(m / 3)``
    where that is below 1.
    """
    n = sums.count
    sum_of_squares = sums.cleaned_sum_of_squares()
    residual = np.abs(_extremes(sums) - sums.mean)
    distance = residual * n / (n - 1)
    others_variance = np.maximum(sum_of_squares - residual * distance, 0) / (n - 2)
    t = distance / np.sqrt(others_variance * n / (n - 1))
    outlier_z = -special.ndtri(np.minimum(n * special.stdtr(n - 2, -t), 1))

    skewness = np.sqrt(n) * sum_of_cubes_of(sums) / sum_of_squares**1.5
    skewness_z = np.outer([-1, 1], skewness_z_score(skewness, n))

    excess = np.fmax(outlier_z, skewness_z) + special.ndtri(_USUAL_LEVEL / n_samples)
    n_like_it = sum_of_squares / residual**2
    lent = distance * np.clip(excess / _RAMP, 0, 1) * np.sqrt(np.minimum(n_like_it / _OFTEN, 1))
    return np.where((sum_of_squares > 0) & np.isfinite(lent), lent, 0.0)


def _margin(statistic: Statistic, terms: Sequence[Term], n_candidates: int) -> Floats:
    """Return half the width of each t interval at 0.1 / K, or NaN where there is none."""
    level = _USUAL_LEVEL / max(n_candidates, _FEWEST_CANDIDATES)
    # A constant sample makes the standard error 0, though the other samples vary.
    of_terms = np.sqrt(sum(np.where(term.weight == 0, 0, term.variance()) for term in terms))
    stderr = np.where(statistic.stderr > 0, statistic.stderr, of_terms)
    df = np.where(statistic.df > 0, statistic.df, terms[0].sums.degrees_of_freedom())
    margin = np.full(len(df), np.nan)
    has_df = df > 0
    margin[has_df] = student_critical(np.full(has_df.sum(), level), df[has_df]) * stderr[has_df]
    return margin


def _distances_to_all(sums: Sums, extremes: Floats) -> Floats:
    """Return the distances from each mean down to the least of some values, and up to the most."""
    least = np.fmin.reduce(extremes, axis=None)
    greatest = np.fmax.reduce(extremes, axis=None)
    return np.array([sums.mean - least, greatest - sums.mean])


# The candidates' own scores.


def _reaches_of_scores(statistic: Statistic, terms: Sequence[Term], lacks_scale: Mask) -> Floats:
    """Return the most that is lent to each by those whose intervals meet its own: (terms, 2, P)."""
    n_candidates = len(statistic.estimate)
    reaches = np.array([_lent(term.sums, n_candidates) for term in terms])
    if reaches.any():
        margin = _margin(statistic, terms, n_candidates)
        is_known = np.isfinite(statistic.estimate + margin)
        lower = (statistic.estimate - margin)[is_known]
        upper = (statistic.estimate + margin)[is_known]
        for lent in reaches.reshape(-1, n_candidates):
            if lent[is_known].any():
                lent[is_known] = greatest_among_meeting(lower, upper, lent[is_known])
    for reach, term in zip(reaches, terms, strict=True):
        reach[:, lacks_scale] = _distances_to_all(term.sums, _extremes(term.sums))[:, lacks_scale]
    return reaches


def greatest_among_meeting(lower: Floats, upper: Floats, values: Floats) -> Floats:
    """Return for each closed interval the greatest value among those that meet it, itself included.

    Two intervals meet just if some lower end lies in both, so each is a run of the sorted lower
    ends. A run is the union of two blocks whose length is a power of 2, which takes the work from
    K^2 to K log K. The values must not be negative.
    """
    points = np.sort(lower)
    start = np.searchsorted(points, lower, "left")
    stop = np.searchsorted(points, upper, "right")
    power = np.log2(stop - start).astype(int)
    block_starts = np.array([start, stop - 2**power])

    # From long blocks to single points, each gets the greatest value of an interval that holds it.
    of_block = np.zeros(len(points))
    for at in range(power.max(), -1, -1):
        of_block[2**at :] = np.maximum(of_block[2**at :], of_block[: len(points) - 2**at])
        for starts in block_starts:
            np.maximum.at(of_block, starts[power == at], values[power == at])

    # From single points to long blocks, each gets the greatest value at any of its points.
    greatest = np.empty(len(points))
    for at in range(power.max() + 1):
        greatest[power == at] = of_block[block_starts[:, power == at]].max(axis=0)
        of_block = np.maximum(of_block[: -(2**at)], of_block[2**at :])
    return greatest


# The differences of pairs.


def _reaches_of_pairs(
    statistic: Statistic, terms: Sequence[Term], lacks_scale: Mask, pairs: Ints, *, of_arms: bool
) -> Floats:
    """Return the most that the rivals of a pair's two candidates lend. Shape (terms, 2, P).

    On shared rows it is the difference between two rivals that lends, since the items' difficulty
    could hide a failure in either column alone. A far difference may be the fall of one candidate
    or the rise of the other, so it counts for both candidates and in both directions.
    """
    n_places = pairs.max() + 1
    n_candidates = int(np.count_nonzero(np.bincount(pairs.ravel())))
    # Arms have a term each, unless they share clusters.
    is_separate = (terms[-1].weight != 0) & (of_arms and len(terms) == 2)

    def greatest_by_candidate(values: Floats) -> Floats:
        greatest = np.zeros(n_places)
        for candidate in pairs.T:
            np.fmax.at(greatest, candidate, values)
        return greatest

    are_rivals = np.abs(statistic.estimate) <= _margin(statistic, terms, n_candidates)
    lent = np.zeros((2, len(pairs)))
    for term in terms:
        lent[:, are_rivals] = np.maximum(
            lent[:, are_rivals], _lent(term.sums.take(are_rivals), len(pairs))
        )
    lent = np.where(is_separate, lent, lent.max(axis=0))
    by_candidate = np.array([greatest_by_candidate(values) for values in lent])

    extremes = np.array([_extremes(term.sums) for term in terms])
    largest_gap = greatest_by_candidate(np.fmax.reduce(np.abs(extremes), axis=(0, 1)))
    # A difference that has always been d could as well be -d.
    whole_range = 2 * largest_gap[pairs].max(axis=1)
    of_either = np.where(lacks_scale, whole_range, by_candidate[:, pairs].max(axis=(0, 2)))
    reaches = np.tile(of_either, (len(terms), 2, 1))
    if is_separate.any():
        for reach, term, candidate in zip(reaches, terms, pairs.T, strict=True):
            to_all = _distances_to_all(term.sums, extremes[..., is_separate])
            own = np.where(lacks_scale, to_all, by_candidate[:, candidate])
            reach[:, is_separate] = own[:, is_separate]
    return reaches
