"""Signs that data are past the reach of a normal approximation, or deny an exact method's model.

Nothing here changes an interval. A check returns a mask with an entry for each of the K
parameters, and ``doubts`` turns the masks into warnings. The thresholds are heuristic:
``benchmarks/limits.py`` measures the false coverage on both sides of those for skewness and size.

An estimate is a weighted sum of the means of some samples, such as two arms. Each sample with its
weight is a ``Term``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from ebyframe._aggregates.summary import Events, Sums, Term, is_binary_sample
from ebyframe._diagnostics.doubts import FEW_ROWS, LOPSIDED, RARE, SKEWED, TOO_SKEWED, UNSEEN_TAIL
from ebyframe._numerics.tails import student_log_tail
from ebyframe._typing import Floats, Mask

# The level of the report is not known at a fit, so the checks look as far out as this over K.
_USUAL_LEVEL = 0.05
# A fit may hold only some of the candidates, so K is taken to be at least this.
_FEWEST_CANDIDATES = 10

# The chance that a test below finds a fault in any of K columns that have none.
_SKEWNESS_FALSE_ALARM = 1e-3
_DISPERSION_FALSE_ALARM = 1e-4
_RESIDUAL_FALSE_ALARM = 1e-3

# The factor by which skewness may inflate the tails of t without a warning.
_MOST_INFLATION = 1.4
# The same for padded intervals, as a bound on the x in cosh(x).
_MOST_PADDED_EXPONENT = 5.0
# An inflation of cosh(30) is past any threshold, and a larger one could overflow.
_LARGEST_EXPONENT = 30
# A sample with fewer rows shows too little of its shape.
_FEWEST_TO_SHOW_SHAPE = 20
# With at most this many rows a column shows its skewness only faintly.
_FEW_FOR_SKEWNESS = 16
# The fewest columns, and the least share of them, that count as a pattern among the columns.
_FEWEST_SHARING = 5
_SHARE_OF_A_PATTERN = 0.4
# A sample counts as skewed beyond the first of these, and as having a long tail beyond the second.
_SKEWED = 0.5
_PLAINLY_SKEWED = 6.0
# With m equal values far beyond the rest, skewness / sqrt(n) is 1 / sqrt(m). This is m = 4.
_RULED_BY_FEW = 0.5

# The textbook's rules of thumb: 30 rows, and 10 successes and 10 failures.
_FEWEST_DF = 29
_FEWEST_EVENTS = 10
# The logarithm of the factor by which Student's tail may exceed the normal one.
_MOST_LOG_INFLATION = 0.5
# Arms are lopsided if one has at most a handful of rows, and another that many times as many.
_HANDFUL = 10
_IMBALANCE = 4
# A denominator is weak if its one-sided p-value exceeds this over K.
_WEAK_BASE_LEVEL = 0.005
# A denominator this many standard errors from 0 is not tested, which saves computing its tail.
_SURELY_NOT_ZERO = 1e3

# The least factors by which a variance must be understated to be worth a warning: that of counts
# by the Poisson law, and that of a coefficient by the classical formula.
_MOST_DISPERSION = 1.15
_UNDERSTATEMENT = 1.2
# A block's residuals are used only if it has this many more rows than coefficients.
_SPARE_ROWS = 10
# Residuals are divided by one minus their leverage, which is kept from coming nearer 0 than this.
_LEAST_RESIDUAL_SHARE = 0.01
_RANK_TOLERANCE = 1e-8


def doubts_about_t(
    terms: Sequence[Term], informed: Mask, *, tests_normality: bool
) -> tuple[dict[str, Mask], bool]:
    """Return the doubts about a plain t interval, and whether the rows are plainly not Gaussian.

    ``informed`` marks the parameters that have a standard error. The second result is False
    unless ``tests_normality`` asks for it.
    """
    samples = _SampleMoments.of(terms, informed)
    doubts = _thin_samples(terms)
    doubts[SKEWED] = _too_skewed_for_t(samples) & ~doubts[RARE]
    return doubts, tests_normality and _is_plainly_not_gaussian(samples)


def doubts_about_padding(terms: Sequence[Term], informed: Mask) -> dict[str, Mask]:
    """Return the doubts about an interval that already allows for one value not yet seen."""
    samples = _SampleMoments.of(terms, informed)
    too_skewed = _too_skewed_for_padding(samples)
    return {TOO_SKEWED: too_skewed, UNSEEN_TAIL: _shows_unseen_tail(samples) & ~too_skewed}


def is_binary(sums: Sums) -> Mask:
    """Mark the columns of zeros and ones."""
    if sums.is_binary is not None:
        return sums.is_binary
    return is_binary_sample(sums.count, sums.mean, sums.sum_of_squares)


# Skewness


@dataclass(frozen=True)
class _SampleMoments:
    """The weights, sizes and central sums of the samples behind K estimates.

    The first four fields have shape (n_samples, K). The sum of cubes is 0 where it is not known.
    ``is_binary``, of shape (K,), marks the estimates whose samples hold only zeros and ones.
    """

    weight: Floats
    count: Floats
    sum_of_squares: Floats
    sum_of_cubes: Floats
    is_binary: Mask

    @classmethod
    def of(cls, terms: Sequence[Term], informed: Mask) -> Self:
        are_binary = [is_binary(term.sums) for term in terms]
        each_sample = [
            (term.weight, *_effective_moments(term.sums, binary, informed))
            for term, binary in zip(terms, are_binary, strict=True)
        ]
        # One sample is viewed and not copied, since K may be in the millions.
        weight, count, sum_of_squares, sum_of_cubes = (
            np.array(field) if len(terms) > 1 else field[0][None]
            for field in zip(*each_sample, strict=True)
        )
        all_binary = np.all(are_binary, axis=0) & informed
        return cls(weight, count, sum_of_squares, sum_of_cubes, all_binary)

    def pool(self, included: Mask | bool) -> tuple[Floats, Floats]:
        """Return the skewness of some samples' rows, and their number n, each of shape (K,).

        The skewness is sqrt(n) M3 / M2^1.5, with each row taken about its own sample's mean.
        """
        count, sum_of_squares, sum_of_cubes = (
            field[0] if len(field) == 1 else np.sum(field * included, axis=0)
            for field in (self.count, self.sum_of_squares, self.sum_of_cubes)
        )
        skewness = sum_of_cubes / sum_of_squares
        skewness *= np.sqrt(count / sum_of_squares)
        skewness[~np.isfinite(skewness)] = 0
        return skewness, count

    @cached_property
    def pooled(self) -> tuple[Floats, Floats]:
        """The skewness and the number of the rows of all the samples."""
        return self.pool(True)

    def skewness_of_estimate(self) -> Floats:
        """Return sum(a^3 M3) / sum(a^2 M2)^1.5 over the samples, where a = weight / n."""
        row_weight = self.weight / self.count
        variance = (row_weight**2 * self.sum_of_squares).sum(axis=0)
        third_cumulant = (row_weight**3 * self.sum_of_cubes).sum(axis=0)
        return np.asarray(np.nan_to_num(third_cumulant / variance**1.5, posinf=0, neginf=0))


def _effective_moments(sums: Sums, binary: Mask, informed: Mask) -> tuple[Floats, Floats, Floats]:
    """Return one sample's count, sum of squares and sum of cubes, as the checks should see them."""
    count = sums.count
    sum_of_squares = sums.sum_of_squares
    sum_of_cubes = sums.sum_of_cubes
    if sum_of_cubes is None:
        # Zeros and ones have M3 = M2 (1 - 2 p). Other columns are taken to be symmetric.
        sum_of_cubes = binary * sum_of_squares * (1 - 2 * sums.mean)
    if sums.df is not None:
        # Rows with unequal weights count as fewer, with the same moments of their mean.
        count = sums.df + 1
        sum_of_squares = sum_of_squares * (count / sums.count) ** 2
        sum_of_cubes = sum_of_cubes * (count / sums.count) ** 3
    is_usable = informed & np.isfinite(sum_of_cubes)
    if not is_usable.all():
        sum_of_cubes = np.where(is_usable, sum_of_cubes, 0)
    return count, sum_of_squares, sum_of_cubes


def skewness_z_score(skewness: Floats, count: Floats) -> Floats:
    """Return D'Agostino's transform of a skewness, which is standard normal for Gaussian rows.

    It is the statistic of ``scipy.stats.skewtest``. That needs 8 rows, and with fewer it is 0.
    """
    n = np.where(count >= 8, count, np.nan)
    # This is the kurtosis of the sample skewness of n Gaussian rows.
    kurtosis = (
        3 * (n**2 + 27 * n - 70) * (n + 1) * (n + 3) / ((n - 2) * (n + 5) * (n + 7) * (n + 9))
    )
    # For a huge n it rounds to 3, and the logarithm below would be 0.
    w_squared = np.maximum(np.sqrt(2 * (kurtosis - 1)) - 1, 1 + 1e-9)
    scaled = skewness * np.sqrt((n + 1) * (n + 3) / (6 * (n - 2)) * (w_squared - 1) / 2)
    return np.asarray(np.nan_to_num(np.arcsinh(scaled) / np.sqrt(np.log(w_squared) / 2)))


def _is_significantly_skewed(skewness: Floats, count: Floats) -> Mask:
    """Mark the columns whose skewness is significant, or all of them if their mean z-score is."""
    z = skewness_z_score(skewness, count)
    known_z = z[z != 0]
    if count.max(initial=0) <= _FEW_FOR_SKEWNESS and len(known_z) >= _FEWEST_SHARING:
        # A handful of rows shows skewness only faintly, and suffers most from it.
        least_mean_z = max(0.5, 2.5 / np.sqrt(len(known_z)))
    else:
        least_mean_z = max(1.0, 4.0 / np.sqrt(max(len(known_z), 1)))
    is_shared = len(known_z) > 0 and abs(known_z.mean()) > least_mean_z
    bonferroni_z = -special.ndtri(_SKEWNESS_FALSE_ALARM / (2 * len(skewness)))
    return np.asarray(is_shared | (np.abs(z) > bonferroni_z))


def _exponent_per_skewness(n_parameters: int) -> float:
    """Return z^3 / 3, for the normal quantile z that a report on so many parameters may reach.

    A skewness g of the estimate inflates the two tails of t beyond z by about cosh(g z^3 / 3).
    """
    level = _USUAL_LEVEL / max(n_parameters, _FEWEST_CANDIDATES)
    return float(-(special.ndtri(level) ** 3) / 3)


def _is_plainly_not_gaussian(samples: _SampleMoments) -> bool:
    if samples.is_binary.any():
        return True
    return bool(samples.sum_of_cubes.any() and _is_significantly_skewed(*samples.pooled).any())


def _assumed_skewness_of_estimate(samples: _SampleMoments) -> Floats:
    """Return the absolute skewness to assume for each estimate, of shape (K,).

    If the samples follow one law with skewness g, a sum or difference of their means has the
    skewness g sum(sign / n^2) / sum(1 / n)^1.5. That cancels between arms of equal size.
    """
    skewness, count = samples.pooled
    third_cumulant = (np.sign(samples.weight) / samples.count**2).sum(axis=0)
    variance = (1 / samples.count).sum(axis=0)
    assumed: Floats = np.nan_to_num(np.abs(skewness * (third_cumulant / variance**1.5)))
    if len(samples.count) == 1:
        return assumed

    # Small arms cannot show that they follow one law, so nothing is taken to cancel.
    has_small_arm = samples.count.min(axis=0) < _FEWEST_TO_SHOW_SHAPE
    assumed = np.where(has_small_arm, np.fmax(assumed, np.abs(skewness) / np.sqrt(count)), assumed)

    # One column cannot tell a difference in law from one large value, but many together can. This
    # is a sign test at 3 standard errors, which also asks for four columns in five to agree.
    observed = samples.skewness_of_estimate()
    observed = observed[observed != 0]
    majority = abs(np.sign(observed).sum())
    if majority > max(3 * np.sqrt(len(observed)), 0.6 * len(observed)):
        assumed = np.maximum(assumed, np.abs(np.median(observed)))
    return assumed


def _too_skewed_for_t(samples: _SampleMoments) -> Mask:
    """Mark the estimates whose skewness inflates t's tails, if it does so on average over all K."""
    n_parameters = len(samples.is_binary)
    none = np.zeros(n_parameters, dtype=bool)
    if not samples.sum_of_cubes.any():
        return none
    exponent = _assumed_skewness_of_estimate(samples) * _exponent_per_skewness(n_parameters)
    exponent = np.minimum(exponent, _LARGEST_EXPONENT)
    # The test of significance costs more, so it is run only if it could matter.
    if np.cosh(exponent).mean() > _MOST_INFLATION:
        is_skewed = samples.is_binary | _is_significantly_skewed(*samples.pooled)
        inflation = np.cosh(exponent * is_skewed)
        if inflation.mean() > _MOST_INFLATION:
            return np.asarray(inflation > _MOST_INFLATION)
    return none


def _too_skewed_for_padding(samples: _SampleMoments) -> Mask:
    """Mark the skewed estimates that have too few rows even for a padded interval."""
    skewness, count = samples.pooled
    if len(samples.count) > 1:
        # Only the arms that are skewed themselves can show each other a long tail.
        of_each_arm = samples.sum_of_cubes * np.sqrt(samples.count) / samples.sum_of_squares**1.5
        skewness, count = samples.pool(np.abs(np.nan_to_num(of_each_arm)) > _SKEWED)
    # A mean of n rows has their skewness over sqrt(n).
    exponent_of_a_row = np.abs(skewness) * _exponent_per_skewness(len(skewness))
    is_too_skewed = exponent_of_a_row > _MOST_PADDED_EXPONENT * np.sqrt(count)
    is_too_skewed |= count < _FEWEST_TO_SHOW_SHAPE
    if is_too_skewed.any():
        is_too_skewed &= _is_significantly_skewed(skewness, count)
        is_too_skewed &= ~samples.is_binary & (count > 0)
    # Among many columns a few always look extreme, and those that do have shown their tails.
    is_pattern = is_too_skewed.sum() > _SHARE_OF_A_PATTERN * np.count_nonzero(skewness)
    return np.asarray(is_too_skewed & is_pattern)


def _shows_unseen_tail(samples: _SampleMoments) -> Mask:
    """Mark the long-tailed columns, if many of them each rest on a few large values.

    The others may then have yet to meet theirs.
    """
    skewness, count = samples.pooled
    has_long_tail = (np.abs(skewness) > _PLAINLY_SKEWED) & ~samples.is_binary
    rests_on_few = has_long_tail & (np.abs(skewness) > _RULED_BY_FEW * np.sqrt(count))
    needed = max(_FEWEST_SHARING, _SHARE_OF_A_PATTERN * has_long_tail.sum())
    return np.asarray(has_long_tail & (rests_on_few.sum() >= needed))


# Too little data


def few_rows(df: Floats, *, has_slack: bool) -> dict[str, Mask]:
    """Mark the degrees of freedom that are too few to take the standard error as known.

    Student's tail beyond z is about exp(z^4 / (4 df)) times the normal one, so a larger K needs
    more of them. A mixture has slack to spare, and needs only the rule of thumb.
    """
    needed: float = _FEWEST_DF
    if not has_slack:
        z = special.ndtri(_USUAL_LEVEL / len(df))
        needed = max(needed, z**4 / (4 * _MOST_LOG_INFLATION))
    return {FEW_ROWS: df < needed}


def _thin_samples(terms: Sequence[Term]) -> dict[str, Mask]:
    """Mark the 0/1 samples with few ones or few zeros, and a handful of rows set against many."""
    arms = [term.sums for term in terms]
    counts = np.array([arm.count for arm in arms])
    rarer_share = np.array([np.minimum(arm.mean, 1 - arm.mean) for arm in arms])
    # The margin keeps exactly 10 events from rounding to fewer.
    has_few_events = (rarer_share * counts < _FEWEST_EVENTS - 1e-6).any(axis=0)
    smallest = counts.min(axis=0)
    return {
        RARE: np.all([is_binary(arm) for arm in arms], axis=0) & has_few_events,
        LOPSIDED: (smallest <= _HANDFUL) & (counts.max(axis=0) >= _IMBALANCE * smallest),
    }


def has_weak_base(z: Floats, df: Floats) -> Mask:
    """Mark the denominators that a t test at a level near the reported ones cannot tell from 0.

    ``z`` holds each denominator over its standard error.
    """
    is_weak = np.zeros(len(z), dtype=bool)
    tested = np.flatnonzero(np.abs(z) < _SURELY_NOT_ZERO)
    log_p_value = student_log_tail(np.abs(z[tested]), df[tested])
    is_weak[tested] = log_p_value > np.log(_WEAK_BASE_LEVEL / len(z))
    return is_weak


# The models of exact methods


def is_overdispersed(events: Events) -> Mask:
    """Mark the columns of counts that vary plainly more than a Poisson law allows.

    The index of dispersion, sum((x - mean)^2) / mean, is about chi-square with n - 1 degrees of
    freedom. With few events that is poor, and the number of pairs of events that share a row is
    about Poisson. Both tests must reject.
    """
    if events.squares is None:
        return np.zeros(len(events.names), dtype=bool)
    n_rows = events.total
    n_events = events.count
    level = _DISPERSION_FALSE_ALARM / len(events.names)
    with np.errstate(all="ignore"):
        dispersion = events.squares * n_rows / n_events - n_events
        chi_square_p_value = special.chdtrc(n_rows - 1, dispersion)
        pairs = np.rint((events.squares - n_events) / 2)
        expected_pairs = n_events * (n_events - 1) / (2 * n_rows)
        poisson_p_value = special.gammainc(pairs, expected_pairs)
        is_significant = np.maximum(chi_square_p_value, poisson_p_value) < level
        return np.asarray(is_significant & (dispersion > _MOST_DISPERSION * (n_rows - 1)))


def unevenness(rows: Floats, factor: Floats) -> Floats | float:
    """Return the totals of a test that a regression's residuals have one variance.

    ``rows`` has shape (n, K + 1) with the response last, and ``factor`` is R of its QR
    decomposition. Let r be a residual and u a row's weight in a coefficient, both scaled to a mean
    square of 1. The robust variance over the classical one is then 1 + mean(e), where
    e = (r^2 - 1) (u^2 - 1).

    The result has shape (3, K), and holds n, sum(e) and sum(e^2). It adds up over blocks of rows,
    each with a fit of its own. A block that is too small gives a plain 0.
    """
    n_coefficients = rows.shape[1] - 1
    if len(rows) < n_coefficients + _SPARE_ROWS:
        return 0.0
    column_norms = np.linalg.norm(factor[:, :-1], axis=0)
    column_norms[column_norms == 0] = 1
    with np.errstate(all="ignore"):
        inverse = np.linalg.pinv(factor[:, :-1] / column_norms, _RANK_TOLERANCE)
        inverse /= column_norms[:, None]
        basis = rows[:, :-1] @ inverse
        leverage = np.einsum("ij,ij->i", basis, basis)
        residuals = rows[:, -1] - basis @ factor[:, -1]
        squared_residuals = residuals**2 / np.maximum(1 - leverage, _LEAST_RESIDUAL_SHARE)
        # One array of shape (n, K) holds u^2, then u^2 - 1, and then e.
        excess = (basis @ inverse.T) ** 2
        excess /= excess.mean(axis=0)
        excess -= 1
        excess *= (squared_residuals / squared_residuals.mean() - 1)[:, None]
        excess = np.nan_to_num(excess)
    count = np.full(n_coefficients, len(rows))
    return np.array([count, excess.sum(axis=0), (excess**2).sum(axis=0)])


def is_uneven_noise(totals: Floats | float) -> Mask:
    """Mark the coefficients whose classical variance is too small, significantly and by much.

    ``totals`` come from ``unevenness``. With one variance, sum(e) / sqrt(sum(e^2)) is about
    standard normal.
    """
    if not isinstance(totals, np.ndarray):
        return np.zeros(1, dtype=bool)
    count, excess, sum_of_squares = totals
    bonferroni_z = -special.ndtri(_RESIDUAL_FALSE_ALARM / len(count))
    is_significant = excess > bonferroni_z * np.sqrt(sum_of_squares)
    return np.asarray(is_significant & (1 + excess / count > _UNDERSTATEMENT))
