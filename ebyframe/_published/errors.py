"""Standard errors, recovered from intervals and p-values."""

import numpy as np
import pandas as pd

from ebyframe._arguments.messages import refuse
from ebyframe._arguments.scalars import check_fraction
from ebyframe._numerics.tails import student_critical
from ebyframe._published.degrees import critical
from ebyframe._typing import Floats


def interval_errors(
    lower: Floats, upper: Floats, df: Floats, names: pd.Index, *, level: float, log: bool
) -> tuple[Floats, Floats]:
    """The middle of each interval, and its standard error."""
    reach = critical(check_fraction("level", level), df)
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
        return lower + width / 2, width / (2 * reach)


def check_pvalues(pvalue: Floats, names: pd.Index, what: str) -> None:
    way_out = "Pass the p-values themselves, and not their logarithms."
    refuse((pvalue < 0) | (pvalue > 1), names, f"{what} is not between 0 and 1", way_out)


def pvalue_errors(estimate: Floats, pvalue: Floats, df: Floats, names: pd.Index) -> Floats:
    refuse(df <= 0, names, "df is not positive", "Leave df out for normal estimates.")
    check_pvalues(pvalue, names, "The p-value")
    # A printed 0 lies below whatever else was printed.
    pvalue = np.where(pvalue == 0, np.min(pvalue[pvalue > 0], initial=1), pvalue)
    known, stderr = (pvalue < 1) & (estimate != 0) & ~np.isnan(df), np.full(len(names), np.nan)
    with np.errstate(all="ignore"):
        stderr[known] = np.abs(estimate[known]) / student_critical(
            np.maximum(pvalue[known], 1e-300) / 2, df[known]
        )
    return stderr
