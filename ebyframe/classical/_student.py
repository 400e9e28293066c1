"""The textbook t and z intervals, and the t interval made fit for skewed data."""

from dataclasses import replace

import numpy as np

from ebyframe._base.ci import CIConstructor
from ebyframe._base.keepers import Keeper, Totals
from ebyframe._base.settings import Settings
from ebyframe._numerics.tails import student_critical, student_log_tail
from ebyframe._parameter_info import ParameterInfo
from ebyframe._typing import Floats, Ints
from ebyframe.estimands._estimand import Estimand
from ebyframe.estimands._estimation import Estimation, robust_estimation, studentize


class _TextbookCI(CIConstructor):
    """The base of the intervals that compare an estimand's score with Student's t law.

    The pivot gives the score, ``(estimate - theta) / stderr`` in the simplest case, and its degrees
    of freedom, which are infinite for the z interval. The subclasses differ only in the
    ``Estimation`` that they keep, which decides how that pivot is made: ``studentize`` leads
    through the steps.
    """

    def __init__(
        self, estimand: Estimand | None = None, *, side: str = "both", nan_policy: str = "raise"
    ) -> None:
        self.estimand = estimand
        self.side = side
        self.nan_policy = nan_policy

    def _keeper(self, settings: Settings) -> Keeper:
        return Totals(settings, Estimation(self.estimand, uses_df=True))

    def _describe(self) -> ParameterInfo:
        self._pivot, info = studentize(self._kept, has_slack=False)
        self.stderr_ = self._pivot.stderr
        # A denominator of unknown sign lets both tails of a ratio's statistic fall on one end.
        return replace(info, equal_tails=self._pivot.fieller is None)

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        """Return the thetas at which the score equals the upper ``alpha / tails`` quantile of t."""
        critical = student_critical(alpha / self._settings.tails, self._pivot.df[index])
        return self._pivot.solve(critical, index, self._settings.side)

    def _log_pvalue(self, theta: Floats, index: Ints) -> Floats:
        """Return the log of ``tails`` times the chance that t exceeds the score at theta."""
        score = self._pivot.score(theta, index, self._settings.side)
        log_pvalue = student_log_tail(score, self._pivot.df[index])
        log_pvalue += np.log(self._settings.tails)
        return log_pvalue


class StudentCI(_TextbookCI):
    """The t interval, for a sample size fixed in advance.

    Exact for the mean of independent Gaussian rows, or a coefficient in a Gaussian linear
    model (Student, Biometrika 1908); otherwise asymptotic.

    Parameters
    ----------
    estimand : estimand, optional
        What to estimate; ``Mean()`` by default.
    side : {"both", "lower", "upper"}, default="both"
        The finite ends.
    nan_policy : {"raise", "omit"}, default="raise"
        What to do with missing values.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe.classical import StudentCI
    >>> np.round(StudentCI().fit([[1.0], [2.0], [3.0]]).interval(0.05), 3).ravel()
    array([-0.484,  4.484])
    """


class NormalCI(_TextbookCI):
    """The z interval, for a sample size fixed in advance.

    Asymptotic, by the central limit theorem: it assumes independent rows, enough of them that
    the standard error is as good as known. Takes the arguments of :class:`StudentCI`.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe import Estimates
    >>> from ebyframe.classical import NormalCI
    >>> np.round(NormalCI().fit(Estimates([0.0], [1.0])).interval(0.05), 3).ravel()
    array([-1.96,  1.96])
    """

    def _keeper(self, settings: Settings) -> Keeper:
        return Totals(settings, Estimation(self.estimand, uses_df=False))


class RobustCI(_TextbookCI):
    """The t interval, widened for one value more extreme than any seen. The first choice for rows.

    Skewed and rare data make the t interval miss far too often, because the samples that miss
    lack their large values. This one adds a row beyond each extreme, and takes a quantile of
    the mean under flat Dirichlet weights; between arms, each may borrow the other's extremes, so
    a constant arm gives a real interval. It estimates the same mean, and trims nothing.

    Assumes independent rows with a finite variance. It holds the t interval, so it is exact for
    Gaussian rows; otherwise it is asymptotic, as any method must be without bounds (Bahadur and
    Savage, 1956), and the manual measures how many rows it needs. It takes every estimand but
    ``Coefficients``, from rows, :class:`~ebyframe.Counts`, or :class:`~ebyframe.Moments` that have
    a third moment, a minimum and a maximum. The other arguments are those of
    :class:`StudentCI`. No method can know of a kind of value that the sample has never shown.

    Parameters
    ----------
    randomized : bool, default=False
        Your statement that the arms were assigned at random, for ``Difference``, ``Lift`` and
        ``ArmPairs``. An end that excludes no effect is then not widened, so with equal arms it
        finds about what t finds, and ``Lift`` finds what ``Difference`` does. It assumes that a
        treatment which leaves a metric's mean unchanged leaves the metric unchanged.
    rivals : bool, default=False
        Your statement that the parameters are the scores of like candidates, as on a leaderboard,
        or their differences: for ``Mean``, ``ArmMeans``, ``Score``, ``Paired`` and ``ArmPairs``.
        Each then allows for the rare values of those that it cannot be told from, since a winner
        tends to lack them. That only widens an interval, but a constant column gets a finite one.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe import Counts
    >>> from ebyframe.classical import RobustCI
    >>> from ebyframe.estimands import Difference
    >>> crashes = {"old": Counts(0, 5000), "new": Counts(300, 5000)}
    >>> np.round(RobustCI(Difference("old")).fit(crashes).interval(0.05), 3).ravel()
    array([0.053, 0.067])
    """

    def __init__(
        self,
        estimand: Estimand | None = None,
        *,
        side: str = "both",
        nan_policy: str = "raise",
        randomized: bool = False,
        rivals: bool = False,
    ) -> None:
        super().__init__(estimand, side=side, nan_policy=nan_policy)
        self.randomized = randomized
        self.rivals = rivals

    def _keeper(self, settings: Settings) -> Keeper:
        # A subclass may have an __init__ of its own, which does not set this.
        rivals = getattr(self, "rivals", False)
        return Totals(settings, replace(robust_estimation(self), rivals=rivals))
