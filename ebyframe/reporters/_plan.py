"""The widths to expect, before there are any data."""

from bisect import bisect_left
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ebyframe._arguments.scalars import check_count, check_fraction, check_positive
from ebyframe._summaries.moments import Moments
from ebyframe._typing import Floats
from ebyframe.calibration import BentkusCalibrator
from ebyframe.families import PlannedMixture, StudentMixture
from ebyframe.reporters._calibrated import CalibratedEBY
from ebyframe.reporters._eby import EBY
from ebyframe.reporters._flat import Bonferroni, Unadjusted
from ebyframe.reporters._winners import Winners

_MOST_ROWS = 2**50


class Choice(NamedTuple):
    # The reporter for so many rows.
    build: Callable[[int], Any]
    holds_for: str


class Plan(NamedTuple):
    """The result of :func:`plan_widths`: a table of ``widths``, and a good ``tune_alpha``."""

    widths: pd.DataFrame
    tune_alpha: float


def plan_widths(
    n_parameters: int,
    n_selected: int,
    n: int | None = None,
    *,
    delta: float = 0.1,
    sigma: float = 1.0,
    width: float | None = None,
    effect: float | None = None,
    power: float = 0.8,
) -> Plan:
    """Compute the widths that each choice would give for a mean, or the rows that it needs.

    It assumes that the sample standard deviation comes out at ``sigma``. Choosing a method
    from this table costs nothing, since it does not depend on the data. Give one of ``n``,
    ``width`` and ``effect``.

    Parameters
    ----------
    n_parameters, n_selected : int
        K, and the number that you expect to select.
    n : int, optional
        The number of rows.
    delta : float, default=0.1
        The bound on the false coverage rate.
    sigma : float, default=1.0
        The standard deviation of a row. For a difference between two equal arms, pass twice
        that, with ``n`` counting both.
    width : float, optional
        Find the fewest rows that give intervals no wider than this.
    effect : float, optional
        Find the fewest rows at which the interval for a reported effect of this size excludes 0
        with probability ``power``, at the last look and by the normal approximation.
    power : float, default=0.8
        Goes with ``effect``.

    Returns
    -------
    Plan
        ``widths`` has a row for each choice, with its ``width``, its ``half_width_in_stderr``
        and what it ``holds_for``, and ``n`` if that was sought. ``tune_alpha`` is the level that
        e-BY is expected to use, and the tuned choices take it.

    Examples
    --------
    >>> from ebyframe.reporters import plan_widths
    >>> plan = plan_widths(n_parameters=1000, n_selected=10, n=100_000)
    >>> plan.tune_alpha
    0.001
    >>> plan.widths["half_width_in_stderr"].round(2).to_dict()
    {'Unadjusted': 1.64, 'CalibratedEBY, n_selected': 3.29, 'CalibratedEBY': 3.82,
     'Bonferroni': 3.89, 'EBY, tuned': 4.21, 'EBY': 4.21, 'Winners': 2.52,
     'CalibratedEBY, Bentkus': 3.63, 'EBY, planned end': 3.71}
    >>> int(plan_widths(1000, 10, effect=0.1).widths.loc["CalibratedEBY", "n"])
    2180
    """
    size = check_count("n_selected", n_selected)
    total = check_count("n_parameters", n_parameters, minimum=size)
    tune_alpha = check_fraction("delta", delta) * size / total
    sigma, shortfall = check_positive("sigma", sigma), special.ndtri(check_fraction("power", power))
    if sum(goal is not None for goal in (n, width, effect)) != 1:
        raise ValueError(
            "Give one of n, width and effect: the rows that you have, or what you need."
        )

    def reaches(choice: Choice, rows: int) -> Floats:
        """From a winner's estimate to its two ends, in standard errors."""
        reporter = choice.build(rows).set_params(delta=delta, n_parameters=total)
        # Winners looks at the candidates that are left out, and the others need only K.
        means = np.zeros(total if isinstance(reporter, Winners) else size)
        report = reporter.fit(Moments(rows, means, float(rows))).report(
            np.arange(len(means)) < size
        )
        return np.array([-report.lower[0], report.upper[0]])

    def suffices(choice: Choice, rows: int) -> bool:
        below, above = reaches(choice, rows)
        if width is not None:
            return bool((below + above) * sigma <= check_positive("width", width) * np.sqrt(rows))
        return bool((below + shortfall) * sigma <= check_positive("effect", effect) * np.sqrt(rows))

    table = {}
    for name, choice in _choices(size, tune_alpha).items():
        rows = _fewest(partial(suffices, choice)) if n is None else check_count("n", n, minimum=2)
        span = reaches(choice, rows).sum()
        table[name] = span * sigma / np.sqrt(rows), span / 2, choice.holds_for, rows
    columns = ["width", "half_width_in_stderr", "holds_for", "n"]
    widths = pd.DataFrame.from_dict(table, orient="index", columns=columns)
    return Plan(widths if n is None else widths.drop(columns="n"), tune_alpha)


def _choices(size: int, tune_alpha: float) -> dict[str, Choice]:
    fixed, sized = "any selection, fixed n", "this size, fixed n"
    stopped = "any selection; any stopping time with horizon=n"
    bentkus = BentkusCalibrator(tune_alpha)
    return {
        "Unadjusted": Choice(lambda _: Unadjusted(), "no selection"),
        "CalibratedEBY, n_selected": Choice(lambda _: CalibratedEBY(n_selected=size), sized),
        "CalibratedEBY": Choice(lambda _: CalibratedEBY(), fixed),
        "Bonferroni": Choice(lambda _: Bonferroni(), "all at once, fixed n"),
        "EBY, tuned": Choice(lambda _: EBY(StudentMixture(tune_alpha=tune_alpha)), stopped),
        "EBY": Choice(lambda _: EBY(), stopped),
        "Winners": Choice(lambda _: Winners(n_selected=size), f"{sized}; this narrow for the top"),
        "CalibratedEBY, Bentkus": Choice(lambda _: CalibratedEBY(calibrator=bentkus), fixed),
        "EBY, planned end": Choice(
            lambda rows: EBY(PlannedMixture(horizon=rows, tune_alpha=tune_alpha)), stopped
        ),
    }


def _fewest(suffices: Callable[[int], bool]) -> int:
    enough = 2
    while not suffices(enough):
        if (enough := 4 * enough) > _MOST_ROWS:
            raise ValueError("No number of rows meets this goal. Check width, effect and sigma.")
    candidates = range(max(enough // 4, 2), enough + 1)
    return candidates[bisect_left(candidates, True, key=suffices)]
