"""The exact interval for the comparison of two proportions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from ebyframe._aggregates.by_arm import ByArm, is_over_exposure
from ebyframe._aggregates.column_sums import group_sums
from ebyframe._aggregates.summary import Events, Sums, Term
from ebyframe._base.ci import CIConstructor
from ebyframe._base.keepers import Keeper, Totals
from ebyframe._base.reducers import TRIALS
from ebyframe._base.settings import Settings
from ebyframe._input.arms import read_arms
from ebyframe._input.numbers import check_choice
from ebyframe._input.table import Source, Table
from ebyframe._numerics.melding import log_below_line, log_below_odds
from ebyframe._numerics.search import crossing
from ebyframe._numerics.tails import log_beta_tail
from ebyframe._parameter_info import ParameterInfo
from ebyframe._standard_errors.statistic import Statistic
from ebyframe._typing import Floats, Ints, UseOfY
from ebyframe.estimands._contrast import against_control, describe_contrast

_QUANTITIES = {
    "difference": "difference in proportions",
    "ratio": "ratio of proportions",
    "odds_ratio": "odds ratio",
}
_WIDEST_LOG = 300.0


@dataclass(frozen=True)
class TrialsByArm:
    needs_rows: bool = False
    use_of_y: UseOfY = "required"

    def summarize(self, table: Table, y: Any, settings: Settings) -> ByArm:
        rows = read_arms(table, y)
        sums = group_sums(
            table, rows.codes, len(rows.labels), omit=settings.omits, depth="variance"
        )
        arms = ByArm.of(rows, sums)
        TRIALS.check_rows(table, settings)
        return arms

    def accept(self, summary: Source, settings: Settings) -> ByArm:
        if not isinstance(summary, ByArm):
            raise TypeError(
                f"{settings.owner} takes {{arm: Counts}}, or 0/1 rows with their arms in y."
            )
        if is_over_exposure(summary):
            return summary
        return summary.mapped(lambda part: TRIALS.accept(part, settings).as_sums())


class TwoProportionCI(CIConstructor):
    """The melded interval for each arm's proportion against the control's.

    An end is a quantile of the measure when each proportion follows the beta law behind its own
    Clopper-Pearson bound (Fay, Proschan and Brittain, Biometrics 2015). It agrees with Fisher's
    exact test, and zero cells need no correction. Assumes independent trials, a number fixed in
    advance, with one success probability in each arm. Its coverage has been found at or above
    the nominal level wherever it was enumerated; there is no general proof. Takes 0/1 rows with
    the arms in ``y``, or ``{arm: Counts}``. For the two ratios, a selector's default null of 0
    stands for no effect, which is 1.

    Of ``Counts`` with ``exposure=True`` it gives the ratio of two Poisson rates. Given their sum,
    one arm's count is binomial, so that interval is exact (Przyborowski and Wilenski, Biometrika
    1940).

    Parameters
    ----------
    measure : {"difference", "ratio", "odds_ratio"}, default="difference"
        The arm's proportion minus the control's, or over it, or its odds over the control's.
    control : label, optional
        The control arm; by default the first category, or the first label in sorted order.
    side : {"both", "lower", "upper"}, default="both"
        The ends that the data set.
    nan_policy : {"raise", "omit"}, default="raise"
        What to do with missing values.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe import Counts
    >>> from ebyframe.classical import TwoProportionCI
    >>> crashes = {"old": Counts(0, 5000), "new": Counts(300, 5000)}
    >>> np.round(TwoProportionCI(control="old").fit(crashes).interval(0.05), 3).ravel()
    array([0.053, 0.067])
    """

    assumption = "independent trials with one success probability in each arm"
    _of_rates = False

    def __init__(
        self,
        measure: str = "difference",
        *,
        control: Any = None,
        side: str = "both",
        nan_policy: str = "raise",
    ) -> None:
        self.measure = measure
        self.control = control
        self.side = side
        self.nan_policy = nan_policy

    def _keeper(self, settings: Settings) -> Keeper:
        return Totals(settings, TrialsByArm())

    def _describe(self) -> ParameterInfo:
        self._measure = check_choice("measure", self.measure, tuple(_QUANTITIES))
        arms, complete, quantity = (
            self._kept.summary,
            self._kept.complete,
            _QUANTITIES[self._measure],
        )
        self._of_rates = is_over_exposure(arms)
        promise = self._promise().noting(
            "Its coverage has been checked by enumeration, and not proved."
        )
        if self._of_rates:
            if self._measure != "ratio":
                raise ValueError(
                    f"Two rates have no exact {quantity.split()[0]}. Use measure='ratio', or for "
                    "their difference RobustCI(Difference())."
                )
            quantity = "ratio of rates"
            promise = replace(self._promise(), assumption="independent Poisson counts")
        with np.errstate(all="ignore"):
            found = against_control(
                arms, self.control, self._compare, arms.names, quantity, complete=complete
            )
        samples = [term.sums for term in found.statistic.terms] or [Sums.empty(found.names)] * 2
        # For the arm and then the control, its ones and its zeros, or else its exposure.
        ones, sizes = (
            np.rint([x.count * x.estimate for x in samples]),
            np.array([x.count for x in samples]),
        )
        self._cells = np.stack([ones, sizes if self._of_rates else sizes - ones], axis=1)
        is_ratio = self._measure != "difference"
        return describe_contrast(
            found,
            arms,
            promise,
            space=(0, np.inf) if is_ratio else (-1, 1),
            no_effect=float(is_ratio),
            equal_tails=True,
            informed=~np.isnan(ones).any(axis=0),
            complete=complete,
        )

    def _compare(self, *arms: Any) -> Statistic:
        treated, control = (
            Sums(x.names, x.total, x.estimate, x.count) if isinstance(x, Events) else x
            for x in arms
        )
        p, q, ones = treated.estimate, control.estimate, np.ones(len(treated.names))
        estimate = {"difference": p - q, "ratio": p / q, "odds_ratio": p * (1 - q) / (q * (1 - p))}
        return replace(
            Statistic.unknown(len(p)),
            estimate=estimate[self._measure],
            count=treated.count + control.count,
            change=p - q,
            compared=np.array([p, q]),
            terms=(Term(ones, treated), Term(-ones, control)),
        )

    def _log_tail(self, t: Floats, cells: Floats) -> Floats:
        """log P(measure <= t), with the first arm's law for a lower end; ratios are in logs."""
        # The shape parameters (a, b) of two beta laws.
        low = (cells[0, 0], cells[0, 1] + 1)
        high = (cells[1, 0] + 1, cells[1, 1])
        if self._measure == "difference":
            return log_below_line(low, high, t, np.ones(len(t)))
        t = np.clip(t, -_WIDEST_LOG, _WIDEST_LOG)
        if self._of_rates:
            chance = special.expit(t + np.log(cells[0, 1] / cells[1, 1]))
            tail = special.betainc(low[0], high[0], chance)
            return np.where(low[0] > 0, log_beta_tail(low[0], high[0], chance, tail), 0.0)
        if self._measure == "ratio":
            return log_below_line(low, high, np.zeros(len(t)), np.exp(t))
        return log_below_odds(low, high, t)

    def _ends(self, index: Ints) -> Iterator[tuple[int, Floats]]:
        """The upper end is the lower end with the arms exchanged, turned round."""
        for way, side in ((1, "lower"), (-1, "upper")):
            if self._settings.side in (side, "both"):
                yield way, self._cells[::way, :, index]

    def _log_pvalue(self, theta: Floats, index: Ints) -> Floats:
        t = theta if self._measure == "difference" else np.log(theta)
        tails = [self._log_tail(way * t, cells) for way, cells in self._ends(index)]
        return np.asarray(np.log(self._settings.tails) + np.min(tails, axis=0))

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        ends = np.full((2, len(index)), [[-np.inf], [np.inf]])
        critical = np.maximum(-special.ndtri(alpha / self._settings.tails), -5)
        for way, cells in self._ends(index):
            ends[int(way < 0)] = way * self._lower_end(critical, cells)
        lower, upper = ends if self._measure == "difference" else np.exp(ends)
        return lower, upper

    def _lower_end(self, critical: Floats, cells: Floats) -> Floats:
        def excess(t: Floats, which: Ints) -> Floats:
            # As a normal score the tail is nearly a straight line, which suits the secant method.
            score = -special.ndtri_exp(self._log_tail(t, cells[..., which]))
            return np.asarray(np.clip(score, -40, 1e6) - critical[which])

        (a, b), (c, d) = cells + 0.5
        p, q = a / (a + b), c / (c + d)
        if self._of_rates:
            # Only the ratio's guess is used, and events are a vanishing share of the instants.
            p, q = 1e-9 * a / cells[0, 1] / (c / cells[1, 1]), np.full(len(a), 1e-9)
        guess, variance = {
            "difference": (p - q, p * (1 - p) / (a + b) + q * (1 - q) / (c + d)),
            "ratio": (np.log(p / q), (1 - p) / a + (1 - q) / c),
            "odds_ratio": (np.log(a * d / (b * c)), 1 / a + 1 / b + 1 / c + 1 / d),
        }[self._measure]
        far, stderr = (
            np.full(len(a), 1.0 if self._measure == "difference" else _WIDEST_LOG),
            np.sqrt(variance),
        )
        first = np.clip(guess - critical * stderr, -0.999 * far, 0.999 * far)
        end = crossing(excess, far, -far, first, -1 / stderr, np.arange(len(a)), 1e-7)
        return np.where(end > -far, end, -np.inf)
