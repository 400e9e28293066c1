"""Posterior means under a prior that is fitted to all the estimates.

The prior is the nonparametric maximum likelihood one on a grid, found by EM. Lengths are in steps
of that grid.
"""

import numpy as np
import pandas as pd
from scipy import sparse

from ebyframe._typing import Floats, Ints

_STEP, _NEIGHBOURS, _EM_STEPS = 0.3, 4, 100
# An atom further from an estimate than so many standard errors has no weight for it.
_REACH = 8
_MOST_ENTRIES = 4_000_000
# Beyond this, floats do not resolve the grid.
_FARTHEST = 2.0**50


def posterior_means(estimate: Floats, stderr: Floats) -> Floats:
    """What to expect of each estimate; NaN, and no part in the prior, where it has no evidence."""
    known = np.isfinite(estimate) & np.isfinite(stderr) & (stderr > 0)
    means = np.where(known, estimate, np.nan)
    if not known.any():
        return means
    centre = np.quantile(estimate[known], 0.5, method="lower")
    step = _STEP * np.median(stderr[known])
    with np.errstate(over="ignore", invalid="ignore"):
        known &= np.abs(estimate - centre) / step < _FARTHEST
        at, spread = (estimate[known] - centre) / step, np.minimum(stderr[known] / step, 1e100)
    # A grid that is too large is made coarser, which shrinks less.
    scale = 1.0
    while isinstance(shifts := _shifts(at / scale, spread / scale), float):
        scale *= max(np.sqrt(shifts), 2)
    means[known] += shifts * scale * step
    return means


def _shifts(at: Floats, spread: Floats) -> Floats | float:
    """Each posterior mean less its estimate, or else by how many times the work is too large."""
    points = pd.unique(np.rint(at))
    if (excess := 20 * len(points) / _MOST_ENTRIES) > 1:
        return float(excess)
    grid = np.unique(points[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1))
    # The grid cannot resolve an error below its step, so for those its atoms are blurred.
    blurred = np.maximum(spread, 1)
    cell = _cells(at, blurred)
    count = np.bincount(cell)
    where, width = np.bincount(cell, at) / count, np.bincount(cell, blurred) / count
    start, stop = np.searchsorted(grid, [where - _REACH * width, where + _REACH * width])
    edges = np.append(0, np.cumsum(stop - start))
    if (excess := edges[-1] / _MOST_ENTRIES) > 1:
        return float(excess)

    atoms = np.arange(edges[-1]) + np.repeat(start - edges[:-1], stop - start)
    z = (grid[atoms] - np.repeat(where, stop - start)) / np.repeat(width, stop - start)
    kernel = np.exp(-(z**2) / 2)
    likelihood, first, second = (
        sparse.csr_array((kernel * z**power, atoms, edges), (len(count), len(grid)))
        for power in range(3)
    )
    prior, transposed = np.ones(len(grid)), likelihood.T
    for _ in range(_EM_STEPS):
        prior *= transposed @ (count / (likelihood @ prior))
        # Subnormal numbers are slow.
        prior[prior < 1e-100] = 0
    total = likelihood @ prior
    mean = first @ prior / total
    # Within a cell, the posterior mean rises at the rate of the posterior variance.
    slope = second @ prior / total - mean**2
    shifts = (mean * width)[cell] + (slope - 1)[cell] * (at - where[cell])
    # An estimate with no other in reach is its own atom, and only the grid would move it.
    shifts[((count == 1) & (stop - start <= 2 * _NEIGHBOURS + 1))[cell]] = 0
    return np.asarray(shifts * (spread / blurred) ** 2)


def _cells(at: Floats, spread: Floats) -> Ints:
    """Groups of estimates so alike that one likelihood serves them."""
    level = np.rint(16 * np.log2(spread))
    place = pd.factorize(np.floor(8 * at / 2 ** (level / 16)))[0]
    return np.asarray(pd.factorize(place * (int(level.max()) + 1) + level.astype(np.intp))[0])
