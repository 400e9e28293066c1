"""Monte Carlo estimates of the false coverage rate, and the worst selection for them."""

import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.parallel import Parallel, delayed

from ebyframe._input.labels import one_each
from ebyframe._input.numbers import check_count
from ebyframe._report.report import Report, background_of
from ebyframe._typing import Floats, Mask
from ebyframe.exceptions import EbyframeWarning
from ebyframe.reporters import PostSelectionReporter
from ebyframe.reporters._compare import by_name
from ebyframe.reporters._procedure import Selection
from ebyframe.reporters._reporter import procedure_of
from ebyframe.selection._selector import Selector
from ebyframe.simulation._generators import Sample

# A calibrated e-value sits exactly on its threshold, but for rounding.
_TIE = 1e-9


class WorstSelection(Selector):
    """Select so as to make the share of missed parameters as large as it can be. For studies.

    It ranks the parameters by their evidence against the truth, and takes the leading set in
    which the largest share is missed: the misses, padded up to the size at which they occur.
    That is the worst case wherever levels depend on the selection only through its size, and a
    hard case otherwise. e-BY holds against it (Xu, Wang and Ramdas, arXiv:2203.12572).

    Parameters
    ----------
    theta : float or array-like, optional
        The true parameters. :func:`simulate_fcr` fills them in.

    Examples
    --------
    >>> from ebyframe import Estimates, Unadjusted
    >>> from ebyframe.simulation import WorstSelection
    >>> reporter = Unadjusted().fit(Estimates([0.1, 2.0, -0.3], 1.0))
    >>> reporter.report(WorstSelection(theta=0)).false_coverage_proportion(0)
    1.0
    """

    def __init__(self, theta: Any = None) -> None:
        self.theta = theta

    def _described(self, selection: Selection) -> Selection:
        return replace(selection, how_picked="to make the most intervals miss", is_hostile=True)

    def select(self, reporter: PostSelectionReporter, X: Any = None, y: Any = None) -> Mask:
        """Return the mask of the worst selection."""
        procedure = procedure_of(reporter)
        if self.theta is None:
            raise ValueError("WorstSelection needs the truth. Pass theta, or use simulate_fcr.")
        constructor = procedure.constructor
        sizes = np.arange(1, constructor.n_parameters_ + 1)
        log_p = constructor.log_pvalue(self.theta)
        log_p = np.where(log_p < 0, log_p - _TIE, np.inf)
        if rule := procedure.by_size:
            scores = rule.scores(log_p)
            order = np.argsort(scores, kind="stable")
            missed = np.minimum(np.searchsorted(scores[order], rule.cutoffs(sizes), "right"), sizes)
        else:
            order, missed = np.argsort(log_p, kind="stable"), np.zeros(len(sizes))
            for size in sizes:
                chosen = np.sort(order[:size])
                missed[size - 1] = np.sum(np.exp(log_p[chosen]) <= procedure.levels(chosen))
        mask = np.zeros(len(sizes), dtype=bool)
        mask[order[: procedure.size or np.argmax(missed / sizes) + 1]] = True
        return mask


_RUNS_A_TASK = 25


def simulate_fcr(
    inferences: Any,
    generator: Callable[[np.random.Generator], Sample],
    *,
    n_runs: int = 1000,
    random_state: int = 0,
    n_jobs: int | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Estimate the false coverage rate of some inferences, all on the same simulated data.

    Runs are independent, and each has its own seed, so the result is the same for any
    ``n_jobs``. Every ``random_state`` inside an inference is drawn anew for each run, and every
    :class:`WorstSelection` without a ``theta`` is told the truth.

    Parameters
    ----------
    inferences : dict, list or estimator
        Anything with ``fit(X, y)`` and ``report()``, by name if in a dict. A bare reporter
        reports the sample's ``selected``.
    generator : callable
        Takes a ``numpy.random.Generator`` and returns a :class:`Sample`.
    n_runs : int, default=1000
        How many data sets to draw.
    random_state : int, default=0
        The seed.
    n_jobs : int, optional
        How many joblib workers to use.
    progress : bool, default=False
        Whether to count the runs on standard error.

    Returns
    -------
    pandas.DataFrame
        A row for each inference: ``fcr`` and ``fcr_stderr``; ``mean_width`` and ``mean_lower``,
        over the runs that select anything; ``mean_selected``; ``sign_errors``, the expected share
        of the intervals that exclude no effect on the wrong side; and the share that ``warned``.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe import CalibratedEBY, SelectiveInference, Unadjusted
    >>> from ebyframe.selection import TopK
    >>> from ebyframe.simulation import Gaussian, simulate_fcr
    >>> inferences = [SelectiveInference(TopK(1), r) for r in (CalibratedEBY(), Unadjusted())]
    >>> study = simulate_fcr(inferences, Gaussian(np.zeros(50), n=20), n_runs=100)
    >>> (study["fcr"] <= 0.1).tolist()
    [True, False]
    """
    named, n_runs = by_name(inferences, "inferences"), check_count("n_runs", n_runs, minimum=2)
    seed = check_count("random_state", random_state, minimum=0)
    tasks = (
        delayed(_run_some)(
            list(named.values()), generator, seed, range(start, min(start + _RUNS_A_TASK, n_runs))
        )
        for start in range(0, n_runs, _RUNS_A_TASK)
    )
    runs: list[Floats] = []
    for done in Parallel(n_jobs=n_jobs, return_as="generator")(tasks):
        runs += done
        if progress:
            print(
                f"\r{len(runs)} of {n_runs} runs", end="\n" * (len(runs) == n_runs), file=sys.stderr
            )
    fcp, width, lower, size, signs, warned = np.transpose(runs, (2, 0, 1))
    reported = np.where((size > 0).any(axis=0), (size > 0).sum(axis=0), np.nan)
    with np.errstate(invalid="ignore"):
        columns = {
            "fcr": fcp.mean(axis=0),
            "fcr_stderr": fcp.std(axis=0, ddof=1) / np.sqrt(n_runs),
            "mean_width": width.sum(axis=0) / reported,
            "mean_lower": lower.sum(axis=0) / reported,
            "mean_selected": size.mean(axis=0),
            "sign_errors": signs.mean(axis=0),
            "warned": warned.mean(axis=0),
        }
    return pd.DataFrame(columns, index=pd.Index(list(named), name="inference", tupleize_cols=False))


def _run_some(inferences: list[Any], generator: Any, seed: int, runs: range) -> list[Floats]:
    copies = [clone(inference) for inference in inferences]
    seeded = [
        [key for key in copy.get_params() if key.rpartition("__")[2] == "random_state"]
        for copy in copies
    ]
    untold = [
        [
            f"{key}__theta"
            for key, part in copy.get_params().items()
            if isinstance(part, WorstSelection) and part.theta is None
        ]
        for copy in copies
    ]
    results = []
    for run in runs:
        rng = np.random.default_rng([seed, run])
        sample = Sample(*generator(rng))
        draw, rows = int(rng.integers(2**32)), []
        for inference, seeds, truths in zip(copies, seeded, untold, strict=True):
            inference.set_params(
                **dict.fromkeys(seeds, draw), **dict.fromkeys(truths, sample.theta)
            )
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", EbyframeWarning)
                report = _report(inference.fit(sample.X, sample.y), sample)
            rows.append([*_measure(report, sample.theta), bool(caught)])
        results.append(np.array(rows))
    return results


def _report(fitted: Any, sample: Sample) -> Any:
    if not isinstance(fitted, PostSelectionReporter):
        return fitted.report()
    if sample.selected is None:
        raise ValueError(
            "This generator selects nothing itself. Put the reporter in a SelectiveInference."
        )
    return fitted.report(sample.selected)


def _measure(report: Report, theta: Any) -> list[Any]:
    if not len(report):
        return [0.0] * 5
    truth = one_each(theta, background_of(report).candidates, "The generator's theta")[
        report.selected
    ]
    null = background_of(report).no_effect[report.selected]
    wrong_sign = (report.lower > null) & (truth <= null) | (report.upper < null) & (truth >= null)
    with np.errstate(invalid="ignore"):
        width, lower = np.maximum(report.upper - report.lower, 0).mean(), report.lower.mean()
    return [report.false_coverage_proportion(theta), width, lower, len(report), wrong_sign.mean()]
