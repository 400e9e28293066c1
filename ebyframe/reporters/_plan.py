"""The widths to expect, before there are any data."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ebyframe._input.arguments import check_count, check_fraction, check_positive
from ebyframe._input.moments import Moments
from ebyframe.families import StudentMixture
from ebyframe.reporters._calibrated import CalibratedEBY
from ebyframe.reporters._eby import EBY
from ebyframe.reporters._flat import Bonferroni, Unadjusted


class Plan(NamedTuple):
    """The result of :func:`plan_widths`: a table of ``widths``, and a good ``tune_alpha``."""

    widths: pd.DataFrame
    tune_alpha: float


def plan_widths(
    n_parameters: int, n_selected: int, n: int, *, delta: float = 0.1, sigma: float = 1.0
) -> Plan:
    """Compute the widths that each choice would give for a mean, without any data.

    It assumes that the sample standard deviation comes out at ``sigma``. Choosing a method
    from this table costs nothing, since it does not depend on the data.

    Parameters
    ----------
    n_parameters, n_selected, n : int
        K, the number that you expect to select, and the number of rows.
    delta : float, default=0.1
        The bound on the false coverage rate.
    sigma : float, default=1.0
        The standard deviation of a row. For a difference between two equal arms, pass twice
        that, with ``n`` counting both.

    Returns
    -------
    Plan
        ``widths`` has a row for each choice, with its ``width``, its ``half_width_in_stderr``
        and what it ``holds_for``. ``tune_alpha`` is the level that e-BY is expected to use.

    Examples
    --------
    >>> from ebyframe.reporters import plan_widths
    >>> plan = plan_widths(n_parameters=1000, n_selected=10, n=100_000)
    >>> plan.tune_alpha
    0.001
    >>> plan.widths["half_width_in_stderr"].round(2).to_dict()
    {'Unadjusted': 1.64, 'CalibratedEBY, n_selected': 3.29, 'CalibratedEBY': 3.82,
     'Bonferroni': 3.89, 'EBY, tuned': 4.21, 'EBY': 4.21}
    """
    size = check_count("n_selected", n_selected)
    total, n = (
        check_count("n_parameters", n_parameters, minimum=size),
        check_count("n", n, minimum=2),
    )
    tune_alpha = check_fraction("delta", delta) * size / total
    stderr = check_positive("sigma", sigma) / np.sqrt(n)
    fixed, stopped = "any selection, fixed n", "any selection; any stopping time with horizon=n"
    choices = {
        "Unadjusted": (Unadjusted(), "no selection"),
        "CalibratedEBY, n_selected": (CalibratedEBY(n_selected=size), "this size, fixed n"),
        "CalibratedEBY": (CalibratedEBY(), fixed),
        "Bonferroni": (Bonferroni(), "all at once, fixed n"),
        "EBY, tuned": (EBY(StudentMixture(tune_alpha=tune_alpha)), stopped),
        "EBY": (EBY(), stopped),
    }
    moments, rows = Moments(n, np.zeros(size), sigma**2), {}
    for name, (reporter, scope) in choices.items():
        reporter.set_params(delta=delta, n_parameters=total).fit(moments)
        half_width = reporter.report(np.ones(size, dtype=bool)).upper[0]
        rows[name] = 2 * half_width, half_width / stderr, scope
    columns = ["width", "half_width_in_stderr", "holds_for"]
    return Plan(pd.DataFrame.from_dict(rows, orient="index", columns=columns), tune_alpha)
