"""The exact interval for the comparison of two proportions.

For a lower end, the arm's proportion is given the beta law behind its lower Clopper-Pearson bound,
and the control's the law behind its upper bound. The end is a quantile of the measure under these
two laws. An upper end is a lower end with the arms exchanged.

The search works with t, which is the difference itself or the log of a ratio, so that exchanging
the arms only changes its sign. ``cells`` has the shape (2, 2, parameters): first the arm and the
control, then the successes and the failures, or for rates the events and the exposure.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ebyframe._aggregates.column_sums import group_sums
from ebyframe._aggregates.summary import ByArm, Events, Sums, Term, is_over_exposure
from ebyframe._base.ci import CIConstructor
from ebyframe._base.keepers import TRIALS, Keeper, Totals
from ebyframe._base.settings import Settings
from ebyframe._input.arms import read_arms
from ebyframe._input.numbers import check_choice
from ebyframe._input.table import Source, Table
from ebyframe._numerics.search import crossing
from ebyframe._numerics.tails import log_beta_tail
from ebyframe._parameter_info import ParameterInfo
from ebyframe._standard_errors.statistic import Statistic
from ebyframe._typing import ColumnLike, Floats, Ints, Label, Mask, UseOfY
from ebyframe.estimands._estimand import against_control, describe_contrast

_QUANTITIES = {
    "difference": "difference in proportions",
    "ratio": "ratio of proportions",
    "odds_ratio": "odds ratio",
}
# The log of a ratio is searched within this distance of 0, where its exponential stays finite.
_WIDEST_LOG = 300.0
# The search for an end stops within this distance of the critical normal score.
_SCORE_TOLERANCE = 1e-7

# It takes points of shape (len(which), n_points), and ``which`` problems their rows belong to.
_LogIntegrand = Callable[[Floats, Ints], Floats]

# The Gauss-Legendre rule of one panel.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
# Each zoom on a peak tries these points, and keeps a quarter of the range.
_ZOOM = np.linspace(0, 1, 9)
_MOST_ZOOMS = 25
# What is left of an integral is dropped once its log is this far below the total's.
_NEGLIGIBLE = 25.0
# The exponential of a larger number is near to overflow.
_WIDEST_LOGIT = 700.0
# More than the error of the quadrature, so that a probability is never understated.
_SLACK = 1e-6


@dataclass(frozen=True)
class TrialsByArm:
    """The reducer that turns 0/1 rows, or counts, into the sums of each arm."""

    needs_rows: bool = False
    use_of_y: UseOfY = "required"

    def summarize(self, table: Table, y: ColumnLike, settings: Settings) -> ByArm:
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


def _as_sums(arm: Sums | Events) -> Sums:
    """Give events over an exposure as sums whose count is the exposure and whose mean the rate."""
    if isinstance(arm, Events):
        return Sums(arm.names, arm.total, arm.estimate, arm.count)
    return arm


def _log_tail_of_rates(log_ratio: Floats, cells: Floats) -> Floats:
    """Return the log probability of at least the arm's events, given both arms' total.

    That count is binomial, and its odds are the ratio of the rates times that of the exposures.
    """
    (events, exposure), (control_events, control_exposure) = cells
    chance = special.expit(log_ratio + np.log(exposure / control_exposure))
    tail = special.betainc(events, control_events + 1, chance)
    return np.where(events > 0, log_beta_tail(events, control_events + 1, chance, tail), 0.0)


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
        control: Label | None = None,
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
        arms = self._kept.summary
        complete = self._kept.complete
        quantity = _QUANTITIES[self._measure]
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
            contrast = against_control(
                arms, self.control, self._compare, arms.names, quantity, complete=complete
            )
        samples = [term.sums for term in contrast.statistic.terms]
        if not samples:
            # An arm has yet to arrive.
            samples = [Sums.empty(contrast.names), Sums.empty(contrast.names)]
        successes = np.rint([sample.count * sample.estimate for sample in samples])
        sizes = np.array([sample.count for sample in samples])
        second_cells = sizes if self._of_rates else sizes - successes
        self._cells = np.stack([successes, second_cells], axis=1)
        is_ratio = self._measure != "difference"
        return describe_contrast(
            contrast,
            arms,
            promise,
            space=(0, np.inf) if is_ratio else (-1, 1),
            no_effect=float(is_ratio),
            equal_tails=True,
            informed=~np.isnan(successes).any(axis=0),
            complete=complete,
        )

    def _compare(self, treated: Sums | Events, control: Sums | Events) -> Statistic:
        """Estimate the measure for one arm, with no standard error. The terms hold the counts."""
        treated = _as_sums(treated)
        control = _as_sums(control)
        p = treated.estimate
        q = control.estimate
        if self._measure == "difference":
            estimate = p - q
        elif self._measure == "ratio":
            estimate = p / q
        else:
            estimate = p * (1 - q) / (q * (1 - p))
        ones = np.ones(len(p))
        return replace(
            Statistic.unknown(len(p)),
            estimate=estimate,
            count=treated.count + control.count,
            change=p - q,
            compared=np.array([p, q]),
            terms=(Term(ones, treated), Term(-ones, control)),
        )

    def _log_tail(self, t: Floats, cells: Floats) -> Floats:
        """Return the log probability that the measure is at most t, under a lower end's laws."""
        if self._of_rates:
            return _log_tail_of_rates(np.clip(t, -_WIDEST_LOG, _WIDEST_LOG), cells)
        (successes, failures), (control_successes, control_failures) = cells
        # These are the shape parameters of the two beta laws.
        arm = (successes, failures + 1)
        control = (control_successes + 1, control_failures)
        if self._measure == "difference":
            return log_below_line(arm, control, t, np.ones(len(t)))
        t = np.clip(t, -_WIDEST_LOG, _WIDEST_LOG)
        if self._measure == "ratio":
            return log_below_line(arm, control, np.zeros(len(t)), np.exp(t))
        return log_below_odds(arm, control, t)

    def _ends(self, index: Ints) -> Iterator[tuple[int, Floats]]:
        """Yield a sign and the cells for each end: 1 for the lower, and -1 with arms exchanged."""
        if self._settings.side != "upper":
            yield 1, self._cells[:, :, index]
        if self._settings.side != "lower":
            yield -1, self._cells[::-1, :, index]

    def _log_pvalue(self, theta: Floats, index: Ints) -> Floats:
        """Return the log of ``tails`` times the lesser tail beyond theta."""
        t = theta if self._measure == "difference" else np.log(theta)
        log_tails = [self._log_tail(sign * t, cells) for sign, cells in self._ends(index)]
        return np.asarray(np.log(self._settings.tails) + np.min(log_tails, axis=0))

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        lower = np.full(len(index), -np.inf)
        upper = np.full(len(index), np.inf)
        # The floor keeps the score finite at a one-sided level of 1, and can only widen.
        critical = np.maximum(-special.ndtri(alpha / self._settings.tails), -5)
        for sign, cells in self._ends(index):
            ends = lower if sign > 0 else upper
            ends[:] = sign * self._lower_end(critical, cells)
        if self._measure == "difference":
            return lower, upper
        return np.exp(lower), np.exp(upper)

    def _lower_end(self, critical: Floats, cells: Floats) -> Floats:
        """Find the t whose tail, as a normal score, is ``critical``; start from Wald's end."""

        def excess(t: Floats, which: Ints) -> Floats:
            # As a normal score the tail is nearly a straight line, which suits the secant method.
            score = -special.ndtri_exp(self._log_tail(t, cells[..., which]))
            # The clip keeps the score finite where the tail is 0 or 1.
            return np.asarray(np.clip(score, -40, 1e6) - critical[which])

        size = len(critical)
        limit = np.full(size, 1.0 if self._measure == "difference" else _WIDEST_LOG)
        estimate, variance = self._wald_moments(cells)
        stderr = np.sqrt(variance)
        guess = np.clip(estimate - critical * stderr, -0.999 * limit, 0.999 * limit)
        end = crossing(excess, limit, -limit, guess, -1 / stderr, np.arange(size), _SCORE_TOLERANCE)
        return np.where(end > -limit, end, -np.inf)

    def _wald_moments(self, cells: Floats) -> tuple[Floats, Floats]:
        """Estimate t and its variance, with 1/2 added to each cell. They only start the search."""
        # The 2 x 2 table has the arm's successes and failures a and b, and the control's c and d.
        (a, b), (c, d) = cells + 0.5
        if self._of_rates:
            # A rate is the limit of a proportion of many instants, so give the control a tiny one.
            q = np.full(len(a), 1e-9)
            p = 1e-9 * a / cells[0, 1] / (c / cells[1, 1])
        else:
            p = a / (a + b)
            q = c / (c + d)
        if self._measure == "difference":
            return p - q, p * (1 - p) / (a + b) + q * (1 - q) / (c + d)
        if self._measure == "ratio":
            return np.log(p / q), (1 - p) / a + (1 - q) / c
        return np.log(a * d / (b * c)), 1 / a + 1 / b + 1 / c + 1 / d


# The melded probability P(A <= h(B)), for independent beta variables A and B, in log space.
# It is an integral, over B, of B's density times A's distribution function at h(B). The functions
# solve m problems at once: every argument has shape (m,), and a beta law is given by its two shape
# parameters.


class Beta(NamedTuple):
    """These are beta laws. With a = 0 one is a point mass at 0, and with b = 0, at 1."""

    a: Floats
    b: Floats

    def log_cdf(self, x: Floats) -> Floats:
        x = np.clip(x, 0, 1)
        return log_beta_tail(self.a, self.b, x, special.betainc(self.a, self.b, x))

    def rows(self, which: Ints) -> "Beta":
        """Some of the laws, with shape (len(which), 1), to meet a row of points each."""
        return Beta(self.a[which, None], self.b[which, None])

    def reflected(self) -> "Beta":
        """The laws of 1 - X."""
        return Beta(self.b, self.a)

    def sd(self) -> Floats:
        total = self.a + self.b
        return np.asarray(np.sqrt(self.a * self.b / (total + 1)) / total)

    def logit_variance(self) -> Floats:
        """The variance of logit X, to first order."""
        return 1 / self.a + 1 / self.b


def _exchanged(first: Beta, second: Beta, where: Mask) -> tuple[Beta, Beta]:
    """Put 1 - B for A and 1 - A for B in some problems, to integrate over the narrower variable."""
    new_first = Beta(*np.where(where, second.reflected(), first))
    new_second = Beta(*np.where(where, first.reflected(), second))
    return new_first, new_second


def log_below_line(
    shapes_a: tuple[Floats, Floats], shapes_b: tuple[Floats, Floats], offset: Floats, slope: Floats
) -> Floats:
    """log P(A <= offset + slope B), or a little more, for a positive slope."""
    first = Beta(*shapes_a)
    second = Beta(*shapes_b)
    exchange = (first.a > 0) & ((second.b == 0) | (first.sd() < slope * second.sd()))
    first, second = _exchanged(first, second, exchange)
    # The same event is 1 - B <= 1 + (offset - 1) / slope + (1 - A) / slope.
    offset = np.where(exchange, 1 + (offset - 1) / slope, offset)
    slope = np.where(exchange, 1 / slope, slope)

    # Before start the line is below every value of A, and past stop it is above every value.
    start = np.clip(-offset / slope, 0, 1)
    stop = np.where(first.a == 0, start, np.clip((1 - offset) / slope, 0, 1))

    def log_integrand(x: Floats, which: Ints) -> Floats:
        a, b = second.rows(which)
        log_density = special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x) - special.betaln(a, b)
        line = offset[which, None] + slope[which, None] * x
        return np.asarray(log_density + first.rows(which).log_cdf(line))

    log_past_stop = np.where(second.b == 0, 0.0, second.reflected().log_cdf(1 - stop))
    log_probability = np.logaddexp(_log_integral(log_integrand, start, stop), log_past_stop)
    return np.minimum(log_probability + _SLACK, 0)


def log_below_odds(
    shapes_a: tuple[Floats, Floats], shapes_b: tuple[Floats, Floats], log_ratio: Floats
) -> Floats:
    """log P(logit A <= log_ratio + logit B), or a little more."""
    first = Beta(*shapes_a)
    second = Beta(*shapes_b)
    is_sure = (first.a == 0) | (second.b == 0)
    first, second = _exchanged(first, second, first.logit_variance() < second.logit_variance())

    def log_integrand(logit: Floats, which: Ints) -> Floats:
        a, b = second.rows(which)
        log_kernel = a * special.log_expit(logit) + b * special.log_expit(-logit)
        log_density = log_kernel - special.betaln(a, b)
        bound = special.expit(logit + log_ratio[which, None])
        return np.asarray(log_density + first.rows(which).log_cdf(bound))

    limit = np.where(is_sure, 0.0, _WIDEST_LOGIT)
    log_probability = _log_integral(log_integrand, -limit, limit)
    return np.where(is_sure, 0.0, np.minimum(log_probability + _SLACK, 0))


def _log_integral(log_integrand: _LogIntegrand, start: Floats, stop: Floats) -> Floats:
    """The log of the integrals of log-concave functions, each from its start to its stop.

    From each peak it walks out both ways, in Gauss-Legendre panels that double in width.
    """
    nonempty = np.flatnonzero(start < stop)
    peak, peak_width = _find_peaks(log_integrand, start, stop, nonempty)
    log_total = np.full(len(start), -np.inf)
    for direction, limit in ((-1, start), (1, stop)):
        active = nonempty[peak[nonempty] != limit[nonempty]]
        near = peak.copy()
        width = peak_width
        while len(active):
            far = np.clip(near[active] + direction * width[active], start[active], stop[active])
            half_width = (far - near[active])[:, None] / 2
            values = log_integrand(near[active, None] + half_width * (1 + _NODES), active)
            log_panel = special.logsumexp(values + np.log(np.abs(half_width) * _WEIGHTS), axis=1)
            log_total[active] = np.logaddexp(log_total[active], log_panel)
            near[active] = far
            width = 2 * width
            # The integrand falls from here on, so its last value bounds the next panel.
            log_next_panel = values[:, -1] + np.log(width[active])
            still_counts = log_next_panel > log_total[active] - _NEGLIGIBLE
            active = active[(far != limit[active]) & still_counts]
    return log_total


def _find_peaks(
    log_integrand: _LogIntegrand, start: Floats, stop: Floats, active: Ints
) -> tuple[Floats, Floats]:
    """Each function's peak, and a distance from it within which its log falls by less than 1."""
    low = start.copy()
    high = stop.copy()
    peak = start.copy()
    spacing = np.zeros(len(start))
    for _ in range(_MOST_ZOOMS):
        if not len(active):
            break
        span = (high - low)[active]
        points = low[active, None] + span[:, None] * _ZOOM
        values = log_integrand(points, active)
        rows = np.arange(len(active))
        best = np.nan_to_num(values, nan=-np.inf, neginf=-np.inf).argmax(axis=1)
        neighbours = np.clip([best - 1, best + 1], 0, len(_ZOOM) - 1)
        peak[active] = points[rows, best]
        spacing[active] = span / (len(_ZOOM) - 1)
        low[active], high[active] = points[rows, neighbours]
        fall = values[rows, best] - values[rows, neighbours].min(axis=0)
        active = active[~(fall < 1)]
    return peak, spacing
