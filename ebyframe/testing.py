"""Checks for people who write their own family of e-values, or their own estimand."""

from collections.abc import Callable
from typing import Any, NamedTuple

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
from ebyframe._typing import Floats
from ebyframe.estimands._estimand import Estimand, design_of, influences

__all__ = ["FamilyCheck", "check_estimand", "check_evalue_family"]

_LEVELS = (1e-4, 0.003, 0.05, 0.2, 0.5)
# A valid family fails each of the two statistical checks with at most this probability.
_FALSE_ALARM = 1e-4
_INSPECTED_RUNS = 25
_NUDGED_ROWS, _INFLUENCE_TOLERANCE = 50, 1e-3


class FamilyCheck(NamedTuple):
    """What :func:`check_evalue_family` measured: ``mean_evalue``, and ``coverage`` by level."""

    mean_evalue: float
    coverage: dict[float, float]


def check_evalue_family(
    family: ECIConstructor,
    sampler: Callable[[np.random.Generator], Any],
    theta: Any,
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
    rng, template = np.random.default_rng(random_state), clone(family)
    log_evalues, misses = [], []
    for run in range(check_count("n_runs", n_runs)):
        data = sampler(rng)
        fitted = template.fit(*data[:2]) if isinstance(data, tuple) else template.fit(data)
        truth = one_each(theta, fitted.parameter_names_, "theta")
        log_evalues.append(fitted.log_evalue(truth))
        if run < _INSPECTED_RUNS:
            _check_one_fit(fitted, truth)
        every = np.tile(np.arange(len(truth)), len(_LEVELS))
        lower, upper = fitted.interval(np.repeat(_LEVELS, len(truth)), every)
        misses.append(((truth[every] < lower) | (truth[every] > upper)).reshape(len(_LEVELS), -1))
    evalues, missed = np.exp(np.minimum(log_evalues, 500)), np.sum(misses, axis=0)
    _check_mean(evalues)
    _check_coverage(missed, len(misses))
    coverage = 1 - missed.mean(axis=1) / len(misses)
    return FamilyCheck(float(evalues.mean()), dict(zip(_LEVELS, coverage.tolist(), strict=True)))


def _check_one_fit(fitted: ECIConstructor, truth: Floats) -> None:
    before, wider = fitted.log_evalue(truth), None
    for alpha in _LEVELS:
        lower, upper = fitted.interval(alpha)
        if not np.array_equal(fitted.log_evalue(truth), before):
            raise AssertionError(
                f"Asking for alpha={alpha} changed the e-value, so the family tunes on alpha. "
                "Fix its bets in _fit."
            )
        _check_agreement(fitted, alpha, lower, upper, truth)
        if wider is not None:
            slack = 1e-9 * np.abs(np.nan_to_num(upper - lower, posinf=0, neginf=0))
            if ((lower < wider[0] - slack) | (upper > wider[1] + slack)).any():
                raise AssertionError(
                    f"The intervals do not nest: one grew as alpha rose to {alpha}."
                )
        wider = lower, upper


def _check_agreement(
    fitted: ECIConstructor, alpha: float, lower: Floats, upper: Floats, truth: Floats
) -> None:
    is_real, threshold = lower < upper, -np.log(alpha)
    width = np.where(is_real & np.isfinite(upper - lower), upper - lower, np.abs(truth) + 1)
    for end, outward in ((lower, -1), (upper, 1)):
        has_end = is_real & np.isfinite(end)
        for distance in (-1e-4, 1e-4, 0.1, 1, 10):
            value = fitted.log_evalue(np.where(has_end, end + outward * distance * width, truth))
            if distance > 0 and (has_end & (value < threshold - 1e-9)).any():
                problem = "leaves out values whose e-value is below"
            elif (
                distance < 0
                and not fitted.parameter_info_.has_gaps
                and (has_end & (value > threshold + 1e-6)).any()
            ):
                problem = "keeps values whose e-value is above"
            else:
                continue
            raise AssertionError(
                f"Interval and e-value disagree: at alpha={alpha} the interval {problem} "
                "1 / alpha. Either the interval tunes on alpha, which makes it an ordinary CI, "
                "or the e-value is not unimodal and must say so."
            )


def _check_mean(evalues: Floats) -> None:
    # The average of e-values is an e-value too, and often the more telling one.
    streams = np.column_stack([evalues, evalues.mean(axis=1)])
    stakes = 0.9 * 0.5 ** np.arange(10)
    wealth = [np.log1p(stake * (streams - 1)).sum(axis=0) for stake in stakes]
    evidence = special.logsumexp(wealth, axis=0) - np.log(len(stakes) * streams.shape[1])
    if evidence.max() > -np.log(_FALSE_ALARM):
        raise AssertionError(
            "The e-value has mean above 1 at the true theta: "
            f"{streams.mean(axis=0)[evidence.argmax()]:.3g} over {len(streams)} runs."
        )


def _check_coverage(missed: Floats, n_runs: int) -> None:
    for alpha, counts in zip(_LEVELS, missed, strict=True):
        if stats.binom.sf(counts.max() - 1, n_runs, alpha) < _FALSE_ALARM / missed.size:
            raise AssertionError(
                f"The interval at alpha={alpha} missed the true theta in {counts.max()} of "
                f"{n_runs} runs."
            )


def check_estimand(estimand: Estimand, X: Any, y: Any = None, *, random_state: int = 0) -> None:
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
    rng, table = np.random.default_rng(random_state), in_memory(X)
    values = table.take(design_of(estimand).metrics(table.names)).to_array(allow_nan=False)
    y = None if y is None else read_response(table, y, False)

    def hook(weights: Floats) -> tuple[Floats, Floats]:
        rows = KeptRows(table.names, values, y, None, weights)
        estimates, influence = zip(*influences(estimand, rows), strict=True)
        return np.hstack(estimates), np.hstack(influence)

    share = rng.dirichlet(np.full(len(values), 4.0))
    with np.errstate(all="ignore"):
        estimate, claimed = hook(share)
        picked = rng.permutation(len(values))[:_NUDGED_ROWS]
        found = np.empty((len(picked), len(estimate)))
        for at, row in enumerate(picked):
            step = 1e-3 * share[row] * ((np.arange(len(values)) == row) - share)
            found[at] = (hook(share + step)[0] - hook(share - step)[0]) / (2e-3 * share[row])
    size = np.abs(np.vstack([found, claimed[picked]])).max(axis=0)
    if (blank := np.flatnonzero(~(size > 0) | np.isinf(size))).size:
        raise AssertionError(
            f"Estimate {listing(blank)} is constant or not finite on these data, so nothing was "
            "checked. Pass data on which it varies."
        )
    errors = np.abs(found - claimed[picked]) / size
    if errors.max() > _INFLUENCE_TOLERANCE:
        at, which = np.unravel_index(errors.argmax(), errors.shape)
        cause = " It takes no notice of share." * (not found[:, which].any())
        raise AssertionError(
            f"The influence of row {picked[at]} on estimate {which} is given as "
            f"{claimed[picked[at], which]:.4g}, and the estimate moves by "
            f"{found[at, which]:.4g}.{cause}"
        )
