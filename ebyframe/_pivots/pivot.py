"""A statistic that is about standard normal at the true value, and its inverse."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ebyframe._numerics.rounding import EPSILON, around
from ebyframe._numerics.search import bisect
from ebyframe._numerics.sides import open_end, oriented
from ebyframe._pivots.padding import Padding
from ebyframe._summaries.summary import Sums
from ebyframe._summaries.terms import Term
from ebyframe._typing import Floats, Ints, Mask

# Below this the variance behind a standard error has lost digits to underflow.
_SMALLEST_STDERR = 1e-150
# A denominator this many standard errors below 0 is negative beyond doubt.
_SURELY_NEGATIVE = 8.0


@dataclass(frozen=True)
class Pivot:
    """``z = -gap / sqrt(stderr**2 + 2 * tilt * gap + curvature * gap**2)``, gap = theta - estimate.

    Tilt and curvature give Fieller's statistic for a ratio. Capping ``|z|`` at the z-score of
    the denominator turns Fieller's two rays into the whole line, so every set is an interval.
    """

    estimate: Floats
    stderr: Floats
    df: Floats
    count: Floats
    tilt: Floats | None = None
    curvature: Floats | None = None
    denominator_z: Floats | None = None
    # A number with the sign of the effect, where the estimate does not have that.
    change: Floats | None = None
    # The samples behind the estimate, and the allowance made for what they have not shown.
    terms: tuple[Term, ...] = ()
    padding: Padding | None = None

    @classmethod
    def unknown(cls, size: int) -> Self:
        nan = np.full(size, np.nan)
        return cls(nan, nan, nan, nan)

    @classmethod
    def join(cls, pivots: list[Self]) -> Self:
        if len(pivots) == 1:
            return pivots[0]
        arrays: dict[str, Any] = {
            key: np.concatenate([vars(pivot)[key] for pivot in pivots])
            for key, value in vars(pivots[0]).items()
            if isinstance(value, np.ndarray)
        }
        terms = [
            Term(np.concatenate([t.weight for t in same]), Sums.join([t.sums for t in same]))
            for same in zip(*(pivot.terms for pivot in pivots), strict=True)
        ]
        return replace(pivots[0], terms=tuple(terms), **arrays)

    def padded(self, horizon: float | None) -> Self:
        """This pivot with an allowance for a value not yet seen. One constant arm does no harm."""
        if not self.terms:
            return self
        padding = Padding.of(self.terms, 1.0 if horizon is None else horizon / self.count)
        variance = sum(term.variance() for term in self.terms)
        fallback = np.sqrt(np.where(variance == 0, padding.scale.max(axis=0) ** 2, variance))
        stderr = np.where(self.stderr == 0, fallback, self.stderr)
        # Welch's degrees of freedom are too many when a small arm looks tame (Hsu's never are).
        df = np.fmin(
            self.df, np.min([term.sums.degrees_of_freedom() for term in self.terms], axis=0)
        )
        stderr = np.where(padding.is_known, stderr, np.nan)
        return replace(self, stderr=stderr, df=df, padding=padding.in_units_of(stderr))

    @property
    def uninformed(self) -> Mask:
        usable = (self.stderr > _SMALLEST_STDERR) & (self.stderr < np.inf) & (self.df > 0)
        # An error below the estimate's own rounding is that rounding.
        return ~(usable & (self.stderr > EPSILON / 8 * np.abs(self.estimate)))

    def _cap(self, index: Ints, side: str) -> Floats:
        if self.denominator_z is None:
            return np.array(np.inf)
        z = self.denominator_z[index]
        # With a denominator of unknown sign, both of its tails would count against one end.
        return np.abs(z) if side == "both" else np.maximum(z, -z - _SURELY_NEGATIVE).clip(0)

    def score(self, theta: Floats, index: Ints, side: str) -> Floats:
        """The statistic, signed so that large values rule theta out."""
        gap, stderr = theta - self.estimate[index], self.stderr[index]
        z = -gap / stderr
        if self.tilt is not None and self.curvature is not None:
            spread = (stderr / gap) ** 2 + 2 * self.tilt[index] / gap + self.curvature[index]
            z = np.where(gap == 0, 0.0, -np.sign(gap) / np.sqrt(np.maximum(spread, 0)))
        score, cap = oriented(z, side), self._cap(index, side)
        if self.padding is not None:
            end = (
                (gap > 0).astype(int) if side == "both" else np.full(len(gap), int(side == "upper"))
            )
            score = self._padded_score(
                self.padding, np.minimum(score, cap), np.abs(gap), end, index
            )
            score = np.maximum(score, 0) if side == "both" else score
        return score if self.denominator_z is None else np.clip(score, -cap, cap)

    def _padded_score(
        self, padding: Padding, z: Floats, gap: Floats, end: Ints, index: Ints
    ) -> Floats:
        if self.tilt is None:
            # Where the cap has cut z short, it bounds the score too.
            return np.minimum(
                z, padding.score(np.where(z > 0, gap / self.stderr[index], z), end, index)
            )

        def reaches_theta(q: Floats, which: Ints) -> Mask:
            found = self._reaches(q, index[which])[end[which], np.arange(len(which))]
            return np.asarray(found >= gap[which])

        score, far = np.minimum(z, 0), np.flatnonzero(z > 1e-9)
        score[far] = bisect(
            reaches_theta, np.nextafter(z[far], np.inf), np.full(len(far), 1e-9), far
        )
        return score

    def solve(self, critical: Floats, index: Ints, side: str) -> tuple[Floats, Floats]:
        """The values of theta whose score is below the critical value."""
        below, above = self._reaches(critical, index)
        lower, upper = around(self.estimate[index], below, above)
        whole = critical >= self._cap(index, side)
        return open_end(np.where(whole, -np.inf, lower), np.where(whole, np.inf, upper), side)

    def _reaches(self, critical: Floats, index: Ints) -> Floats:
        """The distances from the estimate to the lower and the upper end."""
        reaches = np.array([self._reach(critical, end, index) for end in (-1, 1)])
        if self.padding is None:
            return reaches
        return reaches + (self.padding.critical(critical, index) - critical) * self.stderr[index]

    def _reach(self, critical: Floats, end: int, index: Ints) -> Floats:
        """The distance from the estimate to one end."""
        stderr = self.stderr[index]
        if self.tilt is None or self.curvature is None:
            return critical * stderr
        # The roots of shrink gap^2 - 2 critical lean gap - (critical stderr)^2, without cancelling.
        shrink = 1 - critical**2 * self.curvature[index] - 8 * EPSILON
        lean = critical * self.tilt[index]
        root = np.abs(lean) + np.sqrt(lean**2 + shrink * stderr**2)
        far, near = critical * root / shrink, critical * stderr**2 / root
        return np.where(shrink > 0, np.where(end * lean > 0, far, near), np.inf)


def welch(first: Floats, first_df: Any, second: Floats, second_df: Any) -> Any:
    """Satterthwaite's degrees of freedom for the sum of two estimated variances."""
    share = first / (first + second)
    return 1 / (share**2 / first_df + (1 - share) ** 2 / second_df)


def joint_stderr(first: Any, second: Any) -> Any:
    """From two arms' variances. A constant arm says nothing of its mean, so that gives 0."""
    return np.sqrt((first + second) * ((first > 0) & (second > 0)))


def difference(treated: Pivot, control: Pivot) -> Pivot:
    """The pivot for the difference of two independent estimates."""
    first, second = treated.stderr**2, control.stderr**2
    is_known = np.isinf(treated.df) & np.isinf(control.df)
    return Pivot(
        treated.estimate - control.estimate,
        joint_stderr(first, second),
        np.where(is_known, np.inf, welch(first, treated.df, second, control.df)),
        treated.count + control.count,
        terms=(*treated.terms, *(Term(-weight, sums) for weight, sums in control.terms)),
    )
