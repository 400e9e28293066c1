"""Least-squares coefficients, with classical, robust or clustered standard errors.

Classical errors need only the joint moments of the columns and the response. Robust ones read the
rows again for their residuals, a block at a time. With clusters the rows go to the jackknife.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ebyframe._aggregates.column_sums import Depth
from ebyframe._aggregates.joint import JointMoments, triangular_factor
from ebyframe._aggregates.kept_rows import KeptRows
from ebyframe._aggregates.summary import Sums
from ebyframe._diagnostics.approximation import is_binary, is_uneven_noise, unevenness
from ebyframe._diagnostics.doubts import UNEVEN_NOISE
from ebyframe._input.columns import read_response
from ebyframe._input.messages import listing
from ebyframe._input.numbers import check_choice, check_positive, to_floats
from ebyframe._input.table import Table
from ebyframe._numerics.rounding import is_perfect_fit
from ebyframe._standard_errors.least_squares import RANK_TOLERANCE, coefficients_in_clusters
from ebyframe._standard_errors.statistic import Statistic
from ebyframe._typing import ColumnLike, Floats, Label, Mask, PerParameter
from ebyframe.estimands._estimand import Contrast, Estimand, Traits, design_of

_DESCRIPTION = "least-squares coefficient"
# A block of rows holds about this many numbers. It has several rows for each column all the same,
# since it gets a fit of its own.
_BLOCK_CELLS = 2**20
_FEWEST_ROWS_A_COLUMN = 4
# The next three tell 0 from rounding: in a column's part in a linear dependence, in one minus a
# row's leverage, and in a row's part in a coefficient.
_NEGLIGIBLE_LOADING = 1e-6
_FULL_LEVERAGE = 1e-10
_NEGLIGIBLE_WEIGHT = 1e-8


@dataclass(frozen=True)
class _RegressionTotals:
    """This is what a regression without clusters keeps of its rows. It adds up over batches."""

    # The names of the K columns, and their joint moments with the response, which comes last.
    names: pd.Index
    joint: JointMoments
    # For robust errors, the rows themselves, in blocks of shape (n_rows, K + 1).
    blocks: tuple[Floats, ...] = ()
    # For classical errors, the totals of a test that the noise has one variance.
    unevenness: Floats | float = 0.0

    def emptied(self) -> Self:
        return type(self)(self.names, JointMoments.of_rows(self.joint.factor[:0]))

    def __add__(self, other: Self) -> Self:
        return type(self)(
            self.names,
            self.joint + other.joint,
            self.blocks + other.blocks,
            self.unevenness + other.unevenness,
        )

    def has_binary_response(self) -> bool:
        response = Sums(
            pd.RangeIndex(1),
            count=np.array([self.joint.count]),
            mean=self.joint.mean[-1:],
            sum_of_squares=np.sum(self.joint.factor[:, -1:] ** 2, axis=0),
        )
        return bool(is_binary(response).any())


class Coefficients(Estimand):
    """The least-squares coefficient of each column, in one model for the response ``y``.

    The model is fixed: selection decides which coefficients are reported, not which columns
    are fitted. A design without full rank is refused, naming the columns.

    Parameters
    ----------
    errors : {"classical", "robust"}, default="classical"
        Classical errors are exact for a linear model with independent Gaussian noise of one
        variance, and ``fit`` warns where the residuals plainly deny that. Robust ones (HC3;
        MacKinnon and White, J. Econometrics 1985) need only independent rows,
        are asymptotic, and keep the rows in memory.
    fit_intercept : bool, default=True
        Whether the model has an intercept. It is not one of the parameters.
    clusters : label, optional
        As for :class:`Mean`. The errors are then the jackknife's over the clusters (CR3; Bell and
        McCaffrey, Survey Methodology 2002), whatever ``errors`` says, and the rows are kept.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from ebyframe.classical import StudentCI
    >>> from ebyframe.estimands import Coefficients
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    >>> ci = StudentCI(Coefficients()).fit(X, y)
    >>> [end.round(2) for end in ci.interval(0.05, ["bmi"])]
    [array([4.19]), array([7.01])]
    """

    def __init__(
        self, errors: str = "classical", *, fit_intercept: bool = True, clusters: Label = None
    ) -> None:
        self.errors = errors
        self.fit_intercept = fit_intercept
        self.clusters = clusters

    @property
    def _traits(self) -> Traits:
        if self.errors == "robust" or self.clusters is not None:
            robust = Traits("required", has_terms=False, columnwise=False, needs_rows=True)
            return robust.under(design_of(self))
        model = "a linear model with independent"
        return Traits(
            "required",
            has_terms=False,
            columnwise=False,
            gaussian_model=f"{model} Gaussian noise of one variance",
            large_sample_model=f"{model} noise of one variance",
            subgaussian_model=f"{model} noise, sub-Gaussian with the given sigma",
        )

    def _summarize(
        self, table: Table, y: ColumnLike, omit: bool, depth: Depth
    ) -> _RegressionTotals | KeptRows:
        check_choice("errors", self.errors, ("classical", "robust"))
        response = to_floats(read_response(table, y, omit), "y")
        if self.clusters is not None:
            design = design_of(self)
            X = design.metric_columns(table).to_array(allow_nan=omit)
            return design.rows(table, X, response)
        width = len(table.names) + 1
        height = max(_BLOCK_CELLS // width, _FEWEST_ROWS_A_COLUMN * width)
        totals = _RegressionTotals(table.names, JointMoments.of_rows(np.empty((0, width))))
        for top in range(0, table.n_rows, height):
            X = table.rows(top, top + height).to_array(allow_nan=omit)
            block = np.column_stack([X, response[top : top + height]])
            block = block[~np.isnan(block).any(axis=1)]
            totals += self._totals_of_block(table.names, block)
        return totals

    def _totals_of_block(self, names: pd.Index, block: Floats) -> _RegressionTotals:
        joint = JointMoments.of_rows(block)
        if self.errors == "robust":
            return _RegressionTotals(names, joint, blocks=(block,))
        rows = block - joint.mean if self.fit_intercept else block
        return _RegressionTotals(names, joint, unevenness=unevenness(rows, self._factor(joint)))

    def _contrast(
        self, summary: _RegressionTotals | KeptRows, sigma: PerParameter | None, *, complete: bool
    ) -> Contrast:
        if isinstance(summary, KeptRows):
            return self._contrast_in_clusters(summary.usable(), complete=complete)
        if self._can_be_fitted(summary, complete=complete):
            statistic = self._solve(summary, sigma)
        else:
            statistic = Statistic.unknown(len(summary.names))
        # A given sigma bounds the noise of every row, so that may be uneven.
        is_uneven = is_uneven_noise(summary.unevenness) & (sigma is None)
        return Contrast(
            statistic,
            summary.names,
            _DESCRIPTION,
            "other",
            doubts={UNEVEN_NOISE: is_uneven},
            denies_model=bool(is_uneven.any()) or summary.has_binary_response(),
        )

    def _contrast_in_clusters(self, rows: KeptRows, *, complete: bool) -> Contrast:
        names, sources = design_of(self).labelled(rows.names)
        joint = JointMoments.of_rows(np.column_stack([rows.X, np.asarray(rows.y)]))
        if self._can_be_fitted(_RegressionTotals(names, joint), complete=complete):
            statistic = coefficients_in_clusters(rows, fit_intercept=self.fit_intercept)
        else:
            statistic = Statistic.unknown(len(names))
        return Contrast(statistic, names, _DESCRIPTION, "other", sources)

    def _factor(self, joint: JointMoments) -> Floats:
        """Return R of the QR decomposition of [X, y], centred if the model has an intercept."""
        if self.fit_intercept:
            return joint.factor
        # The raw sums of products are the centred ones plus n mean mean'.
        return triangular_factor(joint.factor, np.sqrt(joint.count) * joint.mean)

    def _residual_df(self, totals: _RegressionTotals) -> int:
        n_coefficients = len(totals.names) + (1 if self.fit_intercept else 0)
        return totals.joint.count - n_coefficients

    def _can_be_fitted(self, totals: _RegressionTotals, *, complete: bool) -> bool:
        """Say whether the rows determine the model. If they are complete and do not, raise."""
        if self._residual_df(totals) < 1:
            problem = (
                f"Coefficients needs more rows than coefficients, and X has "
                f"n_samples={totals.joint.count} for {len(totals.names)} columns. Add rows, or "
                "choose fewer columns without looking at y."
            )
        else:
            is_collinear = _collinear_columns(self._factor(totals.joint)[:, :-1])
            if not is_collinear.any():
                return True
            problem = (
                f"The design is rank-deficient: the columns {listing(totals.names[is_collinear])} "
                "are constant or determine one another. Drop the redundant ones."
            )
        if complete:
            raise ValueError(problem)
        return False

    def _solve(self, totals: _RegressionTotals, sigma: PerParameter | None) -> Statistic:
        """Return the coefficients, with classical or robust standard errors.

        The factor of [X, y] is [[R, z], [0, e]]. The coefficients are R^-1 z, the residuals have
        the norm |e|, and (X'X)^-1 is R^-1 R^-T.
        """
        n_columns = len(totals.names)
        factor = self._factor(totals.joint)
        inverse = np.linalg.inv(factor[:n_columns, :n_columns])
        estimate = inverse @ factor[:n_columns, n_columns]

        residual_norm = np.linalg.norm(factor[n_columns:, n_columns])
        df = float(self._residual_df(totals))
        if sigma is not None:
            noise_sd = check_positive("sigma", sigma)
            df = np.inf
        elif is_perfect_fit(residual_norm, np.linalg.norm(factor[:, n_columns])):
            noise_sd = 0.0
        else:
            noise_sd = float(residual_norm / df**0.5)

        if self._traits.needs_rows and noise_sd:
            stderr = self._robust_stderr(totals, inverse, estimate)
        else:
            stderr = noise_sd * np.linalg.norm(inverse, axis=1)
        count = np.full(n_columns, float(totals.joint.count))
        return Statistic(estimate, stderr, np.full(n_columns, df), count)

    def _robust_stderr(
        self, totals: _RegressionTotals, inverse: Floats, estimate: Floats
    ) -> Floats:
        """Return the HC3 standard errors (MacKinnon and White, J. Econometrics 1985).

        The variance is the sum over the rows of (a r / (1 - h))^2, for a row's residual r, its
        leverage h, and its weight a = (X'X)^-1 x in the coefficients. ``inverse`` is R^-1.
        """
        joint = totals.joint
        intercept_leverage = 1 / joint.count if self.fit_intercept else 0.0
        variance = np.zeros(len(estimate))
        for block in totals.blocks:
            rows = block - joint.mean if self.fit_intercept else block
            basis = rows[:, :-1] @ inverse
            row_weights = basis @ inverse.T
            one_minus_leverage = 1 - np.sum(basis**2, axis=1) - intercept_leverage
            is_fitted_exactly = one_minus_leverage < _FULL_LEVERAGE
            residuals = rows[:, -1] - rows[:, :-1] @ estimate
            residuals /= np.where(is_fitted_exactly, np.inf, one_minus_leverage)
            variance += residuals**2 @ row_weights**2
            # A row that the fit passes through exactly hides its own noise, so the coefficients
            # that depend on it have no standard error.
            dependence = np.abs(row_weights[is_fitted_exactly]) / np.linalg.norm(inverse, axis=1)
            variance[(dependence > _NEGLIGIBLE_WEIGHT).any(axis=0)] = np.inf
        return np.sqrt(variance)


def _collinear_columns(factor: Floats) -> Mask:
    """Mark the columns that take part in a linear dependence, whatever their units."""
    norms = np.linalg.norm(factor, axis=0)
    _, singular_values, directions = np.linalg.svd(factor / np.where(norms > 0, norms, 1))
    null_space = directions[singular_values <= RANK_TOLERANCE]
    return np.asarray(np.linalg.norm(null_space, axis=0) > _NEGLIGIBLE_LOADING)
