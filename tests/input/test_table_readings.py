"""A table is read in the way that its own figures bear out."""

import io
import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from ebyframe import CalibratedEBY, Estimates
from ebyframe.exceptions import GuaranteeWarning
from ebyframe.selection import ExcludesNull

INF, Z = np.inf, stats.norm.isf(0.025)
# Divided so that they show no rounding.
B, SE = np.array([[0.9, -0.2, 0.05, 1.4, -0.7], [0.3, 0.25, 0.1, 0.35, 0.4]]) / [[1.003], [1.007]]
T = B / SE


def p_of(t, df=INF):
    return 2 * stats.t.sf(np.abs(t), df)


def read(columns, **options):
    table = pd.read_csv(io.StringIO(columns)) if isinstance(columns, str) else pd.DataFrame(columns)
    return Estimates.from_table(table, **options)


def assert_is(found, df=INF, rtol=1e-6):
    expected = np.broadcast_arrays(B, SE, df)
    np.testing.assert_allclose([found.estimate, found.stderr, found.df], expected, rtol=rtol)


def shared(name):
    if not (folder := os.environ.get("EBYFRAME_DATA")):
        pytest.skip(f"EBYFRAME_DATA does not name a folder with tables/{name}")
    return pd.read_csv(Path(folder, "tables", name), sep="," if name.endswith("csv") else r"\s+")


@pytest.mark.parametrize(
    ("name", "first", "label", "size"),
    [
        ("broom_cox_exponentiated.csv", (0.01774, 0.18066, INF), "trt", 1),
        ("broom_cox_robust.csv", (-1.09535, 0.31555, INF), "treatrIFN-g", 5),
        ("broom_glmer.csv", (-1.39834, 0.23121, INF), "(Intercept)", 5),
        ("broom_glmer_exponentiated.csv", (-1.39834, 0.23121, INF), "(Intercept)", 5),
        ("broom_emmeans_odds.csv", (-1.14029, 0.3191, INF), "spontaneous0 / spontaneous1", 3),
        ("emmeans_odds.csv", (-1.14029, 0.3191, INF), "spontaneous0 / spontaneous1", 3),
        ("emmeans_pairs.csv", (16.3333, 5.1573, 48), "A L - B L", 15),
        ("emmeans_means.csv", (44.5556, 3.64676, 48), ("A", "L"), 6),
        ("broom_many_models.csv", (45.8361, 4.78694, 8), (4, "(Intercept)"), 9),
        ("r_lm_summary.csv", (31.5757, 3.53333, 4), "(Intercept)", 3),
        ("plink2_linear.tsv", (0.12382, 0.33929, 17), "snp0", 40),
        ("plink2_covariates.tsv", (-0.06871, 0.19353, INF), "snp0", 40),
        ("regenie.txt", (0.07757, 0.23, INF), 1, 40),
        ("deseq2_wald.csv", (1.70458, 2.10785, INF), "gene1", 200),
        ("deseq2_lrt.csv", (1.70458, 2.10785, INF), "gene1", 200),
        ("pydeseq2.csv", (-0.11476, 0.34673, INF), "g0", 200),
        ("limma.csv", (1.6104, 0.31919, 9.952), "g1", 400),
    ],
)
def test_real_output(name, first, label, size):
    found = Estimates.from_table(shared(name))
    np.testing.assert_allclose([found.estimate[0], found.stderr[0], found.df[0]], first, rtol=2e-4)
    assert (found.names[0], len(found.names)) == (label, size)


def test_real_degrees_of_freedom_by_row():
    table = shared("plink2_linear.tsv")
    np.testing.assert_allclose(Estimates.from_table(table).df, table["OBS_CT"] - 2, rtol=0.01)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("broom_tukey.csv", "simultaneous"),
        ("pydeseq2_shrunken.csv", "disagrees with 'stat'.*shrunken"),
        ("limma_treat.csv", "disagrees with 'P.Value'.*treat"),
    ],
)
def test_real_output_that_cannot_be_used(name, message):
    with pytest.raises(ValueError, match=message):
        Estimates.from_table(shared(name))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("estimate,std.error,statistic,p.value\n1.018,.181,.098,.92", (np.log(1.018), 0.181, INF)),
        ("Estimate,Std. Error,t value,Pr(>|t|)\n.176,.0719,2.45,.058", (0.176, 0.0719, 5)),
        ("beta,odds_ratio,ci_lower,ci_upper\n.18,NA,.082,.278", (0.18, 0.05, INF)),
        ("beta,odds_ratio,ci_lower,ci_upper\nNA,1.197,1.085,1.32", (0.18, 0.05, INF)),
        ("hazard_ratio,standard_error,p_value\n2.014,.2,4.65e-4", (0.7, 0.2, INF)),
        ("BETA,SE,df\n.5,.2,10", (0.5, 0.2, 10)),
        ("BETA,SE,P\n.9,.2,<.0001", (0.9, 0.2, INF)),
    ],
)
def test_single_rounded_rows(text, expected):
    found = read(text)
    np.testing.assert_allclose(np.ravel([found.estimate, found.stderr, found.df]), expected, 0.01)


OR = np.exp(B)
EACH = np.array([5, 5, 9, 9, 22])
REACH = stats.t.isf(0.025, 6) * SE


@pytest.mark.parametrize(
    ("columns", "df"),
    [
        ({"BETA": B, "SE": SE, "P": p_of(T, 10)}, 10),
        ({"BETA": B, "SE": SE, "T_STAT": T, "P": p_of(T, EACH)}, EACH),
        ({"BETA": B, "SE": SE, "CHISQ": T**2, "LOG10P": -np.log10(p_of(T))}, INF),
        ({"BETA": B, "OR": OR, "L95": OR / np.exp(Z * SE), "U95": OR * np.exp(Z * SE)}, INF),
        ({"estimate": OR, "std.error": OR * SE, "statistic": T}, INF),
        ({"estimate": B, "std.error": SE / 2, "robust.se": SE, "statistic": T}, INF),
        ({"estimate": B, "std.error": SE, "robust.se": SE / 2, "statistic": T}, INF),
        ({"estimate": B, "std.error": SE, "statistic": T**2, "p.value": p_of(T)}, INF),
        ({"estimate": B, "std.error": SE, "conf.low": B - REACH, "conf.high": B + REACH}, 6),
        ({"estimate": B, "p.value": p_of(T, 6), "conf.low": B - REACH, "conf.high": B + REACH}, 6),
        ({"estimate": B, "SE": SE, "df": 7, "null": 1, "t.ratio": (B - 1) / SE}, 7),
        ({"estimate": B, "SE": SE, "df": 7, "t.ratio": T, "p.value": p_of(T, 7) ** 0.5}, 7),
        ({"logFC": B, "logCPM": 3, "PValue": p_of(T), "FDR": 1}, INF),
        ({"logFC": B, "F": T**2, "PValue": p_of(T, 8)}, 8),
        ({"scores": T, "logfoldchanges": B, "pvals": p_of(T), "pvals_adj": 1}, INF),
        ({"coef": B, "exp(coef)": OR, "se(coef)": SE, "z": T}, INF),
    ],
)
def test_readings(columns, df):
    assert_is(read(columns), df)


@pytest.mark.parametrize("reach", [(1.645, 1.645), (1.85, 2.1)])
def test_limits_at_another_level_or_from_a_profile(reach):
    limits = {"conf.low": B - reach[0] * SE, "conf.high": B + reach[1] * SE}
    assert_is(read({"estimate": B, "std.error": SE, "p.value": p_of(T), **limits}))


def test_the_summary_of_statsmodels(frame):
    result = sm.OLS(frame.d[:9], sm.add_constant(frame.cost[:9])).fit()
    printed = pd.read_csv(io.StringIO(result.summary().tables[1].as_csv()), index_col=0)
    for table, rtol in ((result.summary2().tables[1], 1e-6), (printed, 0.03)):
        found = Estimates.from_table(table)
        np.testing.assert_allclose([found.stderr, found.df], [result.bse, [7, 7]], rtol)


def test_the_reading_is_said_and_stored():
    found = pickle.loads(pickle.dumps(read({"OR": OR, "SE": OR * SE, "P": p_of(T)})))
    assert "'SE' as that of the ratio, and the normal law. Reproduces 'P'." in found.reading
    assert "Read as the logarithm of 'OR'" in found.reading
    assert "No other column checks" in read({"BETA": B, "SE": SE}).reading


@pytest.mark.parametrize(
    ("columns", "message", "advice", "df"),
    [
        ({"estimate": OR, "std.error": SE}, "scale='ratio'", {"stderr_scale": "log"}, INF),
        ({"estimate": OR, "p.value": p_of(T)}, "scale='ratio'", {"scale": "ratio"}, INF),
        ({"OR": OR, "SE": OR * SE}, "stderr_scale='ratio'", {"stderr_scale": "ratio"}, INF),
        ({"b": B, "se": SE, "robust.se": 2 * SE}, "as stderr", {"stderr": "se"}, INF),
        ({"logFC": B, "AveExpr": 1, "P.Value": p_of(T, 5), "B": -T}, "Give df", {"df": 5}, 5),
        ({"b": B, "se": SE, "F": 0.2, "p": p_of(T)}, "statistic=False", {"statistic": False}, INF),
        ({"b": B, "se": SE, "p": "0,05"}, "pvalue=False", {"pvalue": False}, INF),
        ({"b": B, "se": SE, "p": 7.3}, "pvalue=False", {"pvalue": False}, INF),
        ({"Estimate": B, "Std. Error": SE, "t value": T}, "Give df", {"df": 5}, 5),
        (
            {"log2FoldChange": B, "lfcSE": SE, "stat": 4 + T, "pvalue": stats.chi2.sf(4 + T, 3)},
            "several terms",
            {"statistic": False, "pvalue": False},
            INF,
        ),
        (
            {"log2FoldChange": B, "lfcSE": SE, "stat": np.maximum(abs(B) - 0.5, 0) / SE},
            "threshold",
            {"statistic": False, "pvalue": False},
            INF,
        ),
        (
            {"b": B, "se": SE, "z": T, "lower": B - 4 * SE, "upper": B + 4 * SE},
            "lower=False",
            {"lower": False},
            INF,
        ),
    ],
)
def test_a_warning_and_its_advice(columns, message, advice, df):
    with pytest.warns(GuaranteeWarning, match=message):
        read(columns)
    assert_is(read(columns, **advice), df)


@pytest.mark.parametrize(
    ("columns", "message", "advice"),
    [
        ({"lift": B, "noise": SE}, "estimate='...'", {"estimate": "lift", "stderr": "noise"}),
        ({"b": B, "FDR": 0.5, "raw": p_of(T)}, "unadjusted pvalue", {"pvalue": "raw"}),
        ({"Estimate": B, "DF": 1, "StdErr": SE, "p": p_of(T)}, "df=False", {"df": False}),
        ({"OR": B, "SE": SE}, "scale='linear'", {"scale": "linear"}),
        ({"b": B, "se": SE, "p": p_of(T) / 2}, "with 'p'.*pvalue=False", {"pvalue": False}),
        ({"b": B, "se": 2 * SE, "p": p_of(T)}, "with 'p'.*stderr=False", {"stderr": False}),
        ({"b": B, "p": p_of(T), "lower": B - SE, "upper": B + SE}, "level", {"level": 1 - p_of(1)}),
    ],
)
def test_a_refusal_and_its_advice(columns, message, advice):
    with pytest.raises(ValueError, match=message):
        read(columns)
    assert_is(read(columns, **advice))


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ("BETA,SE,p.value\n2.4,0.36,6.3e-5", {}, "'SE', which disagrees with 'p.value'"),
        ({"log2FoldChange": B / 2, "lfcSE": SE * 0.7, "stat": T}, {}, "shrunken"),
        ({"log2FoldChange": B, "lfcSE": SE, "svalue": 0.1}, {}, "'svalue' shows"),
        ("estimate,conf.low,conf.high,adj.p.value\n1,0,2,.05", {}, "simultaneous"),
        ("ID BETA SE\nrs1 1 2", {}, r"sep=r'\\s\+'"),
        ("BETA,SE\n", {}, "no rows"),
        ({"b": B, "se": SE}, {"stderr": "sd"}, "stderr='sd' is not a column.*'se'"),
        ({"b": B, "se": SE}, {"lower": "se"}, "both lower and upper"),
        ({"b": B, "se": SE}, {"scale": "log"}, "scale must be one of"),
        ({"b": B, "se": SE}, {"df": 0}, "df must be positive"),
        ({"b": B, "se": SE, "k": 1}, {"names": "k"}, "Duplicate names"),
        ("b,se\n1.5,1\n#DIV/0!,1", {}, "'b' holds text, such as '#DIV/0!'"),
        ({"b": B, "p": 7.3}, {}, "'p' is not between 0 and 1"),
    ],
)
def test_refusals(columns, options, message):
    with pytest.raises(ValueError, match=message):
        read(columns, **options)


def test_rounding_that_hides_the_standard_error():
    with pytest.warns(GuaranteeWarning, match="more digits"):
        read({"OR": [2.46, 0.82, 1.01, 4.06, 0.5], "P": p_of(T)})


def test_one_contradiction_among_many_rows_is_no_discovery(rng):
    b = rng.normal(0, 0.36, 20_000)
    table = {"BETA": [*b, 2.4], "SE": 0.36, "p.value": [*p_of(b / 0.36), 6.3e-5]}
    with pytest.warns(GuaranteeWarning, match="rows 20000, 'p.value' disagrees"):
        found = read(table)
    assert found.stderr[-1] == pytest.approx(2.4 / stats.norm.isf(6.3e-5 / 2))
    assert len(CalibratedEBY(n_parameters=10**6).fit(found).report(ExcludesNull())) == 0


def test_one_row_among_many_has_its_own_degrees_of_freedom(rng):
    t, df = np.append(rng.normal(size=20_000), 3), np.append(np.full(20_000, 50), 4)
    found = read({"estimate": t, "std.error": 1, "p.value": p_of(t, df)})
    np.testing.assert_allclose(found.df, df, rtol=1e-6)


def test_limits_at_1_96_are_normal(rng):
    z = rng.normal(0, 2, 500)
    found = read({"OR": np.exp(z), "L95": np.exp(z - 1.96), "U95": np.exp(z + 1.96), "P": p_of(z)})
    assert np.isinf(found.df).all()


def test_covariates_are_no_candidates():
    found = read("ID,TEST,BETA,SE\na,ADD,.1,.2\na,AGE,9,.1\nb,ADD,.3,.2\nb,AGE,9,.1")
    assert (list(found.names), list(found.estimate)) == (["a", "b"], [0.1, 0.3])
    assert "2 rows whose 'TEST' is ADD" in found.reading


def test_a_table_of_failed_fits_gives_no_evidence():
    assert np.isnan(read("BETA,SE,P\nNA,NA,NA\nNA,NA,NA").stderr).all()


@pytest.mark.parametrize(
    ("labels", "options", "expected"),
    [
        ({"MarkerID": ["a", "b"]}, {}, ["a", "b"]),
        ({"term": "x", "contrast": ["a", "b"]}, {}, ["a", "b"]),
        ({"model": [4, 6], "term": "x"}, {}, [(4, "x"), (6, "x")]),
        ({"site": "n", "dose": ["a", "b"]}, {}, [("n", "a"), ("n", "b")]),
        ({"SNP": ["a", "a"]}, {}, [("a", 0), ("a", 1)]),
        ({"SNP": ["a", "b"], "n": [7, 8]}, {"names": ["n", "SNP"]}, [(7, "a"), (8, "b")]),
        ({"n": [7, 8]}, {}, [0, 1]),
    ],
)
def test_names(labels, options, expected):
    assert list(read({**labels, "beta": B[:2], "se": SE[:2]}, **options).names) == expected


def test_a_models_column_may_come_last():
    found = read({"term": [*"abab"], "beta": B[:4], "se": SE[:4], "model": [1, 1, 2, 2]})
    assert found.names[-1] == (2, "b")


def test_intervals_of_student():
    assert_is(Estimates.from_interval(B - REACH, B + REACH, df=6), 6)
