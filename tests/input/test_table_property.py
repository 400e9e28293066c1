"""True estimates, written as tables in many ways, are never misread in silence."""

import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ebyframe import Estimates

# The estimate, the standard error, the statistic under each law, the p-value and the limits.
HEADERS = {
    "broom": (
        "estimate",
        "std.error",
        "statistic",
        "statistic",
        "p.value",
        "conf.low",
        "conf.high",
    ),
    "R": ("Estimate", "Std. Error", "z value", "t value", "p", "2.5 %", "97.5 %"),
    "PLINK": ("BETA", "SE", "Z_STAT", "T_STAT", "P", "L95", "U95"),
}


def written(rng, digits):
    """A table, the true values, and whether anything in it depends on the degrees of freedom."""
    n_rows, style = rng.choice([1, 4, 40]), rng.choice(list(HEADERS))
    scale = rng.choice(["linear", "ratio, error of the log", "ratio, error of the ratio"])
    df = rng.choice([np.inf, np.inf, 4, 10, 30])
    se = rng.uniform(0.05, 0.5, n_rows)
    noise = stats.t.ppf(rng.random(n_rows), df)
    t = rng.choice([0, 5]) * rng.choice([-1, 1], n_rows) + noise
    b, reach = t * se, stats.t.isf(0.025, df) * se
    shown = (lambda x: x) if scale == "linear" else np.exp
    name, error, z_name, t_name, p, lower, upper = HEADERS[style]
    optional = [
        {error: se * np.exp(b) if scale.endswith("the ratio") else se},
        {z_name if df == np.inf else t_name: t},
        {p: 2 * stats.t.sf(np.abs(t), df)},
        {lower: shown(b - reach), upper: shown(b + reach)},
    ]
    kept = [bool(rng.integers(1, 16) >> at & 1) for at in range(4)]
    kept[rng.integers(4)] |= not any(kept)
    table = {"OR" if name == "BETA" and scale != "linear" else name: shown(b)}
    for columns, keep in zip(optional, kept, strict=True):
        table |= columns if keep else {}
    if has_df := rng.random() < 0.3:
        table["df"] = np.full(n_rows, df)
    table = {key: [float(f"{x:.{digits}g}") for x in column] for key, column in table.items()}
    shows_df = sum(kept) > 1 and any(kept[2:])
    if scale != "linear" and not (kept[0] and kept[3]):
        # Ratios are taken to be normal, which three digits of a weak effect cannot deny.
        shows_df &= np.abs(t).max() > 1
    return pd.DataFrame(table), b, se, df, has_df or shows_df


def outcome(table, b, se, df, shows_df):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            read = Estimates.from_table(table)
        except ValueError:
            return "refused"
    assert not any(issubclass(each.category, RuntimeWarning) for each in caught)
    if caught:
        return "warned"
    # Where nothing shows a t law, the table is to the digit that of some normal estimates.
    tail = 0.0005 if shows_df else 0.025
    width, true_width = read.stderr * stats.t.isf(tail, read.df), se * stats.t.isf(tail, df)
    is_right = np.abs(read.estimate - b) < 0.5 * se
    if shows_df or df == np.inf:
        is_right &= np.abs(width / true_width - 1) < 0.12
    elif table.shape[1] > 2 or table.columns[1] in ("std.error", "Std. Error", "SE"):
        is_right &= np.minimum(abs(read.stderr / se - 1), abs(width / true_width - 1)) < 0.12
    else:
        is_right &= read.stderr > 0.88 * se
    # A standard error that rounding has hidden is missing, and fit warns of that.
    assert (is_right | np.isnan(read.stderr)).all(), (
        table[~is_right],
        read.reading,
        se[~is_right],
        df,
    )
    return "read"


@pytest.mark.parametrize(
    ("digits", "n_tables"),
    [(3, 160), (15, 40), pytest.param(3, 1500, marks=pytest.mark.slow)],
)
def test_no_table_is_misread_in_silence(digits, n_tables):
    rng = np.random.default_rng(0)
    counts = Counter(outcome(*written(rng, digits)) for _ in range(n_tables))
    assert counts["read"] > 0.7 * n_tables, counts
    assert counts["refused"] < 0.03 * n_tables, counts
