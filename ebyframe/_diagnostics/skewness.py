"""Whether estimates are too skewed for the levels at which they will be reported.

A skewness g of the estimate inflates the two tails of t beyond z by about cosh(g z^3 / 3), and a
larger K reaches further out. ``benchmarks/limits.py`` measures both sides of the thresholds.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from ebyframe._summaries.summary import Sums
from ebyframe._summaries.terms import Term
from ebyframe._typing import Floats, Mask

_FALSE_ALARM = 1e-3
_MOST_INFLATION = 1.4
# The same for intervals that allow for an unseen value, as an exponent; and their fewest rows.
_MOST_PADDED_EXPONENT, _FEWEST_PADDED = 5.0, 20
# A fit may hold only some of the candidates.
_FEWEST_CANDIDATES = 10
_PLAINLY_SKEWED, _RULED_BY_FEW = 6.0, 0.5
_HANDFUL, _FEWEST_SHARING = 16, 5


def is_binary(sums: Sums) -> Mask:
    """The columns whose moments are those of zeros and ones."""
    expected = sums.count * sums.centre * (1 - sums.centre)
    return np.asarray(np.abs(sums.scatter - expected) <= 1e-6 * sums.scatter)


@dataclass(frozen=True)
class Shapes:
    """A row a sample, and a column a parameter."""

    weight: Floats
    count: Floats
    scatter: Floats
    cubes: Floats
    is_binary: Mask

    @classmethod
    def of(cls, terms: Sequence[Term], informed: Mask) -> Self:
        rows = []
        for weight, sums in terms:
            binary, count, scatter = is_binary(sums), sums.count, sums.scatter
            cubes = binary * scatter * (1 - 2 * sums.centre) if sums.cubes is None else sums.cubes
            if sums.df is not None:
                # Rows with unequal weights count as fewer, with the same moments of their mean.
                count = sums.df + 1
                scatter, cubes = (
                    scatter * (count / sums.count) ** 2,
                    cubes * (count / sums.count) ** 3,
                )
            if not (is_usable := informed & np.isfinite(cubes)).all():
                cubes = np.where(is_usable, cubes, 0)
            rows.append([weight, count, scatter, cubes, binary])
        weight, count, scatter, cubes, binary = (
            np.array(parts) if len(parts) > 1 else parts[0][None]
            for parts in zip(*rows, strict=True)
        )
        return cls(weight, count, scatter, cubes, binary.all(axis=0) & informed)

    def among(self, which: Any) -> tuple[Floats, Floats]:
        """The skewness of the rows about their own samples' means, and how many rows there are."""
        count, scatter, cubes = (
            x[0] if len(x) == 1 else np.sum(x * which, axis=0)
            for x in (self.count, self.scatter, self.cubes)
        )
        skew = cubes / scatter
        skew *= np.sqrt(count / scatter)
        skew[~np.isfinite(skew)] = 0
        return skew, count

    @cached_property
    def pooled(self) -> tuple[Floats, Floats]:
        return self.among(True)

    def of_estimate(self) -> Floats:
        share = self.weight / self.count
        variance, third = (share**2 * self.scatter).sum(axis=0), (share**3 * self.cubes).sum(axis=0)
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
    is_faint = count.max(initial=0) <= _HANDFUL and len(seen) >= _FEWEST_SHARING
    least, sigmas = (0.5, 2.5) if is_faint else (1.0, 4.0)
    is_shared = len(seen) > 0 and abs(seen.mean()) > max(least, sigmas / np.sqrt(len(seen)))
    return np.asarray(is_shared | (np.abs(score) > -special.ndtri(_FALSE_ALARM / (2 * len(skew)))))


def _reach(size: int) -> float:
    return float(-(special.ndtri(0.05 / max(size, _FEWEST_CANDIDATES)) ** 3) / 3)


def is_plainly_not_gaussian(shapes: Shapes) -> bool:
    return bool(shapes.is_binary.any() or (shapes.cubes.any() and _is_real(*shapes.pooled).any()))


def too_skewed_for_t(shapes: Shapes) -> Mask:
    if not shapes.cubes.any():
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


def shows_unseen_tail(shapes: Shapes) -> Mask:
    """Where many columns each rest on a few values, the others may have yet to meet theirs."""
    skew, count = shapes.pooled
    is_skewed = (np.abs(skew) > _PLAINLY_SKEWED) & ~shapes.is_binary
    # With m equal values far beyond the rest, skew / sqrt(count) is 1 / sqrt(m).
    is_ruled = is_skewed & (np.abs(skew) > _RULED_BY_FEW * np.sqrt(count))
    return np.asarray(is_skewed & (is_ruled.sum() >= max(_FEWEST_SHARING, 0.4 * is_skewed.sum())))


def too_skewed_for_padding(shapes: Shapes) -> Mask:
    """Only the arms that are skewed themselves can show each other a long tail."""
    skew, count = shapes.pooled
    if len(shapes.count) > 1:
        own = np.nan_to_num(shapes.cubes * np.sqrt(shapes.count) / shapes.scatter**1.5)
        skew, count = shapes.among(np.abs(own) > 0.5)
    is_past = (np.abs(skew) * _reach(len(skew)) > _MOST_PADDED_EXPONENT * np.sqrt(count)) | (
        count < _FEWEST_PADDED
    )
    if is_past.any():
        is_past &= _is_real(skew, count) & ~shapes.is_binary & (count > 0)
    # Among many columns a few always look extreme, and those that do have shown their tails.
    return np.asarray(is_past & (is_past.sum() > 0.4 * np.count_nonzero(skew)))
