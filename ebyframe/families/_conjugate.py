"""What the mixtures over a conjugate prior share."""

from typing import Any

import numpy as np
from scipy import special

from ebyframe._base.family import EValueFamily
from ebyframe._info.parameters import ParameterInfo
from ebyframe._keeping.counted import EventCounts
from ebyframe._keeping.keeper import Keeper
from ebyframe._keeping.settings import Settings
from ebyframe._keeping.totals import Totals
from ebyframe._numerics.rounding import EPSILON
from ebyframe._summaries.summary import Events
from ebyframe._typing import Floats, Ints


def log_rising(base: Any, steps: Any) -> tuple[Floats, Floats]:
    """log of (1 + 1 / base) (1 + 2 / base) ... (1 + (steps - 1) / base), and its rounding error."""
    later = np.maximum(steps - 1, 0)
    # betaln avoids the difference of two large gamma functions where one argument is small.
    terms = special.gammaln(later), -special.betaln(base + 1, later), -later * np.log(base)
    error = 8 * EPSILON * sum(np.abs(term) for term in terms)
    return np.where(later > 0, sum(terms), 0.0), np.where((later > 0) & (base > 0), error, 0.0)


class ConjugateFamily(EValueFamily):
    """The prior is centred at theta, and is worth as many rows as the normal mixture's."""

    def __init__(
        self,
        *,
        tune_alpha: float = 0.01,
        horizon: float | None = None,
        side: str = "both",
        nan_policy: str = "raise",
    ) -> None:
        self.tune_alpha = tune_alpha
        self.horizon = horizon
        self.side = side
        self.nan_policy = nan_policy

    def _keeper(self, settings: Settings) -> Keeper:
        return Totals(settings, EventCounts(self.parameter_space[1]))

    def _describe(self) -> ParameterInfo:
        kept: Totals[EventCounts] = self._kept
        return kept.reducer.describe(kept.summary, self._promise())

    def _data(self, index: Ints) -> tuple[Floats, Floats, Floats]:
        """The counts, the totals and the prior's weight."""
        events: Events = self._kept.summary
        total = events.total[index]
        return events.count[index], total, total / self._settings.tuning.rho(total)
