"""Least-squares coefficients."""

from dataclasses import dataclass, replace
from typing import Any, Self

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
from ebyframe._standard_errors.jackknife import Jackknife
from ebyframe._standard_errors.least_squares import LeaveOneOutFit, centred
from ebyframe._standard_errors.statistic import Statistic, as_statistic
from ebyframe._typing import Floats
from ebyframe.estimands._contrast import Contrast, Traits
from ebyframe.estimands._estimand import Estimand, design_of

_BLOCK_CELLS = 2**20
_RANK_TOLERANCE = 1e-10
_DESCRIPTION = "least-squares coefficient"


@dataclass(frozen=True)
class _Design:
    """The joint moments of the columns and the response, and the rows if residuals are needed."""

    names: pd.Index
    joint: JointMoments
    blocks: tuple[Floats, ...]
    # Totals that show whether the noise has one variance.
    unevenness: Any = 0.0

    def emptied(self) -> Self:
        return type(self)(self.names, JointMoments.of_rows(self.joint.factor[:0]), ())

    def __add__(self, other: Self) -> Self:
        blocks, unevenness = self.blocks + other.blocks, self.unevenness + other.unevenness
        return type(self)(self.names, self.joint + other.joint, blocks, unevenness)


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
        self, errors: str = "classical", *, fit_intercept: bool = True, clusters: Any = None
    ) -> None:
        self.errors = errors
        self.fit_intercept = fit_intercept
        self.clusters = clusters

    @property
    def _traits(self) -> Traits:
        if self.errors == "robust" or self.clusters is not None:
            robust = Traits("required", has_terms=False, columnwise=False, needs_rows=True)
            return (robust).under(design_of(self))
        model = "a linear model with independent"
        return Traits(
            "required",
            has_terms=False,
            columnwise=False,
            gaussian_model=f"{model} Gaussian noise of one variance",
            large_sample_model=f"{model} noise of one variance",
            subgaussian_model=f"{model} noise, sub-Gaussian with the given sigma",
        )

    def _summarize(self, table: Table, y: Any, omit: bool, depth: Depth) -> Any:
        check_choice("errors", self.errors, ("classical", "robust"))
        y = to_floats(read_response(table, y, omit), "y")
        if self.clusters is not None:
            X = table.take(design_of(self).metrics(table.names)).to_array(allow_nan=omit)
            return design_of(self).rows(table, X, y)
        width = len(table.names) + 1
        height = max(_BLOCK_CELLS // width, 4 * width)
        design = _Design(table.names, JointMoments.of_rows(np.empty((0, width))), ())
        for top in range(0, table.n_rows, height):
            X = table.rows(top, top + height).to_array(allow_nan=omit)
            block = np.column_stack([X, y[top : top + height]])
            block = block[~np.isnan(block).any(axis=1)]
            joint = JointMoments.of_rows(block)
            if self._traits.needs_rows:
                design += _Design(table.names, joint, (block,))
            else:
                rows = block - joint.mean * bool(self.fit_intercept)
                design += _Design(table.names, joint, (), unevenness(rows, self._factor(joint)))
        return design

    def _contrast(self, summary: Any, sigma: Any, *, complete: bool) -> Contrast:
        names, sources = design_of(self).labelled(summary.names)
        if (rows := summary.usable() if isinstance(summary, KeptRows) else None) is not None:
            summary = _Design(names, JointMoments.of_rows(np.column_stack([rows.X, rows.y])), ())
        problem = self._problem(summary)
        if problem and complete:
            raise ValueError(problem)
        size = len(names)
        if rows is not None:
            statistic = Statistic.unknown(size) if problem else self._solve_in_clusters(rows)
            return Contrast(statistic, names, _DESCRIPTION, "other", sources)
        statistic = Statistic.unknown(size) if problem else self._solve(summary, sigma)
        is_uneven = is_uneven_noise(summary.unevenness) & (sigma is None)
        joint = summary.joint
        response = Sums(
            summary.names[:1],
            np.array([joint.count]),
            joint.mean[-1:],
            np.sum(joint.factor[:, -1:] ** 2, axis=0),
        )
        return Contrast(
            statistic,
            summary.names,
            _DESCRIPTION,
            "other",
            doubts={UNEVEN_NOISE: is_uneven},
            denies_model=bool(is_uneven.any() or is_binary(response).any()),
        )

    def _factor(self, joint: JointMoments) -> Floats:
        if self.fit_intercept:
            return joint.factor
        return triangular_factor(joint.factor, np.sqrt(joint.count) * joint.mean)

    def _spare(self, design: _Design) -> int:
        return design.joint.count - len(design.names) - bool(self.fit_intercept)

    def _problem(self, design: _Design) -> str:
        if self._spare(design) < 1:
            return (
                f"Coefficients needs more rows than coefficients, and X has "
                f"n_samples={design.joint.count} for {len(design.names)} columns. Add rows, or "
                "choose fewer columns without looking at y."
            )
        columns = self._factor(design.joint)[:, :-1]
        scale = np.linalg.norm(columns, axis=0)
        _, singular, directions = np.linalg.svd(columns / np.where(scale > 0, scale, 1))
        flat = directions[singular <= _RANK_TOLERANCE]
        if not len(flat):
            return ""
        involved = design.names[np.linalg.norm(flat, axis=0) > 1e-6]
        return (
            f"The design is rank-deficient: the columns {listing(involved)} are constant or "
            "determine one another. Drop the redundant ones."
        )

    def _solve(self, design: _Design, sigma: Any) -> Statistic:
        factor, size, df = self._factor(design.joint), len(design.names), self._spare(design)
        inverse = np.linalg.inv(factor[:size, :size])
        estimate = inverse @ factor[:size, size]
        residual = np.linalg.norm(factor[size:, size])
        noise = (
            0.0 if is_perfect_fit(residual, np.linalg.norm(factor[:, size])) else residual / df**0.5
        )
        if sigma is not None:
            noise = check_positive("sigma", sigma)
        stderr = noise * np.linalg.norm(inverse, axis=1)
        if self._traits.needs_rows and noise:
            stderr = self._robust_stderr(design, inverse, estimate)
        dfs = np.full(size, float(df) if sigma is None else np.inf)
        return Statistic(estimate, stderr, dfs, np.full(size, float(design.joint.count)))

    def _solve_in_clusters(self, rows: KeptRows) -> Statistic:
        (codes, keys), share, (n_rows, size) = rows.units, rows.share, rows.X.shape
        design, y = rows.X, rows.y[:, None]
        if self.fit_intercept:
            design, y = (
                np.hstack([centred(design, share)[0], np.ones_like(y)]),
                centred(y, share)[0],
            )
        fit, each = LeaveOneOutFit.of(design, y, share, rows.units), np.eye(size, design.shape[1])
        n_clusters = np.count_nonzero(np.bincount(codes))
        moves = fit.moves(each)[:, 0] * np.sqrt((n_clusters - 1) / n_clusters)
        moves[fit.is_pinned(each)] = np.nan
        # A cluster's share of a coefficient is its share of that one's variance.
        pull = (each @ fit.inverse @ fit.basis.T) ** 2
        shares = np.array([np.bincount(codes, own / own.sum(), len(keys)) for own in pull])
        noise, count = np.where(shares > 0, 1 / shares, 0), np.full(size, float(n_rows))
        jackknife = Jackknife(
            fit.estimate(each)[:, 0], count, keys, shares, noise, moves.__getitem__
        )
        return replace(
            as_statistic(jackknife), terms=(), n_clusters=np.full(size, float(n_clusters))
        )

    def _robust_stderr(self, design: _Design, inverse: Floats, estimate: Floats) -> Floats:
        variance, joint = np.zeros(len(estimate)), design.joint
        for block in design.blocks:
            rows = block - joint.mean if self.fit_intercept else block
            basis = rows[:, :-1] @ inverse
            free = 1 - np.sum(basis**2, axis=1) - bool(self.fit_intercept) / joint.count
            influence, pinned = basis @ inverse.T, free < 1e-10
            residual = (rows[:, -1] - rows[:, :-1] @ estimate) / np.where(pinned, np.inf, free)
            variance += residual**2 @ influence**2
            # A row that the fit passes through exactly hides its own noise.
            reach = np.abs(influence[pinned]) / np.linalg.norm(inverse, axis=1)
            variance[(reach > 1e-8).any(axis=0)] = np.inf
        return np.sqrt(variance)
