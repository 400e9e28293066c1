"""Generators of data with known parameters: independent rows, and adaptive designs."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ebyframe._input.numbers import (
    check_choice,
    check_count,
    check_fraction,
    check_positive,
    to_floats,
)
from ebyframe._typing import (
    ColumnLike,
    Floats,
    Ints,
    Label,
    Mask,
    PerParameter,
    TableLike,
)

Seed: TypeAlias = int | Sequence[int] | np.random.SeedSequence | np.random.Generator | None

_DEPENDENCES = "independent", "equicorrelated", "negative", "factor"


class Sample(NamedTuple):
    """One data set ``X, y``, its true parameters ``theta``, and what its design ``selected``."""

    X: TableLike
    y: ColumnLike
    theta: PerParameter
    selected: Mask | Ints | Sequence[Label] | None = None


def _read_means(means: ArrayLike) -> Floats:
    values = to_floats(means, "means")
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise ValueError(
            "means must hold one finite number for each column, as numpy.zeros(K) does."
        )
    return values


@dataclass(frozen=True)
class _Columns:
    """This is the base of the generators of independent rows, whose columns may be dependent.

    It draws correlated standard normals, and a subclass gives each column its law in ``_values``.
    """

    means: ArrayLike
    n: int
    _: KW_ONLY
    dependence: str = "independent"
    correlation: float = 0.5

    def __call__(self, random_state: Seed = None) -> Sample:
        """Draw one data set, from a seed or a ``numpy.random.Generator``."""
        rng = np.random.default_rng(random_state)
        means = _read_means(self.means)
        normals = self._normals(rng, len(means))
        return Sample(self._values(normals, means, rng), None, means)

    def _values(self, normals: Floats, means: Floats, rng: np.random.Generator) -> Floats:
        """Turn standard normals of shape (n, K) into values whose columns have these means."""
        raise NotImplementedError

    def _normals(self, rng: np.random.Generator, n_columns: int) -> Floats:
        """Return sqrt(rho) S + sqrt(1 - rho) Z, of shape (n, n_columns).

        Both are standard normal. The columns of Z are independent, and those of S are shared.
        """
        dependence = check_choice("dependence", self.dependence, _DEPENDENCES)
        rho = check_fraction("correlation", self.correlation)
        n_rows = check_count("n", self.n)
        own = rng.standard_normal((n_rows, n_columns))
        if dependence == "independent":
            return own
        column = np.arange(n_columns)
        if dependence == "equicorrelated":
            shared = rng.standard_normal((n_rows, 1))
        elif dependence == "negative":
            # The two columns of a pair share one factor, with opposite signs.
            factors = rng.standard_normal((n_rows, (n_columns + 1) // 2))
            shared = factors[:, column // 2] * (-1) ** column
        else:
            # The loadings lie on a circle, so the correlation is rho cos(angle_i - angle_j).
            angle = 2 * np.pi * column / n_columns
            loadings = np.array([np.cos(angle), np.sin(angle)])
            shared = rng.standard_normal((n_rows, 2)) @ loadings
        normals: Floats = np.sqrt(rho) * shared + np.sqrt(1 - rho) * own
        return normals


@dataclass(frozen=True)
class Gaussian(_Columns):
    """Independent Gaussian rows with variance 1. Call it with a seed to get a :class:`Sample`.

    Parameters
    ----------
    means : array-like
        The true mean of each column.
    n : int
        The number of rows.
    dependence : {"independent", "equicorrelated", "negative", "factor"}, default="independent"
        Between columns: none; ``correlation`` between all; minus it within neighbouring pairs;
        or two shared factors, which give every value between minus it and it.
    correlation : float, default=0.5
        The strength of the dependence, in (0, 1).

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe.simulation import Gaussian
    >>> X = Gaussian([0, 0], 100_000, dependence="negative")(0).X
    >>> float(np.corrcoef(X.T)[0, 1].round(1))
    -0.5
    """

    def _values(self, normals: Floats, means: Floats, rng: np.random.Generator) -> Floats:
        return normals + means


@dataclass(frozen=True)
class HeavyTailed(_Columns):
    """Independent rows of Student's t, scaled to variance 1.

    ``df`` must exceed 2. The other arguments are those of :class:`Gaussian`.

    Examples
    --------
    >>> from ebyframe.simulation import HeavyTailed
    >>> HeavyTailed([0, 0, 1], 50, df=3)(0).X.shape
    (50, 3)
    """

    df: float = 3.0

    def _values(self, normals: Floats, means: Floats, rng: np.random.Generator) -> Floats:
        # Student's t is Z sqrt(df / chi-squared), and has variance df / (df - 2).
        df_less_two = check_positive("df - 2", self.df - 2)
        chi_squared = rng.chisquare(self.df, normals.shape)
        return means + normals * np.sqrt(df_less_two / chi_squared)


@dataclass(frozen=True)
class Bounded(_Columns):
    """Independent rows within ``bounds``: beta, or two-point where ``concentration`` is None.

    ``concentration`` is the sum of the beta law's parameters. Columns are tied by a Gaussian
    copula; the other arguments are those of :class:`Gaussian`.

    Examples
    --------
    >>> from ebyframe.simulation import Bounded
    >>> Bounded([0.1, 0.5], 100_000)(0).X.mean(axis=0).round(2)
    array([0.1, 0.5])
    """

    concentration: float | None = None
    bounds: tuple[float, float] = (0.0, 1.0)

    def _values(self, normals: Floats, means: Floats, rng: np.random.Generator) -> Floats:
        low, high = self.bounds
        # These are the means once the bounds are mapped to 0 and 1.
        unit_means = (means - low) / (high - low)
        if not ((unit_means > 0) & (unit_means < 1)).all():
            raise ValueError(f"means must lie strictly within bounds={self.bounds!r}.")
        if self.concentration is None:
            return np.where(normals > -special.ndtri(unit_means), float(high), float(low))
        # Beta(a, b) has mean a / (a + b).
        concentration = check_positive("concentration", self.concentration)
        a = concentration * unit_means
        b = concentration * (1 - unit_means)
        if self.dependence == "independent":
            unit_values = rng.beta(a, b, normals.shape)
        else:
            unit_values = special.betaincinv(a, b, special.ndtr(normals))
        values: Floats = np.clip(low + (high - low) * unit_values, low, high)
        return values


@dataclass(frozen=True)
class Copula(_Columns):
    """Independent rows from any family of laws, with the columns tied by a Gaussian copula.

    ``law`` takes the means and returns a frozen SciPy distribution that has them. The other
    arguments are those of :class:`Gaussian`.

    Examples
    --------
    >>> from scipy import stats
    >>> from ebyframe.simulation import Copula
    >>> Copula([1.0, 4.0], 100_000, law=stats.poisson)(0).X.mean(axis=0).round(1)
    array([1., 4.])
    """

    _: KW_ONLY
    # SciPy's frozen distributions share no public type.
    law: Callable[[Floats], Any]

    def _values(self, normals: Floats, means: Floats, rng: np.random.Generator) -> Floats:
        law = self.law(means)
        if not np.allclose(law.mean(), means):
            raise ValueError("law(means) must have those means. Shift or scale it so that it does.")
        uniforms = special.ndtr(normals)
        values: Floats = law.ppf(uniforms)
        return values


@dataclass(frozen=True)
class BanditSampled:
    """0/1 rewards from arms that are pulled while they look best; the rest of ``X`` is NaN.

    Sample means are biased here, so it needs a family with a ``horizon`` and
    ``nan_policy="omit"``.

    Parameters
    ----------
    means : array-like
        Each arm's success probability.
    n : int
        The number of rounds. All arms are pulled in the first.
    share : float, default=0.25
        The share of the arms, those with the best means so far, pulled in each later round.
    exploration : float, default=0.1
        The chance that any other arm is pulled too.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe.simulation import BanditSampled
    >>> pulls = np.isfinite(BanditSampled([0.2, 0.2, 0.2, 0.8], 500)(0).X).sum(axis=0)
    >>> int(pulls.argmax())
    3
    """

    means: ArrayLike
    n: int
    _: KW_ONLY
    share: float = 0.25
    exploration: float = 0.1

    def __call__(self, random_state: Seed = None) -> Sample:
        """Draw one data set, from a seed or a ``numpy.random.Generator``."""
        rng = np.random.default_rng(random_state)
        # Every arm's reward is drawn for every round, and those not pulled are hidden afterwards.
        complete = Bounded(self.means, self.n)(rng)
        n_arms = complete.X.shape[1]
        n_leaders = max(round(check_fraction("share", self.share) * n_arms), 1)
        pulled = rng.random(complete.X.shape) < check_fraction("exploration", self.exploration)
        pulled[0] = True
        # Arms are ranked by Laplace's estimate, (successes + 1) / (pulls + 2).
        successes = np.ones(n_arms)
        pulls = np.full(n_arms, 2.0)
        for rewards, pulled_now in zip(complete.X, pulled, strict=True):
            leaders = np.argsort(-successes / pulls, kind="stable")[:n_leaders]
            pulled_now[leaders] = True
            successes += rewards * pulled_now
            pulls += pulled_now
        return Sample(np.where(pulled, complete.X, np.nan), None, complete.theta)


@dataclass(frozen=True)
class TwoStageBrownian:
    """The design in which e-BY's bound is reached (Xu, Wang and Ramdas, arXiv:2203.12572).

    Each ``1 + W`` runs until it meets 0 or ``gamma``. Those at ``gamma`` are the sample's
    ``selected``, and run on to 0 or ``K / (delta |S|)``. ``X`` holds increments and ``y`` their
    durations, for ``StoppedBrownian(step=None)``. Increments are exact; a step's standard
    deviation is the distance to the nearer barrier over ``resolution``, but no step is shorter
    than ``min_step``, so paths are stopped as if watched at steps of that length.

    Parameters
    ----------
    n_parameters : int
        K.
    drift : float
        The true drift of every path.
    delta : float, default=0.05
        The level that sets the second barrier.
    gamma : float, default=2.0
        The first barrier, between 1 and ``1 / delta``.
    resolution : float, default=4.0
        How many standard deviations of a step lie between a path and the nearer barrier.
    min_step : float, default=1e-5
        The shortest step.

    Examples
    --------
    >>> from ebyframe import EBY
    >>> from ebyframe.families import StoppedBrownian
    >>> from ebyframe.simulation import TwoStageBrownian
    >>> X, y, theta, selected = TwoStageBrownian(20, drift=-0.01)(0)
    >>> report = EBY(StoppedBrownian(step=None), delta=0.05).fit(X, y).report(selected)
    >>> 0 <= report.false_coverage_proportion(theta) < 0.5
    True
    """

    n_parameters: int
    drift: float
    _: KW_ONLY
    delta: float = 0.05
    gamma: float = 2.0
    resolution: float = 4.0
    min_step: float = 1e-5

    def __call__(self, random_state: Seed = None) -> Sample:
        """Draw one data set, from a seed or a ``numpy.random.Generator``."""
        rng = np.random.default_rng(random_state)
        n_paths = check_count("n_parameters", self.n_parameters)
        if not 1 <= self.gamma < 1 / check_fraction("delta", self.delta):
            raise ValueError(f"gamma must lie in [1, 1 / delta); got {self.gamma!r}.")
        if not np.isfinite(self.drift):
            raise ValueError(f"drift must be a finite number; got {self.drift!r}.")
        position = np.ones(n_paths)
        steps = self._walk(position, self.gamma, rng)
        selected: Mask = position >= self.gamma
        second_barrier = n_paths / (self.delta * max(int(selected.sum()), 1))
        steps += self._walk(position, second_barrier, rng)
        increments, durations = np.swapaxes(steps, 0, 1)
        return Sample(increments, durations, np.full(n_paths, float(self.drift)), selected)

    def _walk(
        self, position: Floats, barrier: float, rng: np.random.Generator
    ) -> list[tuple[Floats, Floats]]:
        """Advance ``position`` in place until every path has met 0 or the barrier.

        Return the increments and the durations of each step, which are 0 for a stopped path.
        """
        resolution = check_positive("resolution", self.resolution)
        min_step = check_positive("min_step", self.min_step)
        steps: list[tuple[Floats, Floats]] = []
        while True:
            distance = np.minimum(position, barrier - position)
            is_running = distance > 0
            if not is_running.any():
                return steps
            duration = (distance / resolution) ** 2
            if self.drift:
                # The drift alone covers at most 1 / resolution^2 of the distance in one step.
                duration = np.minimum(duration, distance / (resolution**2 * abs(self.drift)))
            duration = np.where(is_running, np.maximum(duration, min_step), 0.0)
            noise = rng.standard_normal(len(position))
            increment = self.drift * duration + np.sqrt(duration) * noise
            position += increment
            steps.append((increment, duration))
