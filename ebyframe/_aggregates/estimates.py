"""Estimates with their standard errors, which users pass in place of rows."""

from typing import (
    Any,
    Self,
)

import numpy as np
import pandas as pd

from ebyframe._aggregates.given import GivenSummary, read_fields
from ebyframe._aggregates.summary import StandardErrors
from ebyframe._input.messages import refuse
from ebyframe._numerics.forecast import posterior_means
from ebyframe._result_tables.recovery import interval_errors, pvalue_errors
from ebyframe._result_tables.statsmodels_results import statsmodels_columns
from ebyframe._result_tables.tables import read_results
from ebyframe._typing import ColumnLike, Label, PerParameter, TableLike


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
        Columns of one frame are paired row by row; a list picks from a Series by label.

    Attributes
    ----------
    reading : str
        How :meth:`from_table` read its table, and which columns bore that out.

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
    reading = ""

    def __init__(
        self,
        estimate: PerParameter,
        stderr: PerParameter,
        df: PerParameter | None = None,
        names: ColumnLike | None = None,
    ) -> None:
        self.estimate, self.stderr, self.df = self._read_fields(
            names, estimate=estimate, stderr=stderr, df=np.inf if df is None else df
        )
        is_infinite = np.isinf(self.estimate)
        refuse(is_infinite, self.names, "estimate is infinite", "Use NaN where it failed.")
        refuse(self.stderr < 0, self.names, "stderr is negative", "Check the table.")
        refuse(self.df <= 0, self.names, "df is not positive", "Leave df out for normal estimates.")

    @classmethod
    def from_statsmodels(cls, result: Any) -> Self:
        """Read a fitted model, the result of its ``t_test`` or ``get_margeff``, or a dict of those.

        Every coefficient, the intercept included, becomes a candidate, with the degrees of
        freedom if the model uses t. With several equations the names are ``(equation, term)``,
        and for a dict, ``(key, term)``. A mixed model's variances get no interval, since their
        errors are far from normal, and nor does a coefficient that a singular design leaves open.
        Errors that rest on fewer than 30 clusters get Student's t with one degree of freedom fewer
        than there are clusters, with a warning if the model took the normal law.
        """
        return cls(*statsmodels_columns(result))

    @classmethod
    def from_interval(
        cls,
        lower: PerParameter,
        upper: PerParameter,
        *,
        level: float = 0.95,
        log: bool = False,
        df: PerParameter | None = None,
        names: ColumnLike | None = None,
    ) -> Self:
        """Read symmetric, unadjusted intervals at a known level: the estimate is each one's middle.

        They are taken to be normal intervals, or with ``df``, Student's.
        With ``log=True``, for odds ratios and the like, the estimates are of the logarithms;
        ``report.transform(numpy.exp)`` goes back. An end that is missing, infinite or, in logs, 0
        gives no evidence.

        Examples
        --------
        >>> from ebyframe import Estimates
        >>> Estimates.from_interval([1.04], [4.96]).stderr.round(3)
        array([1.])
        """
        labels, has_labels, (lowers, uppers, degrees) = read_fields(
            cls.__name__, names, lower=lower, upper=upper, df=np.inf if df is None else df
        )
        estimate, stderr = interval_errors(lowers, uppers, degrees, labels, level=level, log=log)
        return cls(estimate, stderr, degrees, labels if has_labels else None)

    @classmethod
    def from_pvalues(
        cls,
        estimate: PerParameter,
        pvalue: PerParameter,
        *,
        df: PerParameter | None = None,
        names: ColumnLike | None = None,
    ) -> Self:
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
        labels, has_labels, (estimates, pvalues, degrees) = read_fields(
            cls.__name__, names, estimate=estimate, pvalue=pvalue, df=np.inf if df is None else df
        )
        stderr = pvalue_errors(estimates, pvalues, degrees, labels)
        return cls(estimates, stderr, degrees, labels if has_labels else None)

    @classmethod
    def from_table(
        cls,
        table: TableLike,
        *,
        estimate: Label = None,
        stderr: Label = None,
        statistic: Label = None,
        pvalue: Label = None,
        lower: Label = None,
        upper: Label = None,
        df: Label = None,
        names: Label | list[Label] = None,
        scale: str | None = None,
        stderr_scale: str | None = None,
        level: float | None = None,
    ) -> Self:
        """Read another tool's table of results, in the one way that its own figures bear out.

        The headers of DESeq2, limma, edgeR, broom, emmeans, statsmodels, PLINK and others are
        known. Of the readings that they allow, that one is kept which reproduces the table's
        statistics, p-values and limits, and ``reading`` says which it was. A table that
        contradicts itself is refused, and what a table leaves open is warned of. The check cannot
        show that the tool's model was right. See :doc:`/tables`.

        Ratios are read as logarithms; ``report.transform(numpy.exp)`` goes back. Rows with NA stay
        in K. If the table lists only part of what was tested, give the reporter ``n_parameters``.

        Parameters
        ----------
        table : data frame
            One row a candidate.
        estimate, stderr, statistic, pvalue, lower, upper : label or False, optional
            The column for each, or False to do without. P-values are two-sided and unadjusted.
            A named column brings those with its prefix or suffix: "lc_rate" takes "lc_se".
        df : label, float or False, optional
            Degrees of freedom. By default, a column ``df`` or what the other figures imply.
        names : label or list of labels, optional
            The columns that name the rows.
        scale : {"linear", "ratio"}, optional
            Whether the estimates are taken as they are, or are ratios.
        stderr_scale : {"log", "ratio"}, optional
            Whether a ratio's standard error is that of its logarithm, or its own.
        level : float, optional
            The level of the limits. By default 0.95, unless the other figures show another.

        Examples
        --------
        >>> import pandas as pd
        >>> from ebyframe import Estimates
        >>> cox = pd.DataFrame({"estimate": [1.65], "std.error": [0.2], "statistic": [2.5]})
        >>> print(Estimates.from_table(cox).reading)
        Read as the logarithm of 'estimate', with the standard error from 'std.error' as that of
        the logarithm, and the normal law. Reproduces 'statistic'.
        """
        named = {
            "estimate": estimate,
            "stderr": stderr,
            "statistic": statistic,
            "pvalue": pvalue,
            "lower": lower,
            "upper": upper,
            "df": df,
        }
        read = read_results(
            table, named, names=names, scale=scale, stderr_scale=stderr_scale, level=level
        )
        # The names are known to be unique, and a second check of millions would take a second.
        estimates = cls(read.estimate, read.stderr, read.df)
        estimates.names = read.names
        estimates._has_labels = True
        estimates._description = read.description
        estimates.reading = read.reading
        return estimates

    def forecast(self) -> pd.Series:
        """What to expect of each candidate on new data: a forecast, with no guarantee.

        The estimate of a winner is too good, and this shrinks it. It is the posterior mean under a
        prior that is fitted to all the candidates by nonparametric maximum likelihood. It assumes
        that they are on one scale, that their errors are normal and independent, and that none was
        left out for its result. It needs ten or more, and shrinks a lone effect among nulls too
        far. Standard errors that grow with their estimates, as those of lifts do, are taken at the
        forecast. No interval depends on it. See :ref:`forecast`.

        Returns
        -------
        Series
            By name; NaN for a candidate with no evidence.

        Examples
        --------
        >>> from ebyframe import Estimates
        >>> lifts = Estimates([3, 1.5, 1, 0.5, 0.2, 0, -0.3, -0.6, -1, -1.8], stderr=1)
        >>> lifts.forecast().round(1).tolist()[:3]
        [2.3, 0.6, 0.2]
        """
        return pd.Series(posterior_means(self.estimate, self.stderr), self.names, name="forecast")

    def _summary(self) -> StandardErrors:
        return StandardErrors(self.names, self.estimate, self.stderr, self.df, self._description)
