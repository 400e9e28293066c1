"""Designs in which what is sampled next depends on what has been seen."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ebyframe._arguments.scalars import check_count, check_fraction, check_positive
from ebyframe._typing import Floats, Mask
from ebyframe.simulation._generators import Bounded, Sample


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
