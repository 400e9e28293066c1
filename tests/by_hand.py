"""The formulas of doc/methods.rst, worked out from the rows without the library."""

import numpy as np
from scipy import stats


def central_sum(x, power):
    return np.sum((x - np.mean(x)) ** power)


def dirichlet_cumulants(x):
    """The first three cumulants of the mean of x under flat Dirichlet weights."""
    n = len(x)
    variance = central_sum(x, 2) / (n * (n + 1))
    third = 2 * central_sum(x, 3) / (n * (n + 1) * (n + 2))
    return np.array([np.mean(x), variance, third])


def wilson_hilferty(cumulants, q):
    """The quantile of a shifted gamma law at the normal score q. A left skew counts as none."""
    mean, variance, third = cumulants
    skewness = third / variance**1.5
    if skewness < 1e-6:
        return mean + q * np.sqrt(variance)
    shape = 4 / skewness**2
    gamma_quantile = shape * (1 - 1 / (9 * shape) + q / (3 * np.sqrt(shape))) ** 3
    return mean + np.sqrt(variance) * (gamma_quantile - shape) / np.sqrt(shape)


def unseen_distance(x, largest_residual):
    """How far above the mean of one sample the row not yet seen is put."""
    skewness = np.clip(stats.skew(x), 0, 1.5) / np.sqrt(len(x))
    return largest_residual * (1 + 2 * largest_residual**2 / central_sum(x, 2) + 4 * skewness)


def padded_upper_end(x, added_row, q):
    """The upper end for a mean with one more row, which is never inside the t interval."""
    padded = wilson_hilferty(dirichlet_cumulants(np.append(x, added_row)), q)
    return max(padded, np.mean(x) + q * stats.sem(x))
