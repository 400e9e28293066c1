"""Generators of data with known parameters: independent rows, and adaptive designs."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ebyframe._input.numbers import (
    check_choice,
    check_count,
    check_fraction,
    check_positive,
    to_floats,
)
from ebyframe._typing import Floats, Mask


class Sample(NamedTuple):
    """One data set ``X, y``, its true parameters ``theta``, and what its design ``selected``."""

    X: Any
    y: Any
    theta: Any
    selected: Any = None


def read_means(means: Any) -> Floats:
    values = to_floats(means, "means")
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise ValueError(
            "means must hold one finite number for each column, as numpy.zeros(K) does."
        )
    return values


@dataclass(frozen=True)
class _Columns:
    means: Any
    n: int
    _: KW_ONLY
    dependence: str = "independent"
    correlation: float = 0.5

    def __call__(self, random_state: Any = None) -> Sample:
        """Draw one data set, from a seed or a ``numpy.random.Generator``."""
        rng, means = np.random.default_rng(random_state), read_means(self.means)
        return Sample(self._values(self._normals(rng, len(means)), means, rng), None, means)

    def _values(self, normals: Floats, means: Floats, rng: np.random.Generator) -> Any:
        raise NotImplementedError

    def _normals(self, rng: np.random.Generator, width: int) -> Any:
        kinds = "independent", "equicorrelated", "negative", "factor"
        kind, rho = (
            check_choice("dependence", self.dependence, kinds),
            check_fraction("correlation", self.correlation),
        )
        own = rng.standard_normal((check_count("n", self.n), width))
        if kind == "independent":
            return own
        place = np.arange(width)
        if kind == "equicorrelated":
            shared = rng.standard_normal((len(own), 1))
        elif kind == "negative":
            shared = (
                rng.standard_normal((len(own), (width + 1) // 2))[:, place // 2] * (-1) ** place
            )
        else:
            angle = 2 * np.pi * place / width
            shared = rng.standard_normal((len(own), 2)) @ np.array([np.cos(angle), np.sin(angle)])
        return np.sqrt(rho) * shared + np.sqrt(1 - rho) * own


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

    def _values(self, normals: Floats, means: Floats, rng: np.random.Generator) -> Any:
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

    def _values(self, normals: Floats, means: Floats, rng: np.random.Generator) -> Any:
        spare = check_positive("df - 2", self.df - 2)
        return means + normals * np.sqrt(spare / rng.chisquare(self.df, normals.shape))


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

    def _values(self, normals: Floats, means: Floats, rng: np.random.Generator) -> Any:
        low, high = self.bounds
        share = (means - low) / (high - low)
        if not ((share > 0) & (share < 1)).all():
            raise ValueError(f"means must lie strictly within bounds={self.bounds!r}.")
        if self.concentration is None:
            return np.where(normals > -special.ndtri(share), float(high), float(low))
        a, b = check_positive("concentration", self.concentration) * np.array([share, 1 - share])
        if self.dependence == "independent":
            unit = rng.beta(a, b, normals.shape)
        else:
            unit = special.betaincinv(a, b, special.ndtr(normals))
        return np.clip(low + (high - low) * unit, low, high)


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
    law: Any

    def _values(self, normals: Floats, means: Floats, rng: np.random.Generator) -> Any:
        law = self.law(means)
        if not np.allclose(law.mean(), means):
            raise ValueError("law(means) must have those means. Shift or scale it so that it does.")
        return law.ppf(special.ndtr(normals))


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

    means: Any
    n: int
    _: KW_ONLY
    share: float = 0.25
    exploration: float = 0.1

    def __call__(self, random_state: Any = None) -> Sample:
        """Draw one data set, from a seed or a ``numpy.random.Generator``."""
        rng = np.random.default_rng(random_state)
        X, _, means, _ = Bounded(self.means, self.n)(rng)
        leaders = max(round(check_fraction("share", self.share) * len(means)), 1)
        pulled = rng.random(X.shape) < check_fraction("exploration", self.exploration)
        pulled[0] = True
        wins, pulls = np.ones(len(means)), np.full(len(means), 2.0)
        for rewards, chosen in zip(X, pulled, strict=True):
            chosen[np.argsort(-wins / pulls, kind="stable")[:leaders]] = True
            wins += rewards * chosen
            pulls += chosen
        return Sample(np.where(pulled, X, np.nan), None, means)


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

    def __call__(self, random_state: Any = None) -> Sample:
        """Draw one data set, from a seed or a ``numpy.random.Generator``."""
        rng, size = (
            np.random.default_rng(random_state),
            check_count("n_parameters", self.n_parameters),
        )
        if not 1 <= self.gamma < 1 / check_fraction("delta", self.delta):
            raise ValueError(f"gamma must lie in [1, 1 / delta); got {self.gamma!r}.")
        if not np.isfinite(self.drift):
            raise ValueError(f"drift must be a finite number; got {self.drift!r}.")
        height = np.ones(size)
        steps = self._walk(height, self.gamma, rng)
        selected: Mask = height >= self.gamma
        steps += self._walk(height, size / (self.delta * max(int(selected.sum()), 1)), rng)
        moves, durations = np.swapaxes(steps, 0, 1)
        return Sample(moves, durations, np.full(size, float(self.drift)), selected)

    def _walk(self, height: Floats, ceiling: float, rng: np.random.Generator) -> list[Any]:
        """Move the paths until each is at a barrier, and return the moves and their durations."""
        resolution = check_positive("resolution", self.resolution)
        shortest, steps = check_positive("min_step", self.min_step), []
        while (room := np.minimum(height, ceiling - height)).max() > 0:
            duration = (room / resolution) ** 2
            if self.drift:
                duration = np.minimum(duration, room / (resolution**2 * abs(self.drift)))
            duration = np.maximum(duration, shortest) * (room > 0)
            move = self.drift * duration + np.sqrt(duration) * rng.standard_normal(len(height))
            height += move
            steps.append((move, duration))
        return steps
