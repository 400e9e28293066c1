"""The exact interval for a rate."""

from dataclasses import replace

import numpy as np
from scipy import special

from ebyframe._base.ci import CIConstructor
from ebyframe._info.parameters import ParameterInfo
from ebyframe._keeping.counted import EXPOSURES
from ebyframe._keeping.keeper import Keeper
from ebyframe._keeping.settings import Settings
from ebyframe._keeping.totals import Totals
from ebyframe._numerics.sides import open_end
from ebyframe._summaries.summary import Events
from ebyframe._typing import Floats, Ints


class PoissonCI(CIConstructor):
    """The exact interval for a rate, over an exposure fixed in advance.

    Assumes Poisson counts (Garwood, Biometrika 1936), and does not hold for counts that vary
    more; for those, pass the rows to :class:`RobustCI`. Takes rows of counts, each one unit of
    exposure, or :class:`~ebyframe.Counts` with the exposure as ``total``. The arguments are those
    of :class:`ClopperPearsonCI`.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe import Counts
    >>> from ebyframe.classical import PoissonCI
    >>> np.round(PoissonCI().fit(Counts([10], 2.0)).interval(0.05), 3).ravel()
    array([2.398, 9.195])
    """

    parameter_space = (0.0, np.inf)
    assumption = "independent Poisson counts with one rate"

    def __init__(self, *, side: str = "both", nan_policy: str = "raise") -> None:
        self.side = side
        self.nan_policy = nan_policy

    def _keeper(self, settings: Settings) -> Keeper:
        return Totals(settings, EXPOSURES)

    def _describe(self) -> ParameterInfo:
        return replace(EXPOSURES.describe(self._kept.summary, self._promise()), equal_tails=True)

    def _log_pvalue(self, theta: Floats, index: Ints) -> Floats:
        events: Events = self._kept.summary
        count, expected = events.count[index], theta * events.total[index]
        # Past underflow, a tail is at most its first term over one minus the ratio of its terms.
        first = special.xlogy(count, expected) - expected - special.gammaln(count + 1)
        tails = {
            "lower": (
                np.where(count > 0, special.gammainc(count, expected), 1),
                expected / (count + 1),
            ),
            "upper": (special.gammaincc(count + 1, expected), count / expected),
        }
        logs = [
            np.where(tail > 1e-290, np.log(tail), first - np.log1p(-ratio))
            for side, (tail, ratio) in tails.items()
            if self._settings.side in (side, "both")
        ]
        return np.asarray(np.log(self._settings.tails) + np.min(logs, axis=0))

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        events: Events = self._kept.summary
        count, tail = events.count[index], alpha / self._settings.tails
        lower = np.where(count > 0, special.gammaincinv(count, tail), 0.0) * (1 - 1e-10)
        upper = special.gammainccinv(count + 1, tail) * (1 + 1e-10)
        return open_end(
            lower / events.total[index], upper / events.total[index], self._settings.side
        )
