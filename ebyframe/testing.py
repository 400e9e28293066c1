"""Checks for people who write their own family of e-values, or their own estimand."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats
from sklearn.base import clone

from ebyframe._aggregates.kept_rows import KeptRows
from ebyframe._base.ci import ECIConstructor
from ebyframe._input.columns import read_response
from ebyframe._input.labels import one_each
from ebyframe._input.messages import listing
from ebyframe._input.numbers import check_count, check_instance
from ebyframe._input.table import in_memory
from ebyframe._typing import (
    ColumnLike,
    Floats,
    Ints,
    Mask,
    PerParameter,
    TableLike,
)
from ebyframe.estimands._estimand import Estimand, design_of, influences

__all__ = ["FamilyCheck", "check_estimand", "check_evalue_family"]

# The levels at which a family's intervals are checked, from the widest to the narrowest.
_LEVELS = (1e-4, 0.003, 0.05, 0.2, 0.5)
# A valid family fails each of the two statistical checks with at most this probability.
_FALSE_ALARM = 1e-4
# The checks that need no simulation are made on so many of the fits.
_INSPECTED_RUNS = 25
# Capping a log e-value keeps sums finite, and can only lower the mean.
_MAX_LOG_EVALUE = 500
# The e-value is read at these distances inside and outside each end, as multiples of the width.
_DISTANCE_INSIDE = 1e-4
_DISTANCES_OUTSIDE = (1e-4, 0.1, 1, 10)
# The allowances for numerical error. An interval may err outward by more than it may err inward.
_ROUNDING = 1e-9
_OUTWARD_TOLERANCE = 1e-6

# Influence is checked on so many rows, by a step that is this part of the row's share. The
# tolerance is relative to the estimate's largest influence.
_PERTURBED_ROWS = 50
_RELATIVE_STEP = 1e-3
_INFLUENCE_TOLERANCE = 1e-3


class FamilyCheck(NamedTuple):
    """What :func:`check_evalue_family` measured: ``mean_evalue``, and ``coverage`` by level."""

    mean_evalue: float
    coverage: dict[float, float]


def check_evalue_family(
    family: ECIConstructor,
    sampler: Callable[[np.random.Generator], TableLike | tuple[TableLike, ColumnLike]],
    theta: PerParameter,
    *,
    n_runs: int = 4000,
    random_state: int = 0,
) -> FamilyCheck:
    """Test a family on simulated data, and raise ``AssertionError`` if it is not an e-CI.

    It checks that the e-value at the truth has mean at most 1, by betting on it (Waudby-Smith
    and Ramdas, JRSS B 2024); that the intervals cover and nest; that they are the sublevel sets
    of one e-value; and that asking for a level leaves that e-value alone. A valid family fails
    with probability at most 0.0002. Passing proves nothing: an e-value that owes its mean to
    rare huge values can be too large and pass.

    Parameters
    ----------
    family : ECIConstructor
        The family to test.
    sampler : callable
        Takes a ``numpy.random.Generator``, and returns ``X`` or a tuple ``(X, y)``.
    theta : float or array-like
        The true value of each parameter.
    n_runs : int, default=4000
        How many data sets to draw.
    random_state : int, default=0
        The seed.

    Returns
    -------
    FamilyCheck

    Examples
    --------
    >>> from ebyframe.families import NormalMixture
    >>> from ebyframe.testing import check_evalue_family
    >>> sampler = lambda rng: rng.normal(size=(20, 3))
    >>> check_evalue_family(NormalMixture(sigma=1), sampler, 0, n_runs=200).coverage[0.05] > 0.95
    True
    """
    check_instance("family", family, ECIConstructor, "a subclass of EValueFamily")
    n_runs = check_count("n_runs", n_runs)
    rng = np.random.default_rng(random_state)
    template = clone(family)
    log_evalues = []
    misses = []
    for run in range(n_runs):
        data = sampler(rng)
        fitted = template.fit(*data[:2]) if isinstance(data, tuple) else template.fit(data)
        truth = one_each(theta, fitted.parameter_names_, "theta")
        log_evalues.append(fitted.log_evalue(truth))
        if run < _INSPECTED_RUNS:
            _check_one_fit(fitted, truth)
        misses.append(_misses(fitted, truth))

    evalues = np.exp(np.minimum(log_evalues, _MAX_LOG_EVALUE))
    n_missed = np.sum(misses, axis=0)
    _check_mean(evalues)
    _check_coverage(n_missed, n_runs)
    coverage = 1 - n_missed.mean(axis=1) / n_runs
    return FamilyCheck(float(evalues.mean()), dict(zip(_LEVELS, coverage.tolist(), strict=True)))


def _misses(fitted: ECIConstructor, truth: Floats) -> Mask:
    """Return whether each interval misses the truth, of shape (n_levels, K)."""
    index = np.tile(np.arange(len(truth)), len(_LEVELS))
    lower, upper = fitted.interval(np.repeat(_LEVELS, len(truth)), index)
    is_missed: Mask = (truth[index] < lower) | (truth[index] > upper)
    return is_missed.reshape(len(_LEVELS), -1)


def _check_one_fit(fitted: ECIConstructor, truth: Floats) -> None:
    """Check that one fit's intervals nest, and are the sublevel sets of one fixed e-value."""
    log_evalue = fitted.log_evalue(truth)
    wider_lower = np.full(len(truth), -np.inf)
    wider_upper = np.full(len(truth), np.inf)
    for alpha in _LEVELS:
        lower, upper = fitted.interval(alpha)
        if not np.array_equal(fitted.log_evalue(truth), log_evalue):
            raise AssertionError(
                f"Asking for alpha={alpha} changed the e-value, so the family tunes on alpha. "
                "Fix its bets in _fit."
            )
        _check_agreement(fitted, alpha, lower, upper, truth)
        slack = _ROUNDING * np.abs(np.nan_to_num(upper - lower, posinf=0, neginf=0))
        if ((lower < wider_lower - slack) | (upper > wider_upper + slack)).any():
            raise AssertionError(f"The intervals do not nest: one grew as alpha rose to {alpha}.")
        wider_lower = lower
        wider_upper = upper


def _check_agreement(
    fitted: ECIConstructor, alpha: float, lower: Floats, upper: Floats, truth: Floats
) -> None:
    """Check that the e-value is at most 1 / alpha just inside each end, and no less outside it."""
    threshold = -np.log(alpha)
    has_width = lower < upper
    # An unbounded interval takes its scale from the truth.
    scale = np.where(has_width & np.isfinite(upper - lower), upper - lower, np.abs(truth) + 1)
    for end, outward in ((lower, -1), (upper, 1)):
        # A parameter with no such end is evaluated at the truth, and its result is ignored.
        has_end = has_width & np.isfinite(end)
        inside = np.where(has_end, end - outward * _DISTANCE_INSIDE * scale, truth)
        is_too_large = fitted.log_evalue(inside) > threshold + _OUTWARD_TOLERANCE
        if (has_end & is_too_large).any() and not fitted.parameter_info_.has_gaps:
            raise _disagreement(alpha, "keeps values whose e-value is above")
        for distance in _DISTANCES_OUTSIDE:
            outside = np.where(has_end, end + outward * distance * scale, truth)
            is_too_small = fitted.log_evalue(outside) < threshold - _ROUNDING
            if (has_end & is_too_small).any():
                raise _disagreement(alpha, "leaves out values whose e-value is below")


def _disagreement(alpha: float, problem: str) -> AssertionError:
    return AssertionError(
        f"Interval and e-value disagree: at alpha={alpha} the interval {problem} "
        "1 / alpha. Either the interval tunes on alpha, which makes it an ordinary CI, "
        "or the e-value is not unimodal and must say so."
    )


def _check_mean(evalues: Floats) -> None:
    """Test that e-values of shape (n_runs, K) have mean at most 1, by betting against that.

    If they do, the wealth prod_runs (1 + stake (E - 1)) has mean at most 1 for each stake in
    [0, 1]. So has its average over stakes and streams, and Markov's inequality gives the test.
    """
    # The average of e-values is an e-value too, and often the more telling one.
    streams = np.column_stack([evalues, evalues.mean(axis=1)])
    # The best stake is unknown, so they halve from nearly all the wealth to about 0.2% of it.
    stakes = 0.9 * 0.5 ** np.arange(10)
    log_wealth = [np.log1p(stake * (streams - 1)).sum(axis=0) for stake in stakes]
    evidence = special.logsumexp(log_wealth, axis=0) - np.log(len(stakes) * streams.shape[1])
    if evidence.max() > -np.log(_FALSE_ALARM):
        raise AssertionError(
            "The e-value has mean above 1 at the true theta: "
            f"{streams.mean(axis=0)[evidence.argmax()]:.3g} over {len(streams)} runs."
        )


def _check_coverage(n_missed: Ints, n_runs: int) -> None:
    """Test the counts of misses, of shape (n_levels, K), by Bonferroni's binomial tests."""
    for alpha, counts in zip(_LEVELS, n_missed, strict=True):
        most = counts.max()
        pvalue = stats.binom.sf(most - 1, n_runs, alpha)
        if pvalue < _FALSE_ALARM / n_missed.size:
            raise AssertionError(
                f"The interval at alpha={alpha} missed the true theta in {most} of {n_runs} runs."
            )


def check_estimand(
    estimand: Estimand, X: TableLike, y: ColumnLike = None, *, random_state: int = 0
) -> None:
    """Raise ``AssertionError`` if an estimand's influence values are not those of its estimates.

    A row's influence is the derivative of the estimate as share is shifted to that row (Hampel,
    JASA 1974). This takes that derivative numerically, for up to 50 rows and under uneven shares,
    and so also catches a statistic that ignores ``share``. It assumes a smooth statistic: a sample
    quantile moves in steps, and fails.

    Parameters
    ----------
    estimand : Estimand
        An instance of a subclass that defines ``_estimate``.
    X, y : array-like
        Some typical data, as for ``fit``.
    random_state : int, default=0
        The seed.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe.estimands import Correlation
    >>> from ebyframe.testing import check_estimand
    >>> check_estimand(Correlation(), np.random.default_rng(0).lognormal(size=(40, 3)))
    """
    check_instance("estimand", estimand, Estimand, "a subclass that defines _estimate")
    rng = np.random.default_rng(random_state)
    table = in_memory(X)
    values = table.take(design_of(estimand).metrics(table.names)).to_array(allow_nan=False)
    response = None if y is None else read_response(table, y, False)
    n_rows = len(values)

    def evaluate(share: Floats) -> tuple[Floats, Floats]:
        """Return the K estimates, and their influence values of shape (n_rows, K)."""
        kept = KeptRows(table.names, values, response, None, share)
        estimates, influence = zip(*influences(estimand, kept), strict=True)
        return np.hstack(estimates), np.hstack(influence)

    # These shares are uneven, with a standard deviation of about half their mean.
    share = rng.dirichlet(np.full(n_rows, 4.0))
    rows = rng.permutation(n_rows)[:_PERTURBED_ROWS]
    with np.errstate(all="ignore"):
        estimate, claimed = evaluate(share)
        numerical = np.empty((len(rows), len(estimate)))
        for at, row in enumerate(rows):
            # The central difference of T((1 - t) share + t point_mass) at t = 0.
            point_mass = np.arange(n_rows) == row
            step = _RELATIVE_STEP * share[row]
            shift = step * (point_mass - share)
            above, _ = evaluate(share + shift)
            below, _ = evaluate(share - shift)
            numerical[at] = (above - below) / (2 * step)
    _compare_influences(claimed[rows], numerical, rows)


def _compare_influences(claimed: Floats, numerical: Floats, rows: Ints) -> None:
    """Raise unless these rows' influence values, both of shape (len(rows), K), agree."""
    scale = np.abs(np.vstack([numerical, claimed])).max(axis=0)
    unchecked = np.flatnonzero(~np.isfinite(scale) | (scale == 0))
    if unchecked.size:
        raise AssertionError(
            f"Estimate {listing(unchecked)} is constant or not finite on these data, so nothing "
            "was checked. Pass data on which it varies."
        )
    errors = np.abs(numerical - claimed) / scale
    if errors.max() > _INFLUENCE_TOLERANCE:
        at, parameter = np.unravel_index(errors.argmax(), errors.shape)
        cause = "" if numerical[:, parameter].any() else " It takes no notice of share."
        raise AssertionError(
            f"The influence of row {rows[at]} on estimate {parameter} is given as "
            f"{claimed[at, parameter]:.4g}, and the estimate moves by "
            f"{numerical[at, parameter]:.4g}.{cause}"
        )
