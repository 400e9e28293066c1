"""False discovery rate control on plain arrays of e-values and p-values."""

from typing import Any

import numpy as np
import pandas as pd

from ebyframe._input.labels import one_each, to_mask
from ebyframe._input.messages import listing
from ebyframe._input.numbers import check_choice, check_count, check_fraction, to_floats
from ebyframe._input.per_parameter import read_weights
from ebyframe._numerics.rounding import EPSILON
from ebyframe._numerics.search import step_up
from ebyframe._typing import Floats, Ints, Mask
from ebyframe.calibration import Calibrator, MixtureCalibrator
from ebyframe.calibration._calibrators import calibrated_log_evalues, harmonic, read_pvalues
from ebyframe.calibration._eci import bind_calibrator

__all__ = ["bh", "directional_ebh", "ebh", "is_self_consistent", "p_to_e"]


def _names(values: Any, argument: str) -> pd.Index:
    if np.ndim(values) != 1:
        raise ValueError(f"{argument} must be one-dimensional; got shape {np.shape(values)}.")
    return values.index if isinstance(values, pd.Series) else pd.RangeIndex(len(values))


def _log_evalues(values: Any, names: pd.Index, argument: str, log: bool) -> Floats:
    values = one_each(values, names, argument, allow_nan=True)
    bad = np.isnan(values) | ((values < 0) & (not log))
    if bad.any():
        raise ValueError(
            f"{argument} is NaN or negative at {listing(names[bad])}. Use an e-value of 0 where "
            "there is no evidence, and log=True for logarithms."
        )
    with np.errstate(divide="ignore"):
        return np.asarray(values if log else np.log(values))


def _total(n_parameters: int | None, size: int) -> int:
    return size if n_parameters is None else check_count("n_parameters", n_parameters, minimum=size)


def _threshold(size: Any, delta: float, total: int) -> Floats:
    """log(K / (delta size)), lowered by its rounding so that an exact tie is a discovery."""
    exact = np.log(total / (check_fraction("delta", delta) * size))
    return np.asarray(exact - 4 * EPSILON * (1 + exact))


def _discoveries(log_evalues: Floats, delta: float, total: int) -> Mask:
    if not len(log_evalues):
        return np.zeros(0, dtype=bool)
    return step_up(-log_evalues, lambda size: -_threshold(size, delta, total))


def ebh(
    evalues: Any,
    delta: float = 0.1,
    *,
    weights: Any = None,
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
    names = _names(evalues, "evalues")
    values, total = _log_evalues(evalues, names, "evalues", log), _total(n_parameters, len(names))
    check_choice("weight_type", weight_type, ("fixed", "evalue"))
    if weights is not None:
        factors = read_weights(weights, weight_type, names, total)
        with np.errstate(divide="ignore", invalid="ignore"):
            values = np.where(factors > 0, values + np.log(factors), -np.inf)
    return _discoveries(values, delta, total)


def directional_ebh(
    positive: Any,
    negative: Any,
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
    names = _names(positive, "positive")
    up, down = (
        _log_evalues(positive, names, "positive", log),
        _log_evalues(negative, names, "negative", log),
    )
    found = _discoveries(np.maximum(up, down) - np.log(2), delta, _total(n_parameters, len(names)))
    return np.where(found, np.where(up > down, 1, -1), 0)


def is_self_consistent(
    evalues: Any,
    selected: Any,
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
    names = _names(evalues, "evalues")
    chosen = _log_evalues(evalues, names, "evalues", log)[to_mask(selected, names)]
    total = max(_total(n_parameters, len(names)), 1)
    return bool((chosen >= _threshold(max(len(chosen), 1), delta, total)).all())


def bh(
    pvalues: Any,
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
    names, delta = _names(pvalues, "pvalues"), check_fraction("delta", delta)
    mode = check_choice("dependence", dependence, ("independent", "arbitrary"))
    values, total = read_pvalues(pvalues, "pvalues"), _total(n_parameters, len(names))
    if not len(values):
        return np.zeros(0, dtype=bool)
    step = delta / (total * (1 if mode == "independent" else harmonic(1, total)))
    # A p-value that sits on its cutoff, but for rounding, is a discovery.
    return step_up(values, lambda size: size * step * (1 + 16 * EPSILON))


def p_to_e(pvalues: Any, calibrator: Calibrator | None = None, *, log: bool = False) -> Floats:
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
    given = MixtureCalibrator() if calibrator is None else calibrator
    bound = bind_calibrator(given, 0.1, max(values.size, 1))
    with np.errstate(divide="ignore", over="ignore"):
        read_pvalues(np.exp(values) if log else values, "exp(pvalues)" if log else "pvalues")
        log_evalues = calibrated_log_evalues(bound, values if log else np.log(values))
        return log_evalues if log else np.exp(log_evalues)
