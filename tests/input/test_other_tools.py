"""Tables that other tools write."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

from ebyframe import Estimates
from ebyframe.classical import StudentCI

Z = stats.norm.isf(0.025)


@pytest.fixture
def truth(rng):
    return pd.DataFrame({"b": rng.normal(0, 1, 300), "se": rng.uniform(0.1, 0.4, 300)})


def pvalues(truth, df=np.inf):
    return 2 * stats.t.sf(np.abs(truth["b"] / truth["se"]), df)


def assert_reads(estimates, truth, df=np.inf, rtol=1e-6):
    expected = StudentCI().fit(Estimates(truth["b"], truth["se"], df))
    np.testing.assert_allclose(estimates.estimate, truth["b"], rtol=max(rtol, 1e-9), atol=1e-12)
    widths = [np.ptp(f.interval(1e-4), axis=0) for f in (StudentCI().fit(estimates), expected)]
    np.testing.assert_allclose(*widths, rtol=rtol)


def test_intervals_and_pvalues(truth):
    lower, upper = (truth["b"] + way * stats.norm.isf(0.05) * truth["se"] for way in (-1, 1))
    assert_reads(Estimates.from_interval(lower, upper, level=0.9), truth)
    assert_reads(Estimates.from_interval(np.exp(lower), np.exp(upper), level=0.9, log=True), truth)
    assert_reads(Estimates.from_pvalues(truth["b"], pvalues(truth, 7), df=7), truth, 7)


def test_what_cannot_be_recovered_stays_in_k():
    read = Estimates.from_pvalues([9.0, 4.0, 1.0, 0.0, 2.0], [0, 0.001, 1, 0.5, np.nan])
    np.testing.assert_allclose(read.stderr, np.array([9, 4, *[np.nan] * 3]) / stats.norm.isf(5e-4))
    assert np.isnan(Estimates.from_pvalues([9.0], [0]).stderr)
    assert np.isnan(Estimates.from_interval([0, 1], [2, np.inf], log=True).stderr).all()


def test_limma_with_three_digits(truth):
    table = pd.DataFrame(
        {"logFC": truth["b"], "t": truth["b"] / truth["se"], "P.Value": pvalues(truth, 6.5)}
    )
    assert_reads(Estimates.from_table(table), truth, 6.5)
    assert_reads(Estimates.from_table(table.map(lambda x: float(f"{x:.3g}"))), truth, 6.5, 0.02)


def test_broom(truth):
    terms = [f"x{at}" for at in range(300)]
    table = pd.DataFrame({"term": terms, "estimate": truth["b"], "std.error": truth["se"]})
    table = table.assign(statistic=truth["b"] / truth["se"])
    linear = Estimates.from_table(pl.from_pandas(table.assign(**{"p.value": pvalues(truth, 12)})))
    assert_reads(linear, truth, 12)
    assert list(linear.names) == terms
    odds = table.assign(estimate=np.exp(truth["b"]), **{"p.value": pvalues(truth)})
    assert_reads(Estimates.from_table(odds), truth, rtol=1e-4)


@pytest.mark.parametrize(
    "columns", [["BETA", "SE"], ["OR", "SE", "P"], ["OR", "L95", "U95"], ["OR", "P"]]
)
def test_association_studies(truth, columns):
    b, se = truth["b"], truth["se"]
    table = {
        "BETA": b,
        "SE": se,
        "OR": np.exp(b),
        "L95": np.exp(b - Z * se),
        "U95": np.exp(b + Z * se),
    }
    assert_reads(Estimates.from_table(pd.DataFrame(table).assign(P=pvalues(truth))[columns]), truth)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: Estimates.from_table(pd.DataFrame({"change": [1], "PValue": [0.1]})),
            "looked for.*DESeq2",
        ),
        (lambda: Estimates.from_table(pd.DataFrame({"OR\tp": ["1\t1"]})), "read it with sep="),
        (
            lambda: Estimates.from_table(
                pd.DataFrame({"log2FoldChange": [1], "lfcSE": 1, "pvalue": 0.01})
            ),
            "shrunken",
        ),
        (lambda: Estimates.from_interval([2], [1]), "lower is above upper"),
        (lambda: Estimates.from_interval([1], [2], level=95), "level must be"),
        (lambda: Estimates.from_interval([-1], [2], log=True), "logarithms already"),
        (lambda: Estimates.from_pvalues([1], [7.3]), "not their logarithms"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.filterwarnings("ignore::ebyframe.exceptions.NoEvidenceWarning")
def test_real_tables_give_their_own_pvalues(deseq2, glioma):
    genes = StudentCI().fit(Estimates.from_table(deseq2))
    np.testing.assert_allclose(genes.pvalue(0), deseq2["pvalue"].fillna(1), rtol=1e-6)
    snps = StudentCI().fit(Estimates.from_table(glioma))
    ends = glioma[["OR_95._CI_l", "OR_95._CI_u"]].to_numpy().T
    np.testing.assert_allclose(np.exp(snps.interval(0.05)), ends, rtol=2e-3)
