"""Signs that data are past the reach of a normal approximation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from ebyframe._aggregates.summary import Events, Sums, Term
from ebyframe._diagnostics.doubts import FEW_ROWS, LOPSIDED, RARE, SKEWED, TOO_SKEWED, UNSEEN_TAIL
from ebyframe._numerics.tails import student_log_tail
from ebyframe._typing import Floats, Mask

# Whether estimates are too skewed for the levels at which they will be reported.
#
# A skewness g of the estimate inflates the two tails of t beyond z by about cosh(g z^3 / 3), and a
# larger K reaches further out. ``benchmarks/limits.py`` measures both sides of the thresholds.


_SKEWNESS_FALSE_ALARM = 1e-3
_MOST_INFLATION = 1.4
# The same for intervals that allow for an unseen value, as an exponent; and their fewest rows.
_MOST_PADDED_EXPONENT, _FEWEST_PADDED = 5.0, 20
# A fit may hold only some of the candidates.
_FEWEST_CANDIDATES = 10
_PLAINLY_SKEWED, _RULED_BY_FEW = 6.0, 0.5
_FEW_FOR_SKEWNESS, _FEWEST_SHARING = 16, 5


def is_binary(sums: Sums) -> Mask:
    """The columns whose moments are those of zeros and ones."""
    expected = sums.count * sums.mean * (1 - sums.mean)
    return np.asarray(np.abs(sums.sum_of_squares - expected) <= 1e-6 * sums.sum_of_squares)


@dataclass(frozen=True)
class SampleSkewness:
    """A row a sample, and a column a parameter."""

    weight: Floats
    count: Floats
    sum_of_squares: Floats
    sum_of_cubes: Floats
    is_binary: Mask

    @classmethod
    def of(cls, terms: Sequence[Term], informed: Mask) -> Self:
        rows = []
        for weight, sums in terms:
            binary, count, sum_of_squares = is_binary(sums), sums.count, sums.sum_of_squares
            sum_of_cubes = (
                binary * sum_of_squares * (1 - 2 * sums.mean)
                if sums.sum_of_cubes is None
                else sums.sum_of_cubes
            )
            if sums.df is not None:
                # Rows with unequal weights count as fewer, with the same moments of their mean.
                count = sums.df + 1
                sum_of_squares, sum_of_cubes = (
                    sum_of_squares * (count / sums.count) ** 2,
                    sum_of_cubes * (count / sums.count) ** 3,
                )
            if not (is_usable := informed & np.isfinite(sum_of_cubes)).all():
                sum_of_cubes = np.where(is_usable, sum_of_cubes, 0)
            rows.append([weight, count, sum_of_squares, sum_of_cubes, binary])
        weight, count, sum_of_squares, sum_of_cubes, binary = (
            np.array(parts) if len(parts) > 1 else parts[0][None]
            for parts in zip(*rows, strict=True)
        )
        return cls(weight, count, sum_of_squares, sum_of_cubes, binary.all(axis=0) & informed)

    def among(self, which: Any) -> tuple[Floats, Floats]:
        """The skewness of the rows about their own samples' means, and how many rows there are."""
        count, sum_of_squares, sum_of_cubes = (
            x[0] if len(x) == 1 else np.sum(x * which, axis=0)
            for x in (self.count, self.sum_of_squares, self.sum_of_cubes)
        )
        skew = sum_of_cubes / sum_of_squares
        skew *= np.sqrt(count / sum_of_squares)
        skew[~np.isfinite(skew)] = 0
        return skew, count

    @cached_property
    def pooled(self) -> tuple[Floats, Floats]:
        return self.among(True)

    def of_estimate(self) -> Floats:
        share = self.weight / self.count
        variance, third = (
            (share**2 * self.sum_of_squares).sum(axis=0),
            (share**3 * self.sum_of_cubes).sum(axis=0),
        )
        return np.asarray(np.nan_to_num(third / variance**1.5, posinf=0, neginf=0))


def _score(skew: Floats, n: Floats) -> Floats:
    """D'Agostino's transform of a sample's skewness, which is standard normal for Gaussian rows."""
    n = np.where(n >= 8, n, np.nan)
    kurtosis = (
        3 * (n**2 + 27 * n - 70) * (n + 1) * (n + 3) / ((n - 2) * (n + 5) * (n + 7) * (n + 9))
    )
    w = np.maximum(np.sqrt(2 * (kurtosis - 1)) - 1, 1 + 1e-9)
    scaled = skew * np.sqrt((n + 1) * (n + 3) / (6 * (n - 2)) * (w - 1) / 2)
    return np.asarray(np.nan_to_num(np.arcsinh(scaled) / np.sqrt(np.log(w) / 2)))


def _is_real(skew: Floats, count: Floats) -> Mask:
    """Where the skewness is no accident: in a column alone, or because most columns share it."""
    score = _score(skew, count)
    seen = score[score != 0]
    # A handful of rows shows skewness only faintly, and suffers most from it.
    is_faint = count.max(initial=0) <= _FEW_FOR_SKEWNESS and len(seen) >= _FEWEST_SHARING
    least, sigmas = (0.5, 2.5) if is_faint else (1.0, 4.0)
    is_shared = len(seen) > 0 and abs(seen.mean()) > max(least, sigmas / np.sqrt(len(seen)))
    return np.asarray(
        is_shared | (np.abs(score) > -special.ndtri(_SKEWNESS_FALSE_ALARM / (2 * len(skew))))
    )


def _reach(size: int) -> float:
    return float(-(special.ndtri(0.05 / max(size, _FEWEST_CANDIDATES)) ** 3) / 3)


def is_plainly_not_gaussian(shapes: SampleSkewness) -> bool:
    return bool(
        shapes.is_binary.any() or (shapes.sum_of_cubes.any() and _is_real(*shapes.pooled).any())
    )


def too_skewed_for_t(shapes: SampleSkewness) -> Mask:
    if not shapes.sum_of_cubes.any():
        return np.zeros(len(shapes.is_binary), dtype=bool)
    skew, count = shapes.pooled
    # If the arms follow one law, their skewness cancels as far as their sizes are equal.
    design = (np.sign(shapes.weight) / shapes.count**2).sum(axis=0) / (1 / shapes.count).sum(
        axis=0
    ) ** 1.5
    size = np.nan_to_num(np.abs(skew * design))
    if len(shapes.count) > 1:
        # Small arms cannot show that they follow one law, so nothing is taken to cancel.
        size = np.where(
            shapes.count.min(axis=0) < _FEWEST_PADDED,
            np.fmax(size, np.abs(skew) / np.sqrt(count)),
            size,
        )
        own = shapes.of_estimate()
        votes = np.sign(own[own != 0])
        # One column cannot tell a difference in law from one large value, but many together can.
        if abs(votes.sum()) > max(3 * np.sqrt(len(votes)), 0.6 * len(votes)):
            size = np.maximum(size, np.abs(np.median(own[own != 0])))
    exponent = np.minimum(size * _reach(len(size)), 30)
    if np.cosh(exponent).mean() > _MOST_INFLATION:
        inflation = np.cosh(exponent * (shapes.is_binary | _is_real(skew, count)))
        if inflation.mean() > _MOST_INFLATION:
            return np.asarray(inflation > _MOST_INFLATION)
    return np.zeros(len(size), dtype=bool)


def shows_unseen_tail(shapes: SampleSkewness) -> Mask:
    """Where many columns each rest on a few values, the others may have yet to meet theirs."""
    skew, count = shapes.pooled
    is_skewed = (np.abs(skew) > _PLAINLY_SKEWED) & ~shapes.is_binary
    # With m equal values far beyond the rest, skew / sqrt(count) is 1 / sqrt(m).
    is_ruled = is_skewed & (np.abs(skew) > _RULED_BY_FEW * np.sqrt(count))
    return np.asarray(is_skewed & (is_ruled.sum() >= max(_FEWEST_SHARING, 0.4 * is_skewed.sum())))


def too_skewed_for_padding(shapes: SampleSkewness) -> Mask:
    """Only the arms that are skewed themselves can show each other a long tail."""
    skew, count = shapes.pooled
    if len(shapes.count) > 1:
        own = np.nan_to_num(
            shapes.sum_of_cubes * np.sqrt(shapes.count) / shapes.sum_of_squares**1.5
        )
        skew, count = shapes.among(np.abs(own) > 0.5)
    is_past = (np.abs(skew) * _reach(len(skew)) > _MOST_PADDED_EXPONENT * np.sqrt(count)) | (
        count < _FEWEST_PADDED
    )
    if is_past.any():
        is_past &= _is_real(skew, count) & ~shapes.is_binary & (count > 0)
    # Among many columns a few always look extreme, and those that do have shown their tails.
    return np.asarray(is_past & (is_past.sum() > 0.4 * np.count_nonzero(skew)))


# Signs that data are past the reach of a normal approximation.
#
# ``benchmarks/limits.py`` measures the false coverage on both sides of these thresholds.


_FEWEST_DF = 29
_FEWEST_EVENTS = 10
_HANDFUL, _IMBALANCE = 10, 4
_MOST_LOG_INFLATION = 0.5
_DISPERSION_FALSE_ALARM, _MOST_DISPERSION = 1e-4, 1.15


def few_rows(df: Floats, *, has_slack: bool) -> dict[str, Mask]:
    """For a method that takes the standard error as known. A mixture has slack to spare."""
    # Student's tail beyond z is about exp(z^4 / (4 df)) times the normal one.
    needed = 0 if has_slack else special.ndtri(0.05 / len(df)) ** 4 / (4 * _MOST_LOG_INFLATION)
    return {FEW_ROWS: df < max(_FEWEST_DF, needed)}


def thin_samples(terms: Sequence[Term]) -> dict[str, Mask]:
    """0/1 samples with few ones or zeros, and a handful of rows beside many."""
    arms = [term.sums for term in terms]
    counts = np.array([arm.count for arm in arms])
    rarer = np.array([np.minimum(arm.mean, 1 - arm.mean) for arm in arms])
    few = (rarer * counts < _FEWEST_EVENTS - 1e-6).any(axis=0)
    least = counts.min(axis=0)
    return {
        RARE: np.all([is_binary(arm) for arm in arms], axis=0) & few,
        LOPSIDED: (least <= _HANDFUL) & (counts.max(axis=0) >= _IMBALANCE * least),
    }


def doubts_about_padding(terms: Sequence[Term], informed: Mask) -> dict[str, Mask]:
    shapes = SampleSkewness.of(terms, informed)
    too_skewed = too_skewed_for_padding(shapes)
    return {TOO_SKEWED: too_skewed, UNSEEN_TAIL: shows_unseen_tail(shapes) & ~too_skewed}


def doubts_about_t(
    terms: Sequence[Term], informed: Mask, *, tests_normality: bool
) -> tuple[dict[str, Mask], bool]:
    shapes = SampleSkewness.of(terms, informed)
    doubts = thin_samples(terms)
    doubts[SKEWED] = too_skewed_for_t(shapes) & ~doubts[RARE]
    return doubts, tests_normality and is_plainly_not_gaussian(shapes)


def has_weak_base(z: Floats, df: Floats) -> Mask:
    """The denominators that a test at a level near the reported ones cannot tell from 0."""
    weak, near = np.zeros(len(z), dtype=bool), np.flatnonzero(np.abs(z) < 1e3)
    weak[near] = student_log_tail(np.abs(z[near]), df[near]) > np.log(0.005 / len(z))
    return weak


def is_overdispersed(events: Events) -> Mask:
    """Rows of counts that vary plainly more than a Poisson law allows."""
    if events.squares is None:
        return np.zeros(len(events.names), dtype=bool)
    n, total, level = events.total, events.count, _DISPERSION_FALSE_ALARM / len(events.names)
    with np.errstate(all="ignore"):
        statistic = events.squares * n / total - total
        # With few events the chi-square is poor, and the pairs that share a row are Poisson.
        pairs, expected = np.rint((events.squares - total) / 2), total * (total - 1) / (2 * n)
        is_real = (
            np.maximum(special.chdtrc(n - 1, statistic), special.gammainc(pairs, expected)) < level
        )
        return np.asarray(is_real & (statistic > _MOST_DISPERSION * (n - 1)))


_SPARE_ROWS = 10
# The least factor by which a coefficient's variance must be understated, to be worth a warning.
_UNDERSTATEMENT = 1.2
_RESIDUAL_FALSE_ALARM = 1e-3


def unevenness(rows: Floats, factor: Floats) -> Any:
    """Totals that add up over blocks of rows, each block with a fit of its own.

    The last column is the response, and ``factor`` is R of the rows' QR decomposition. With r a
    residual and u a row's influence on a coefficient, both scaled to a mean square of 1, the
    robust variance over the classical one is 1 + mean((r^2 - 1) (u^2 - 1)).
    """
    width = rows.shape[1] - 1
    scale = np.linalg.norm(factor[:, :-1], axis=0)
    if len(rows) < width + _SPARE_ROWS:
        return 0.0
    with np.errstate(all="ignore"):
        scale[scale == 0] = 1
        inverse = np.linalg.pinv(factor[:, :-1] / scale, 1e-8) / scale[:, None]
        basis = rows[:, :-1] @ inverse
        free = np.maximum(1 - np.einsum("ij,ij->i", basis, basis), 0.01)
        noise = (rows[:, -1] - basis @ factor[:, -1]) ** 2 / free
        terms = (basis @ inverse.T) ** 2
        terms /= terms.mean(axis=0)
        terms = np.nan_to_num((terms - 1) * (noise / noise.mean() - 1)[:, None])
    return np.array([np.full(width, len(rows)), terms.sum(axis=0), (terms**2).sum(axis=0)])


def is_uneven_noise(totals: Any) -> Mask:
    if np.ndim(totals) == 0:
        return np.zeros(1, dtype=bool)
    count, excess, squares = totals
    is_real = excess > -special.ndtri(_RESIDUAL_FALSE_ALARM / len(count)) * np.sqrt(squares)
    return np.asarray(is_real & (1 + excess / count > _UNDERSTATEMENT))
