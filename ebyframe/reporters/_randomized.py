"""e-BY with its levels raised by a uniform draw."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from ebyframe._arguments.messages import warn
from ebyframe._base.ci import CIConstructor
from ebyframe._base.fitting import is_fitted
from ebyframe._typing import Ints
from ebyframe.exceptions import GuaranteeWarning
from ebyframe.reporters._procedure import Procedure, Selection
from ebyframe.reporters._sized import Scope, SizedReporter, fcr_statement


class RandomizedEBY(SizedReporter):
    """Report e-CIs at the level ``delta |S| / (K U)``, at most 1, with U uniform.

    The intervals are never wider than those of :class:`EBY`, and the false coverage rate is at
    most ``delta`` under any dependence, provided that U is drawn once and the selection does
    not see it (Xu and Ramdas, arXiv:2305.11126). So selectors work with the levels of plain
    e-BY, and since a report reveals U, a second report with another selection warns. The other
    arguments are those of :class:`PostSelectionReporter`.

    Parameters
    ----------
    random_state : int, RandomState or Generator, optional
        The source of U, which is drawn at ``fit``. Leave it out: a seed used out of habit gives
        the same U in every study, which voids the guarantee. To be able to repeat an analysis,
        draw a fresh seed for it and record that.

    Examples
    --------
    >>> from ebyframe import Estimates, RandomizedEBY
    >>> reporter = RandomizedEBY().fit(Estimates([1.0, 2.0], 1.0))
    >>> bool(reporter.report([1]).alpha[0] > 0.1 * 1 / 2)
    True
    """

    requires_evalues = True
    _uniform = np.nan

    def __init__(
        self,
        constructor: CIConstructor | None = None,
        *,
        random_state: Any = None,
        delta: float = 0.1,
        n_parameters: int | None = None,
    ) -> None:
        super().__init__(constructor, delta=delta, n_parameters=n_parameters)
        self.random_state = random_state

    def _configure(self) -> None:
        if not is_fitted(self):
            source = self.random_state
            source = (
                source if isinstance(source, np.random.Generator) else check_random_state(source)
            )
            # The same seed repeats a draw that earlier reports have revealed.
            if (uniform := 1 - source.random()) != self._uniform:
                self._uniform = uniform
                self._revealed: set[bytes] = set()

    def _procedure(self) -> Procedure:
        return replace(super()._procedure(), assign=self._assign)

    def _assign(self, selection: Selection, selected: Ints, delta: float) -> Any:
        self._revealed.add(selected.tobytes())
        if len(self._revealed) > 1:
            message = (
                "An earlier report revealed this reporter's random draw, so a selection made "
                "since may depend on it, which voids the guarantee. Use EBY to explore."
            )
            warn([GuaranteeWarning(message)])
        return self._levels(selected, delta) / self._uniform

    def _guarantee(self, delta: float) -> str:
        scope = Scope(
            "under any dependence and any selection that has not seen its random draw",
            "if picked blind to a fresh random draw",
        )
        habit = "The draw must be fresh for this study; a seed used out of habit voids the bound."
        return fcr_statement("Randomized e-BY", delta, scope, habit)

    def _stopping_problem(self) -> str:
        return "its reports reveal the random draw to the stopping rule"
