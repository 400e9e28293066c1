"""Figures stay with their own row, and with their own estimate."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ebyframe import Counts, Estimates, Moments
from ebyframe.exceptions import DataQualityWarning, GuaranteeWarning

STORES = pd.DataFrame({"store": [2, 0, 1], "sales": [90, 10, 50], "visits": 100, "p": 0.01})
READERS = [
    lambda d, names: (Counts(d.sales, d.visits, names), "count"),
    lambda d, names: (Moments(d.visits, d.sales, d.p, names), "mean"),
    lambda d, names: (Estimates(d.sales, d.p, d.visits, names), "estimate"),
    lambda d, names: (Estimates.from_interval(d.sales - 1, d.sales + 1, names=names), "estimate"),
    lambda d, names: (Estimates.from_pvalues(d.sales, d.p, names=names), "estimate"),
]


def sales(read, table, names):
    summary, field = read(table, names)
    return list(zip(summary.names, getattr(summary, field), strict=True))


@pytest.mark.parametrize("read", READERS)
def test_columns_of_one_frame_are_paired_row_by_row(read):
    text = STORES.assign(store=[*"cab"])
    for table in (STORES, text, STORES.set_axis([7, 7, 0]), STORES[::-1]):
        assert sales(read, table, table.store) == list(zip(table.store, table.sales, strict=True))
    assert sales(read, STORES, STORES.store.sort_values()) == [(0, 10), (1, 50), (2, 90)]
    assert sales(read, text, text.store[1:]) == [("a", 10), ("b", 50)]


@pytest.mark.parametrize("read", READERS)
@pytest.mark.parametrize("kind", [list, pd.Index, np.array, pd.Series])
def test_other_names_pick_from_labelled_series(read, kind):
    by_store = STORES.set_index("store").sort_index()
    assert sales(read, by_store, kind([1, 2, 0])) == [(1, 50), (2, 90), (0, 10)]
    assert sales(read, by_store, kind([2])) == [(2, 90)]


@pytest.mark.parametrize("names", [STORES.store[1:], STORES.store.to_numpy()])
def test_names_that_could_be_either_are_warned_of(names):
    with pytest.warns(DataQualityWarning, match="looked up among the row labels of count"):
        Counts(STORES.sales, 100, names)


def test_trials_are_not_added_to_an_exposure():
    rate = Counts([2], 3.5, exposure=True)
    for first, second in [(Counts([1], 10), rate), (rate, Counts([1], 10))]:
        with pytest.raises(ValueError, match="exposure=True.*both or to neither"):
            first + second
    assert (Counts([0], 0) + rate).exposure


def figures(estimate, stderr):
    z = estimate / stderr
    reach = stats.norm.isf(0.025) * stderr
    return {
        "standard_error": {"standard_error": stderr},
        "z": {"z": z},
        "p": {"p_value": 2 * stats.norm.sf(z)},
        "limits": {"ci_lower": estimate - reach, "ci_upper": estimate + reach},
    }


PLAIN = np.array([0.512345, 0.412345, 0.312345])
OWN = np.array([0.454321, 0.434321, 0.254321])
OWN_ERROR = np.array([0.312345, 0.223456, 0.134567])


@pytest.mark.parametrize("plain", ["standard_error", "p"])
@pytest.mark.parametrize("own", ["standard_error", "z", "p", "limits"])
@pytest.mark.parametrize(
    ("estimate", "pattern"),
    [
        ("lc_winrate", "lc_{}"),
        ("winrate.lc", "{}.lc"),
        ("lc_winrate", "lc_winrate_{}"),
        ("length_controlled_winrate", "lc_{}"),
    ],
)
def test_an_estimate_takes_the_figures_with_its_prefix_or_suffix(estimate, pattern, own, plain):
    columns = {pattern.format(key): x for key, x in figures(OWN, OWN_ERROR)[own].items()}
    plain_error = np.full(3, 0.212345)
    table = pd.DataFrame(
        {"win_rate": PLAIN, estimate: OWN} | figures(PLAIN, plain_error)[plain] | columns
    )
    read = Estimates.from_table(table, estimate=estimate, df=np.inf, scale="linear")
    np.testing.assert_allclose(read.stderr, OWN_ERROR, rtol=1e-4)
    read = Estimates.from_table(table, estimate="win_rate", df=np.inf, scale="linear")
    np.testing.assert_allclose(read.stderr, plain_error, rtol=1e-4)


def test_a_named_error_takes_its_own_estimate():
    table = pd.DataFrame({"beta": PLAIN, "se": 0.1, "beta_male": OWN, "se_male": OWN_ERROR})
    np.testing.assert_allclose(Estimates.from_table(table, stderr="se_male").estimate, OWN)
    np.testing.assert_allclose(Estimates.from_table(table).stderr, 0.1)


@pytest.mark.parametrize(
    ("others", "doubt"),
    [
        ({"se": 0.1, "win_rate": PLAIN}, "may be that of 'win_rate'"),
        ({"se": 0.1, "boot_se": 0.2}, "may be 'boot_se'"),
        ({"lc_se": 0.1, "lc_std_error": 0.2}, "'lc_std_error' fits as well"),
    ],
)
def test_an_open_pairing_is_warned_of(others, doubt):
    table = pd.DataFrame({"lc_winrate": OWN} | others)
    with pytest.warns(GuaranteeWarning, match=f"{doubt}. Name the right one as stderr"):
        Estimates.from_table(table, estimate="lc_winrate", scale="linear")
    Estimates.from_table(table, estimate="lc_winrate", stderr=next(iter(others)), scale="linear")
