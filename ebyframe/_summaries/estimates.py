"""Estimates and standard errors from any other tool."""

from typing import Any, Self

import numpy as np

from ebyframe._arguments.messages import refuse
from ebyframe._published.errors import interval_errors, pvalue_errors
from ebyframe._published.statsmodels_results import statsmodels_columns
from ebyframe._published.tables import read_results
from ebyframe._summaries.given import GivenSummary, read_fields
from ebyframe._summaries.summary import StandardErrors


class Estimates(GivenSummary):
    """Estimates with their standard errors, to be passed in place of rows.

    Each ``(estimate - parameter) / stderr`` is taken to follow Student's t with ``df``
    degrees of freedom, or the standard normal. Pass every candidate, not only the
    promising ones, or give the reporter ``n_parameters``. A NaN, or a standard error of 0,
    gives no evidence and still counts in K.

    Parameters
    ----------
    estimate, stderr : array-like or Series
        One entry a parameter. Series are matched by label.
    df : float or array-like, optional
        Degrees of freedom; infinite by default.
    names : array-like, optional
        Parameter names. By default, the labels of a Series among the arguments, or positions.

    Examples
    --------
    >>> from ebyframe import Estimates, SelectiveInference
    >>> table = Estimates([0.9, 0.1, -0.2], stderr=0.2, names=["a", "b", "c"])
    >>> SelectiveInference().fit(table).report().to_frame().round(3)
       estimate  lower  upper  alpha
    a       0.9  0.428  1.372  0.033
    """

    _shown = ("estimate", "stderr", "df")
    _description = ""

    def __init__(self, estimate: Any, stderr: Any, df: Any = None, names: Any = None) -> None:
        self.estimate, self.stderr, self.df = self._read_fields(
            names, estimate=estimate, stderr=stderr, df=np.inf if df is None else df
        )
        refuse(
            np.isinf(self.estimate), self.names, "estimate is infinite", "Use NaN where it failed."
        )
        refuse(self.stderr < 0, self.names, "stderr is negative", "Check the table.")
        refuse(self.df <= 0, self.names, "df is not positive", "Leave df out for normal estimates.")

    @classmethod
    def from_statsmodels(cls, result: Any) -> Self:
        """Read the coefficients of a fitted model, or the contrasts of its ``t_test``.

        Every coefficient, the intercept included, becomes a candidate, with the degrees of
        freedom if the model uses t. With several equations the names are ``(equation, term)``.
        A mixed model's variances get no interval, since their errors are far from normal.
        """
        return cls(*statsmodels_columns(result))

    @classmethod
    def from_interval(
        cls, lower: Any, upper: Any, *, level: float = 0.95, log: bool = False, names: Any = None
    ) -> Self:
        """Read normal intervals at a known level: the estimate is the middle of each.

        With ``log=True``, for odds ratios and the like, the estimates are of the logarithms;
        ``report.transform(numpy.exp)`` goes back. An end that is missing, infinite or, in logs, 0
        gives no evidence.

        Examples
        --------
        >>> from ebyframe import Estimates
        >>> Estimates.from_interval([1.04], [4.96]).stderr.round(3)
        array([1.])
        """
        labels, given, (lower, upper) = read_fields(cls.__name__, names, lower=lower, upper=upper)
        return cls(*interval_errors(lower, upper, labels, level=level, log=log), None, given)

    @classmethod
    def from_pvalues(cls, estimate: Any, pvalue: Any, *, df: Any = None, names: Any = None) -> Self:
        """Recover standard errors from two-sided, unadjusted p-values against 0.

        Give ``df`` if the test was a t test, and a ratio as its logarithm. A p-value of 0 is read
        as the least positive one in the table, which only widens its interval. A p-value of 1,
        or an estimate of 0, hides the standard error, and gives no evidence.

        Examples
        --------
        >>> from ebyframe import Estimates
        >>> Estimates.from_pvalues([1.96, 9.8, 0.0], [0.05, 0.0, 1.0]).stderr.round(3)
        array([ 1.,  5., nan])
        """
        df = np.inf if df is None else df
        labels, given, fields = read_fields(
            cls.__name__, names, estimate=estimate, pvalue=pvalue, df=df
        )
        return cls(
            fields[0], pvalue_errors(fields[0], fields[1], fields[2], labels), fields[2], given
        )

    @classmethod
    def from_table(cls, table: Any) -> Self:
        """Read the results of DESeq2, limma, broom or a genome-wide association study.

        Columns are known by their names, and rows with NA stay in K. Where a table has t
        statistics and p-values, the degrees of freedom are recovered from them. Odds ratios are
        read as logarithms; ``report.transform(numpy.exp)`` goes back. If the table lists only
        part of what was tested, give the reporter ``n_parameters``.

        Examples
        --------
        >>> import pandas as pd
        >>> from ebyframe import Estimates
        >>> limma = pd.DataFrame({"logFC": [2.0], "t": [4.0], "P.Value": [0.01613009]}, ["TP53"])
        >>> Estimates.from_table(limma).df.round(2)
        array([4.])
        """
        *columns, description = read_results(table)
        estimates = cls(*columns)
        estimates._description = description
        return estimates

    def _summary(self) -> StandardErrors:
        return StandardErrors(self.names, self.estimate, self.stderr, self.df, self._description)
