"""Monte Carlo estimates of the false coverage rate, and the worst selection for them."""

import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.utils.parallel import Parallel, delayed

from ebyframe._input.labels import one_each
from ebyframe._input.numbers import check_count
from ebyframe._report.report import Report, background_of
from ebyframe._typing import (
    ColumnLike,
    Floats,
    Mask,
    PerParameter,
    TableLike,
)
from ebyframe.exceptions import EbyframeWarning
from ebyframe.reporters import PostSelectionReporter
from ebyframe.reporters._compare import by_name
from ebyframe.reporters._procedure import Selection
from ebyframe.reporters._reporter import procedure_of
from ebyframe.selection._selector import Selector
from ebyframe.simulation._generators import Sample

# A calibrated e-value sits exactly on its threshold, but for rounding.
_TIE = 1e-9
# A worker is given so many runs at a time, and clones the inferences once for them all.
_RUNS_PER_TASK = 25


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

    def __init__(self, theta: PerParameter | None = None) -> None:
        self.theta = theta

    def _described(self, selection: Selection) -> Selection:
        return replace(selection, how_picked="to make the most intervals miss", is_hostile=True)

    def select(
        self, reporter: PostSelectionReporter, X: TableLike = None, y: ColumnLike = None
    ) -> Mask:
        """Return the mask of the worst selection."""
        procedure = procedure_of(reporter)
        if self.theta is None:
            raise ValueError("WorstSelection needs the truth. Pass theta, or use simulate_fcr.")
        constructor = procedure.constructor
        # An interval misses the truth when the p-value at the truth is at most its level. A p-value
        # of 1 is never a miss.
        log_pvalue = constructor.log_pvalue(self.theta)
        log_pvalue = np.where(log_pvalue < 0, log_pvalue - _TIE, np.inf)

        # For each size, count the misses in the leading set of that size.
        sizes = np.arange(1, constructor.n_parameters_ + 1)
        rule = procedure.by_size
        if rule:
            scores = rule.scores(log_pvalue)
            order = np.argsort(scores, kind="stable")
            n_within_cutoff = np.searchsorted(scores[order], rule.cutoffs(sizes), "right")
            n_missed = np.minimum(n_within_cutoff, sizes)
        else:
            order = np.argsort(log_pvalue, kind="stable")
            n_missed = np.zeros(len(sizes), dtype=int)
            for size in sizes:
                leading = np.sort(order[:size])
                n_missed[size - 1] = np.sum(
                    np.exp(log_pvalue[leading]) <= procedure.levels(leading)
                )

        # A reporter that has declared the size of its selection leaves no choice of size.
        worst_size = procedure.size or sizes[np.argmax(n_missed / sizes)]
        mask = np.zeros(len(sizes), dtype=bool)
        mask[order[:worst_size]] = True
        return mask


def simulate_fcr(
    inferences: BaseEstimator | Iterable[BaseEstimator] | Mapping[Any, BaseEstimator],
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
    named = by_name(inferences, "inferences")
    n_runs = check_count("n_runs", n_runs, minimum=2)
    seed = check_count("random_state", random_state, minimum=0)
    blocks = (
        range(start, min(start + _RUNS_PER_TASK, n_runs))
        for start in range(0, n_runs, _RUNS_PER_TASK)
    )
    tasks = (delayed(_run_block)(list(named.values()), generator, seed, block) for block in blocks)
    runs: list[Floats] = []
    for finished in Parallel(n_jobs=n_jobs, return_as="generator")(tasks):
        runs += finished
        if progress:
            end = "\n" if len(runs) == n_runs else ""
            print(f"\r{len(runs)} of {n_runs} runs", end=end, file=sys.stderr)
    index = pd.Index(list(named), name="inference", tupleize_cols=False)
    return pd.DataFrame(_averages(runs), index=index)


def _averages(runs: list[Floats]) -> dict[str, Floats]:
    """Return the columns of a study, from the measurements that ``_run_block`` made."""
    # Each of these has shape (n_runs, n_inferences).
    false_coverage, width, lower, n_selected, sign_errors, warned = np.transpose(runs, (2, 0, 1))
    n_nonempty = (n_selected > 0).sum(axis=0)
    n_nonempty = np.where(n_nonempty > 0, n_nonempty, np.nan)
    with np.errstate(invalid="ignore"):
        return {
            "fcr": false_coverage.mean(axis=0),
            "fcr_stderr": false_coverage.std(axis=0, ddof=1) / np.sqrt(len(runs)),
            "mean_width": width.sum(axis=0) / n_nonempty,
            "mean_lower": lower.sum(axis=0) / n_nonempty,
            "mean_selected": n_selected.mean(axis=0),
            "sign_errors": sign_errors.mean(axis=0),
            "warned": warned.mean(axis=0),
        }


def _run_block(
    inferences: list[BaseEstimator],
    generator: Callable[[np.random.Generator], Sample],
    seed: int,
    runs: range,
) -> list[Floats]:
    """Return an array for each run, with a row for each inference.

    A row holds the five numbers of ``_measure``, and then whether there was a warning.
    """
    copies = [clone(inference) for inference in inferences]
    # These are found first, since a selector that has been told one truth looks like the user's.
    keys = [(_seed_keys(copy), _truth_keys(copy)) for copy in copies]
    results = []
    for run in runs:
        rng = np.random.default_rng([seed, run])
        sample = Sample(*generator(rng))
        inference_seed = int(rng.integers(2**32))
        rows = []
        for inference, (seed_keys, truth_keys) in zip(copies, keys, strict=True):
            seeds = dict.fromkeys(seed_keys, inference_seed)
            truths = dict.fromkeys(truth_keys, sample.theta)
            inference.set_params(**seeds, **truths)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", EbyframeWarning)
                report = _report(inference.fit(sample.X, sample.y), sample)
            rows.append([*_measure(report, sample.theta), bool(caught)])
        results.append(np.array(rows))
    return results


def _seed_keys(inference: BaseEstimator) -> list[str]:
    """Return the key in ``set_params`` of every ``random_state``, however deeply it is nested."""
    return [key for key in inference.get_params() if key.rpartition("__")[2] == "random_state"]


def _truth_keys(inference: BaseEstimator) -> list[str]:
    """Return the key in ``set_params`` of every ``theta`` that a ``WorstSelection`` lacks."""
    return [
        f"{key}__theta"
        for key, part in inference.get_params().items()
        if isinstance(part, WorstSelection) and part.theta is None
    ]


def _report(fitted: Any, sample: Sample) -> Report:
    """Return an inference's own report, or a bare reporter's on what the design selected."""
    if not isinstance(fitted, PostSelectionReporter):
        report: Report = fitted.report()
        return report
    if sample.selected is None:
        raise ValueError(
            "This generator selects nothing itself. Put the reporter in a SelectiveInference."
        )
    return fitted.report(sample.selected)


def _measure(report: Report, theta: PerParameter) -> tuple[float, float, float, int, float]:
    """Return five measures of a report against the truth, all 0 if it is empty.

    They are the false coverage proportion, the mean width, the mean lower end, the number of
    intervals, and the share of those that exclude no effect on the wrong side.
    """
    if not len(report):
        return 0.0, 0.0, 0.0, 0, 0.0
    background = background_of(report)
    truth = one_each(theta, background.candidates, "The generator's theta")[report.selected]
    no_effect = background.no_effect[report.selected]
    wrongly_above = (report.lower > no_effect) & (truth <= no_effect)
    wrongly_below = (report.upper < no_effect) & (truth >= no_effect)
    sign_errors = float((wrongly_above | wrongly_below).mean())
    with np.errstate(invalid="ignore"):
        # An empty interval, whose ends are crossed, has width 0.
        mean_width = float(np.maximum(report.upper - report.lower, 0).mean())
        mean_lower = float(report.lower.mean())
    false_coverage = report.false_coverage_proportion(theta)
    return false_coverage, mean_width, mean_lower, len(report), sign_errors
