"""The column ``expected`` of a report: a forecast of each row on new data."""

from collections.abc import Callable

import numpy as np
from scipy import special

from ebyframe._base.ci import CIConstructor
from ebyframe._numerics.forecast import posterior_means
from ebyframe._report.report import Report
from ebyframe._typing import Floats, Ints

# With fewer candidates, the prior that a forecast rests on cannot be estimated.
_FEWEST_FOR_A_FORECAST = 10


def errors_of(constructor: CIConstructor) -> Floats:
    """Return half the width of each 68% interval: a standard error, even for a perfect score."""
    lower, upper = constructor.interval(2 * special.ndtr(-1))
    return np.where(constructor.parameter_info_.informed, (upper - lower) / 2, np.nan)


def expected_column(
    report: Report, estimate: Floats, stderr: Callable[[], Floats], scales: Ints | int = 0
) -> dict[str, Floats]:
    """Forecast the reported rows, each from the candidates that have its entry in ``scales``."""
    groups = [np.broadcast_to(scales == scale, len(estimate)) for scale in np.unique(scales)]
    groups = [members for members in groups if members.sum() >= _FEWEST_FOR_A_FORECAST]
    if not groups:
        return {}
    errors = stderr()
    expected = np.full(len(estimate), np.nan)
    for members in groups:
        expected[members] = posterior_means(estimate[members], errors[members])
    return {"expected": expected[report.selected]}
