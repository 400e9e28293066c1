"""False discovery rate control on plain arrays of e-values and p-values."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ebyframe._input.labels import one_each, read_weights, to_mask
from ebyframe._input.messages import listing
from ebyframe._input.numbers import check_choice, check_count, check_fraction, to_floats
from ebyframe._numerics.rounding import EPSILON
from ebyframe._numerics.search import step_up
from ebyframe._typing import Floats, Ints, Labels, Mask, PerParameter
from ebyframe.calibration import Calibrator, MixtureCalibrator
from ebyframe.calibration._calibrators import (
    DEFAULT_DELTA,
    calibrated_log_evalues,
    harmonic,
    read_pvalues,
)
from ebyframe.calibration._eci import bind_calibrator

__all__ = ["bh", "directional_ebh", "ebh", "is_self_consistent", "p_to_e"]


def _hypothesis_names(values: ArrayLike, argument: str) -> pd.Index:
    """Return the index of a series, or else the positions."""
    shape = np.shape(values)
    if len(shape) != 1:
        raise ValueError(f"{argument} must be one-dimensional; got shape {shape}.")
    return values.index if isinstance(values, pd.Series) else pd.RangeIndex(shape[0])


def _read_log_evalues(given: ArrayLike, names: pd.Index, argument: str, log: bool) -> Floats:
    """Return a checked log e-value for each name. With ``log`` they are given as logarithms."""
    values = one_each(given, names, argument, allow_nan=True)
    is_invalid = np.isnan(values)
    if not log:
        is_invalid |= values < 0
    if is_invalid.any():
        raise ValueError(
            f"{argument} is NaN or negative at {listing(names[is_invalid])}. Use an e-value of 0 "
            "where there is no evidence, and log=True for logarithms."
        )
    with np.errstate(divide="ignore"):
        return np.asarray(values if log else np.log(values))


def _count_hypotheses(n_parameters: int | None, n_given: int) -> int:
    """Return K, which the user may declare to be more than the number of values given."""
    if n_parameters is None:
        return n_given
    return check_count("n_parameters", n_parameters, minimum=n_given)


def _log_threshold(size: int | Ints, delta: float, total: int) -> Floats:
    """Return log(K / (delta size)), lowered by its rounding so that a tie is a discovery."""
    exact = np.log(total / (check_fraction("delta", delta) * size))
    return np.asarray(exact - 4 * EPSILON * (1 + exact))


def _ebh_discoveries(log_evalues: Floats, delta: float, total: int) -> Mask:
    """Mark the largest set S whose e-values all reach ``K / (delta |S|)``.

    Each member has ``1 / |S| <= delta E / K``. So the share of false discoveries is at most
    ``delta / K`` times the sum of the null e-values, and that sum has mean at most K.
    """
    if not len(log_evalues):
        return np.zeros(0, dtype=bool)
    # The step-up search looks for small scores, so both sides are negated.
    return step_up(-log_evalues, lambda size: -_log_threshold(size, delta, total))


def ebh(
    evalues: ArrayLike,
    delta: float = 0.1,
    *,
    weights: PerParameter | None = None,
    weight_type: str = "fixed",
    log: bool = False,
    n_parameters: int | None = None,
) -> Mask:
    """Find the largest set S whose e-values are all at least ``K / (delta |S|)``.

    The false discovery rate is at most ``delta`` for valid e-values with any dependence (Wang
    and Ramdas, JRSS B 2022).

    Parameters
    ----------
    evalues : array-like
        One for each hypothesis; they may be infinite.
    delta : float, default=0.1
        The bound on the false discovery rate.
    weights : array-like, optional
        Factors on the e-values: fixed beforehand with a sum of at most K, or, with
        ``weight_type="evalue"``, e-values for the same hypotheses from independent data.
    weight_type : {"fixed", "evalue"}, default="fixed"
        Which of the two the weights are.
    log : bool, default=False
        Whether ``evalues`` holds logarithms. The weights never do.
    n_parameters : int, optional
        The true K, where the array holds only part of the hypotheses.

    Returns
    -------
    ndarray of bool
        The discoveries.

    Examples
    --------
    >>> from ebyframe.multitest import ebh
    >>> ebh([25.0, 20.0, 9.0, 0.1], delta=0.1)
    array([ True,  True, False, False])
    """
    names = _hypothesis_names(evalues, "evalues")
    log_evalues = _read_log_evalues(evalues, names, "evalues", log)
    total = _count_hypotheses(n_parameters, len(names))
    check_choice("weight_type", weight_type, ("fixed", "evalue"))
    if weights is not None:
        factors = read_weights(weights, weight_type, names, total)
        # A weight of 0 cancels even an infinite e-value.
        with np.errstate(divide="ignore", invalid="ignore"):
            log_evalues = np.where(factors > 0, log_evalues + np.log(factors), -np.inf)
    return _ebh_discoveries(log_evalues, delta, total)


def directional_ebh(
    positive: ArrayLike,
    negative: ArrayLike,
    delta: float = 0.1,
    *,
    log: bool = False,
    n_parameters: int | None = None,
) -> Ints:
    """Run e-BH on half the larger of two one-sided e-values, and give each discovery its sign.

    The expected share of discoveries whose sign is wrong, or whose parameter is 0, is at most
    ``delta`` under any dependence (Xu, Wang and Ramdas, arXiv:2203.12572).

    Parameters
    ----------
    positive, negative : array-like
        Evidence that each parameter is positive (an e-value for ``theta <= 0``), and that it is
        negative (for ``theta >= 0``).
    delta, log, n_parameters
        As for :func:`ebh`.

    Returns
    -------
    ndarray of int
        1 or -1 for a discovery, and 0 elsewhere.

    Examples
    --------
    >>> from ebyframe.multitest import directional_ebh
    >>> directional_ebh([50.0, 0.01, 1.0], [0.02, 100.0, 1.0], delta=0.1)
    array([ 1, -1,  0])
    """
    names = _hypothesis_names(positive, "positive")
    log_positive = _read_log_evalues(positive, names, "positive", log)
    log_negative = _read_log_evalues(negative, names, "negative", log)
    total = _count_hypotheses(n_parameters, len(names))
    # Half the larger e-value is at most the average of the two.
    log_evalues = np.maximum(log_positive, log_negative) - np.log(2)
    is_discovery = _ebh_discoveries(log_evalues, delta, total)
    signs = np.where(log_positive > log_negative, 1, -1)
    return np.where(is_discovery, signs, 0)


def is_self_consistent(
    evalues: ArrayLike,
    selected: ArrayLike | Labels,
    delta: float = 0.1,
    *,
    log: bool = False,
    n_parameters: int | None = None,
) -> bool:
    """Say whether every selected e-value is at least ``K / (delta |S|)``.

    A rule that always returns such a set keeps the false discovery rate at or below ``delta``
    under any dependence (Wang and Ramdas, JRSS B 2022). ``selected`` is a mask, positions or
    labels; the other arguments are those of :func:`ebh`.

    Examples
    --------
    >>> from ebyframe.multitest import is_self_consistent
    >>> evalues = [25.0, 20.0, 9.0, 0.1]
    >>> is_self_consistent(evalues, [0, 1]), is_self_consistent(evalues, [0])
    (True, False)
    """
    names = _hypothesis_names(evalues, "evalues")
    log_evalues = _read_log_evalues(evalues, names, "evalues", log)
    log_selected = log_evalues[to_mask(selected, names)]
    # An empty selection passes. Counting it as 1 only keeps the threshold finite.
    total = max(_count_hypotheses(n_parameters, len(names)), 1)
    size = max(len(log_selected), 1)
    return bool((log_selected >= _log_threshold(size, delta, total)).all())


def bh(
    pvalues: ArrayLike,
    delta: float = 0.1,
    *,
    dependence: str = "independent",
    n_parameters: int | None = None,
) -> Mask:
    """Find the discoveries of the Benjamini-Hochberg procedure.

    The false discovery rate is at most ``delta`` for independent or positively dependent
    p-values, and with ``dependence="arbitrary"`` for any (Benjamini and Yekutieli, Annals of
    Statistics 2001). The other arguments are those of :func:`ebh`.

    Examples
    --------
    >>> from ebyframe.multitest import bh
    >>> bh([0.01, 0.04, 0.3, 0.9], delta=0.1)
    array([ True,  True, False, False])
    """
    names = _hypothesis_names(pvalues, "pvalues")
    delta = check_fraction("delta", delta)
    dependence = check_choice("dependence", dependence, ("independent", "arbitrary"))
    values = read_pvalues(pvalues, "pvalues")
    total = _count_hypotheses(n_parameters, len(names))
    if not len(values):
        return np.zeros(0, dtype=bool)
    # The k-th smallest p-value has the cutoff k delta / K, over 1 + ... + 1 / K if dependent.
    correction = 1 if dependence == "independent" else harmonic(1, total)
    step = delta / (total * correction)
    # A p-value that sits on its cutoff, but for rounding, is a discovery.
    return step_up(values, lambda size: size * step * (1 + 16 * EPSILON))


def p_to_e(
    pvalues: ArrayLike, calibrator: Calibrator | None = None, *, log: bool = False
) -> Floats:
    """Turn valid p-values into e-values (Vovk and Wang, Annals of Statistics 2021).

    Parameters
    ----------
    pvalues : array-like
        The p-values.
    calibrator : Calibrator, optional
        Chosen before the data are seen; ``MixtureCalibrator()`` by default.
    log : bool, default=False
        Whether both the p-values given and the e-values returned are logarithms.

    Examples
    --------
    >>> from ebyframe.calibration import PowerCalibrator
    >>> from ebyframe.multitest import p_to_e
    >>> p_to_e([0.01, 0.25], PowerCalibrator(0.5)).round(6)
    array([5., 1.])
    """
    values = to_floats(pvalues, "pvalues")
    if calibrator is None:
        calibrator = MixtureCalibrator()
    calibrator = bind_calibrator(calibrator, DEFAULT_DELTA, max(values.size, 1))
    with np.errstate(divide="ignore", over="ignore"):
        if log:
            read_pvalues(np.exp(values), "exp(pvalues)")
            return calibrated_log_evalues(calibrator, values)
        read_pvalues(values, "pvalues")
        return np.exp(calibrated_log_evalues(calibrator, np.log(values)))
