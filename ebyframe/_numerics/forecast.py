"""Empirical Bayes posterior means, under a prior that is fitted to all the estimates.

The prior is the nonparametric maximum likelihood one on a grid, found by EM. Estimates that are
alike share one likelihood. For normal estimates the grid has points only near estimates, and the
likelihoods are sparse, so that millions of them can be handled.
"""

import numpy as np
import pandas as pd
from scipy import sparse, special, stats

from ebyframe._typing import Floats, Ints

# The step of the grid, in median standard errors.
_STEP = 0.3
# The grid has so many points on either side of each estimate.
_NEIGHBOURS = 4
_EM_STEPS = 100
# A grid point further from an estimate than so many standard errors has no weight for it.
_REACH = 8
# The likelihood matrix may have this many entries, and a row is taken to need 20 at least.
_MOST_ENTRIES = 4_000_000
_LEAST_ENTRIES_A_ROW = 20
# Beyond so many steps from the median, floats do not resolve the grid.
_FARTHEST = 2.0**50
# Estimates share a likelihood if they are within an eighth of a standard error of each other, and
# their standard errors within a sixteenth of a doubling.
_CELLS_A_STDERR = 8
_CELLS_A_DOUBLING = 16
# Standard errors follow their estimates if the rank correlation has a p-value below this.
_SIGNIFICANT = 0.02
_FEWEST_FOR_A_TREND = 10
# They are then taken anew so many times, and change by this factor at most.
_REFITS = 2
_MOST_CHANGE = 3.0
_MOST_RATES = 300


def posterior_means(estimate: Floats, stderr: Floats) -> Floats:
    """The posterior mean of each parameter, from normal estimates. Arrays have shape (K,).

    An estimate with no evidence gets NaN, and has no part in the prior.

    The standard error of a lift, a rare rate or a skewed mean is small just when the estimate is,
    so the unlucky ones would count for most and drag all the others down. Where log(stderr) has a
    slope b in the estimate x, each is taken at its posterior mean m, as stderr exp(b (m - x)).
    """
    means = _normal_means(estimate, stderr)
    is_used = np.isfinite(means)
    slope = _trend(estimate[is_used], np.log(stderr[is_used]))
    for _ in range(_REFITS if slope else 0):
        log_factor = np.clip(slope * (means - estimate), *np.log([1 / _MOST_CHANGE, _MOST_CHANGE]))
        means = _normal_means(estimate, stderr * np.exp(log_factor))
    return means


def posterior_rates(rate: Floats, size: Floats, *, is_binomial: bool) -> Floats:
    """The posterior mean of each rate, under the binomial or the Poisson likelihood itself.

    ``size`` holds the trials or the exposure n. A rate with none gets NaN. The grid is even in
    arcsin(sqrt(rate)), or in sqrt(rate), where the standard error is 1 / (2 sqrt(n)).
    """
    is_used = np.isfinite(rate) & (size > 0)
    means = np.full(len(rate), np.nan)
    rate = rate[is_used]
    size = size[is_used]
    position = np.arcsin(np.sqrt(rate)) if is_binomial else np.sqrt(rate)
    sd = 1 / (2 * np.sqrt(size))
    step = max(_STEP * np.median(sd), np.ptp(position) / _MOST_RATES)
    points = np.linspace(position.min(), position.max(), int(np.ptp(position) / step) + 2)
    grid = np.sin(points) ** 2 if is_binomial else points**2

    # A rate that is more precise than the grid keeps only this share of its size, and of its shift.
    share = np.minimum(sd / step, 1) ** 2
    cell = _cells(position / step, np.maximum(sd / step, 1))
    cell_count = np.bincount(cell)
    cell_rate = (np.bincount(cell, rate) / cell_count)[:, None]
    cell_size = (np.bincount(cell, share * size) / cell_count)[:, None]
    # The log likelihood of one unit of size, of shape (n_cells, n_grid_points).
    rest = special.xlog1py(1 - cell_rate, -grid) if is_binomial else -grid
    log_likelihood = cell_size * (special.xlogy(cell_rate, grid) + rest)
    likelihood = sparse.csr_array(special.softmax(log_likelihood, axis=1))

    prior = _fitted_prior(likelihood, cell_count)
    cell_mean = likelihood @ (prior * grid) / (likelihood @ prior)
    means[is_used] = rate + share * (cell_mean[cell] - rate)
    return means


def _trend(x: Floats, y: Floats) -> float:
    """The slope between the medians of the outer thirds of x; 0 unless y plainly follows x."""
    if len(x) < _FEWEST_FOR_A_TREND or x.min() == x.max() or y.min() == y.max():
        return 0.0
    if stats.spearmanr(x, y).pvalue > _SIGNIFICANT:
        return 0.0
    low, _, high = np.array_split(np.argsort(x), 3)
    run = np.median(x[high]) - np.median(x[low])
    return float((np.median(y[high]) - np.median(y[low])) / run) if run > 0 else 0.0


def _normal_means(estimate: Floats, stderr: Floats) -> Floats:
    """The posterior means, with the standard errors taken as known."""
    is_used = np.isfinite(estimate) & np.isfinite(stderr) & (stderr > 0)
    means = np.where(is_used, estimate, np.nan)
    if not is_used.any():
        return means
    median = np.quantile(estimate[is_used], 0.5, method="lower")
    step = _STEP * np.median(stderr[is_used])
    with np.errstate(over="ignore", invalid="ignore"):
        is_used &= np.abs(estimate - median) / step < _FARTHEST
        position = (estimate[is_used] - median) / step
        # The cap keeps a square from overflowing.
        sd = np.minimum(stderr[is_used] / step, 1e100)

    # A grid that is too large is made coarser, which shrinks less.
    coarseness = 1.0
    while True:
        shifts, overload = _shifts_on_grid(position / coarseness, sd / coarseness)
        if shifts is not None:
            break
        coarseness *= max(np.sqrt(overload), 2)
    means[is_used] += shifts * coarseness * step
    return means


def _shifts_on_grid(position: Floats, sd: Floats) -> tuple[Floats | None, float]:
    """Each posterior mean less its estimate, and the work as a multiple of what is allowed.

    Lengths are in steps of the grid. If the work is too large, there are no shifts.
    """
    occupied = pd.unique(np.rint(position))
    overload = _LEAST_ENTRIES_A_ROW * len(occupied) / _MOST_ENTRIES
    if overload > 1:
        return None, overload
    grid = np.unique(occupied[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1))

    # The grid cannot resolve a standard error below its step. For such an estimate the prior's
    # atoms are taken to be blurred, by as much as brings the total up to one step.
    blurred_sd = np.maximum(sd, 1)
    cell = _cells(position, blurred_sd)
    cell_count = np.bincount(cell)
    cell_position = np.bincount(cell, position) / cell_count
    cell_sd = np.bincount(cell, blurred_sd) / cell_count

    # The likelihood has a row for each cell, with entries for the grid points within its reach.
    start = np.searchsorted(grid, cell_position - _REACH * cell_sd)
    row_length = np.searchsorted(grid, cell_position + _REACH * cell_sd) - start
    row_bounds = np.append(0, np.cumsum(row_length))
    overload = float(row_bounds[-1] / _MOST_ENTRIES)
    if overload > 1:
        return None, overload
    columns = np.arange(row_bounds[-1]) + np.repeat(start - row_bounds[:-1], row_length)
    z = (grid[columns] - np.repeat(cell_position, row_length)) / np.repeat(cell_sd, row_length)
    density = np.exp(-(z**2) / 2)

    def matrix_of(entries: Floats) -> sparse.csr_array:
        return sparse.csr_array((entries, columns, row_bounds), (len(cell_count), len(grid)))

    likelihood = matrix_of(density)
    prior = _fitted_prior(likelihood, cell_count)

    # The posterior mean and variance of z, which is in standard errors from the cell's position.
    marginal = likelihood @ prior
    mean = matrix_of(density * z) @ prior / marginal
    variance = matrix_of(density * z**2) @ prior / marginal - mean**2
    # Within a cell, the posterior mean rises with the estimate at the rate of that variance.
    shifts = (mean * cell_sd)[cell] + (variance - 1)[cell] * (position - cell_position[cell])
    # An estimate with no other in reach is its own atom, and only the grid would move it.
    is_alone = (cell_count == 1) & (row_length <= 2 * _NEIGHBOURS + 1)
    shifts[is_alone[cell]] = 0
    # Of a blurred estimate's shift, only the share that is due to its own error applies.
    return np.asarray(shifts * (sd / blurred_sd) ** 2), overload


def _fitted_prior(likelihood: sparse.csr_array, cell_count: Ints) -> Floats:
    """The weights of the grid points, up to a factor, by EM from a flat prior.

    ``likelihood`` has shape (n_cells, n_grid_points).
    """
    prior = np.ones(likelihood.shape[1])
    transposed = likelihood.T
    for _ in range(_EM_STEPS):
        prior *= transposed @ (cell_count / (likelihood @ prior))
        # Subnormal numbers are slow.
        prior[prior < 1e-100] = 0
    return prior


def _cells(position: Floats, sd: Floats) -> Ints:
    """Number the groups of estimates that are so alike that one likelihood serves them."""
    sd_bin = np.rint(_CELLS_A_DOUBLING * np.log2(sd))
    rounded_sd = 2 ** (sd_bin / _CELLS_A_DOUBLING)
    position_bin = pd.factorize(np.floor(_CELLS_A_STDERR * position / rounded_sd))[0]
    both_bins = position_bin * (int(sd_bin.max()) + 1) + sd_bin.astype(np.intp)
    return np.asarray(pd.factorize(both_bins)[0])
