"""Standard errors and degrees of freedom, recovered from intervals and p-values."""

import numpy as np
import pandas as pd
from scipy import special

from ebyframe._arguments.messages import refuse
from ebyframe._arguments.scalars import check_fraction
from ebyframe._numerics.search import bisect
from ebyframe._numerics.tails import student_critical, student_log_tail
from ebyframe._typing import Floats, Ints, Mask

_FEWEST_DF, _MOST_DF = 0.5, 1e6
_MOST_TELLING = 200


def interval_errors(
    lower: Floats, upper: Floats, names: pd.Index, *, level: float, log: bool
) -> tuple[Floats, Floats]:
    """The middle of each normal interval, and its standard error."""
    critical = -special.ndtri((1 - check_fraction("level", level)) / 2)
    refuse(lower > upper, names, "lower is above upper", "Check their order.")
    with np.errstate(divide="ignore", invalid="ignore"):
        if log:
            refuse(
                lower < 0,
                names,
                "lower is negative",
                "If the ends are logarithms already, leave log out.",
            )
            lower, upper = np.log(lower), np.log(upper)
        width = np.where(np.isfinite(upper - lower), upper - lower, np.nan)
        return lower + width / 2, width / (2 * critical)


def _checked(pvalue: Floats, names: pd.Index) -> Floats:
    way_out = "Pass the p-values themselves, and not their logarithms."
    refuse((pvalue < 0) | (pvalue > 1), names, "The p-value is not between 0 and 1", way_out)
    return pvalue


def pvalue_errors(estimate: Floats, pvalue: Floats, df: Floats, names: pd.Index) -> Floats:
    refuse(df <= 0, names, "df is not positive", "Leave df out for normal estimates.")
    # A printed 0 lies below whatever else was printed.
    pvalue = np.where(_checked(pvalue, names) == 0, np.min(pvalue[pvalue > 0], initial=1), pvalue)
    known, stderr = (pvalue < 1) & (estimate != 0) & ~np.isnan(df), np.full(len(names), np.nan)
    with np.errstate(all="ignore"):
        stderr[known] = np.abs(estimate[known]) / student_critical(
            np.maximum(pvalue[known], 1e-300) / 2, df[known]
        )
    return stderr


def recovered_df(statistic: Floats, pvalue: Floats, names: pd.Index) -> Floats:
    """The degrees of freedom that the rows share, or fewer for a row whose p-value needs that."""
    size, df = np.abs(statistic), np.full(len(names), np.inf)
    usable = np.flatnonzero((_checked(pvalue, names) > 1e-300) & (pvalue < 1) & np.isfinite(size))
    if not len(usable):
        return df
    with np.errstate(all="ignore"):
        log_tail = np.log(pvalue / 2)

        def is_too_light(candidate: Floats, which: Ints) -> Mask:
            return student_log_tail(size[which], candidate) < log_tail[which]

        def solve(which: Ints) -> Floats:
            most = np.full(len(which), _MOST_DF)
            found = bisect(is_too_light, most, np.full(len(which), _FEWEST_DF), which)
            return np.where(is_too_light(most, which), found, np.inf)

        # Rounding blurs the answer least in the far tail.
        telling = usable[np.argsort(-size[usable])[: min(_MOST_TELLING, -(-len(usable) // 2))]]
        df[:] = np.quantile(solve(telling), 0.5, method="lower")
        heavier = usable[student_log_tail(size[usable], df[usable]) < log_tail[usable] - 0.1]
        df[heavier] = solve(heavier)
    return df
