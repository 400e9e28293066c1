import itertools
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import f1_score, roc_auc_score

from ebyframe import Counts, Leaderboard
from ebyframe.classical import RobustCI
from ebyframe.estimands import Mean, Paired, Score
from ebyframe.exceptions import GuaranteeWarning

OWN = {"candidate": "model", "value": "score"}
MODELS = [*"abc"]
NAMES_OF_PARTS = r"RobustCI|StudentCI|Mean\(|Paired|Difference|ArmPairs|Winners|EBY|\bby=|\barms?\b"


def melted(wide):
    kept = [name for name in wide if name not in MODELS]
    return wide.reset_index().melt(["index", *kept], var_name="model", value_name="score")


def estimates(board):
    return board.report().to_frame()["estimate"].sort_index().to_numpy()


def ends(report):
    return np.array([report.lower, report.upper])


@pytest.fixture
def wide(rng):
    scores = pd.DataFrame(rng.normal([0, 0.5, 1], size=(80, 3)), columns=MODELS)
    return scores.assign(w=rng.uniform(1, 3, 80))


@pytest.fixture
def gappy(wide, rng):
    return wide.mask(np.column_stack([rng.random((80, 3)) < 0.2, [False] * 80]))


def test_weighted_means_with_gaps_are_those_of_the_rows_that_each_has(gappy):
    present = [gappy.dropna(subset=name) for name in MODELS]
    expected = [
        np.average(x[name], weights=x["w"]) for name, x in zip(MODELS, present, strict=True)
    ]
    options = {"weights": "w", "nan_policy": "omit"}
    long = melted(gappy)
    for board in (
        Leaderboard(**options).fit(gappy),
        Leaderboard(**OWN, item="index", **options).fit(long),
        Leaderboard(**OWN, item="index", **options).fit(long.dropna()),
        Leaderboard(**OWN, **options).fit(long.drop(columns="index")),
    ):
        np.testing.assert_allclose(estimates(board), expected)
        alone = RobustCI(Mean(weights="w")).fit(present[2][["c", "w"]]).interval(0.1)
        np.testing.assert_allclose(ends(board.report())[:, :1], alone)
        assert "weighted by 'w'" in str(board.report())


def test_a_pair_is_compared_on_the_items_that_both_have(gappy):
    board = Leaderboard(nan_policy="omit").fit(gappy[MODELS])
    both = gappy[["a", "c"]].dropna()
    gap = board.compare("c", "a")
    assert gap.estimate[0] == pytest.approx((both["c"] - both["a"]).mean())
    np.testing.assert_allclose(ends(gap), RobustCI(Paired("a")).fit(both).interval(0.1 / 3))
    assert f"{gappy['a'].isna().sum()} of 'a'" in str(board.report())


def test_passes_with_gaps_stay_exact_and_a_candidate_with_few_is_not_first():
    wide = pd.DataFrame({"few": [1, 1] + [np.nan] * 98, "many": [1, 1, 1, 1, 0] * 20})
    with pytest.warns(GuaranteeWarning, match=r"'few', 98\.0% are missing.*'many', 0\.0%"):
        report = Leaderboard(nan_policy="omit").fit(wide).report()
    assert list(report.names) == ["many", "few"]
    exact = [stats.binomtest(k, n).proportion_ci(0.9) for k, n in [(80, 100), (2, 2)]]
    np.testing.assert_allclose(ends(report).T, exact)


@pytest.mark.parametrize(("metric", "theirs"), [("roc_auc", roc_auc_score), ("f1", f1_score)])
def test_each_model_is_scored_on_its_own_rows(gappy, rng, metric, theirs):
    table = gappy.assign(y=rng.integers(2, size=80).astype(float))
    if metric == "f1":
        table[MODELS] = (table[MODELS] > 0).mask(table[MODELS].isna()).astype(float)
    table.loc[:2, "y"] = np.nan

    def score(name, rows):
        return theirs(rows["y"], rows[name], sample_weight=rows["w"])

    board = Leaderboard(metric=metric, weights="w", nan_policy="omit").fit(table, "y")
    expected = [score(name, table.dropna(subset=[name, "y"])) for name in MODELS]
    np.testing.assert_allclose(estimates(board), expected)
    both = table.dropna(subset=["a", "c", "y"])
    gap = board.compare("c", "a")
    assert gap.estimate[0] == pytest.approx(score("c", both) - score("a", both))
    paired = RobustCI(Score(metric, baseline="a", weights="w")).fit(both[[*"acw"]], both["y"])
    np.testing.assert_allclose(ends(gap), paired.interval(0.1 / 3))


def test_the_refusal_names_every_incomplete_column_and_the_way_out(gappy):
    gappy.loc[0, "w"] = np.nan
    with pytest.raises(ValueError, match="'a'.*'b'.*'c'.*'w', given as weights.*nan_policy='omit'"):
        Leaderboard(weights="w").fit(gappy)
    with pytest.raises(ValueError, match="'score', given as value.*'w'.*nan_policy='omit'"):
        Leaderboard(**OWN, weights="w").fit(melted(gappy))
    with pytest.raises(ValueError, match="'a'.*'y', given as y.*nan_policy='omit'"):
        Leaderboard(metric="r2").fit(gappy[MODELS], gappy["w"].to_numpy())
    with pytest.raises(ValueError, match="lack some of.*nan_policy='omit'"):
        Leaderboard(**OWN, item="index").fit(melted(gappy).dropna())


def test_what_weights_and_omission_cannot_mend_is_refused(wide):
    long = melted(wide)
    for options, X, message in [
        ({"weights": "w"}, wide.assign(w=0), "is 0 in every row"),
        ({"weights": "w"}, wide.assign(w=-1), "given as weights, is negative"),
        ({"weights": "w"}, Counts([1, 2], 5), "no columns to name"),
        ({"weights": "w"}, wide[["w"]], "no column for a candidate"),
        ({"weights": "w", "item": "index"} | OWN, long.assign(w=long.index + 1), "several weights"),
        ({"item": "row"} | OWN, long.assign(row=long.index), "hardly share"),
        ({}, wide.assign(w=np.nan), "Every result of 'w' is missing"),
    ]:
        with pytest.raises(ValueError, match=message):
            Leaderboard(nan_policy="omit", **options).fit(X)


def test_whole_clusters_that_go_missing_by_chance_are_no_sign_of_bias(rng):
    site = np.arange(2000) // 50
    wide = pd.DataFrame(rng.normal(size=(2000, 3)), columns=MODELS)
    wide = wide.mask(site[:, None] < [2, 4, 7])
    Leaderboard(clusters="site", nan_policy="omit").fit(wide.assign(site=site))
    with pytest.warns(GuaranteeWarning, match="lose different rows"):
        Leaderboard(nan_policy="omit").fit(wide)


def crossed():
    forms = ["wide", "long", "repeats", "own rows", "predictions"]
    every = itertools.product(forms, ["numbers", "passes"], *[[False, True]] * 3)
    for at, case in enumerate(every):
        yield pytest.param(at, *case, marks=[pytest.mark.slow] * (at % 7 > 0))


@pytest.mark.parametrize(
    ("seed", "form", "kind", "clustered", "weighted", "has_gaps"), [*crossed()]
)
def test_every_combination_works_or_is_refused_with_the_reason(
    seed, form, kind, clustered, weighted, has_gaps
):
    rng = np.random.default_rng(seed)
    names = [f"m{at}" for at in range(rng.choice([3, 10], p=[0.7, 0.3]))]
    values = rng.gamma(4, size=(80, len(names)))
    values = 1.0 * (values > 3) if kind == "passes" else values
    values[has_gaps & (rng.random(values.shape) < 0.1)] = np.nan
    weights = rng.uniform(1, 3, 40).repeat(2) if weighted else np.ones(80)
    X = pd.DataFrame(values, columns=names)
    design = {"clusters": np.arange(80) // 4} if clustered else {}
    design |= {"weights": weights} if weighted else {}
    X = X.assign(**design)
    options = {name: name for name in design} | {
        "n_best": rng.choice([None, 1, 2]),
        "higher_is_better": rng.choice([None, True, False]),
        "rank_by": str(rng.choice(["auto", "estimate", "cautious", "expected"])),
    }
    y = None
    scores = pd.DataFrame(values, columns=names)
    if form == "predictions":
        y = rng.integers(2, size=80)
        options["metric"] = "accuracy" if kind == "passes" else "mean_absolute_error"
        scores = scores.sub(y, axis=0).abs()
        scores = 1 - scores if kind == "passes" else scores
    elif form != "wide":
        X = X.reset_index().melt(["index", *design], var_name="model", value_name="score")
        options |= OWN if form == "own rows" else OWN | {"item": "index"}
    if form == "repeats":
        X["index"] //= 2
        scores = scores.groupby(scores.index // 2).mean()
        weights = weights[::2]

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if has_gaps:
            with pytest.raises(ValueError, match="nan_policy='omit'"):
                Leaderboard(**options).fit(X, y)
        if options["rank_by"] == "expected" and len(names) < 10:
            with pytest.raises(ValueError, match="ten or more"):
                Leaderboard(**options, nan_policy="omit").fit(X, y)
            options["rank_by"] = "auto"
        board = Leaderboard(**options, nan_policy="omit").fit(X, y)
        report = board.report()
        ranks = board.ranks()
        gap = board.compare("m2", "m0")
    for notice in caught:
        assert notice.category.__module__ == "ebyframe.exceptions", notice
        assert not re.search(NAMES_OF_PARTS, str(notice.message)), notice

    means = scores.mul(weights, axis=0).sum() / scores.notna().mul(weights, axis=0).sum()
    np.testing.assert_allclose(report.estimate, means[report.names])
    assert list(report.names) == list(ranks.index[: options["n_best"]])
    assert np.isfinite([*report.lower, *report.upper, *gap.lower, *gap.upper]).all()
    assert (ranks["rank_lower"] <= ranks["rank_upper"]).all()
    expected_gap = means["m2"] - means["m0"]
    if form != "own rows":
        differences = scores["m2"] - scores["m0"]
        expected_gap = (differences * weights).sum() / (differences.notna() * weights).sum()
    assert gap.lower[0] < gap.estimate[0] == pytest.approx(expected_gap, abs=1e-12)


@pytest.mark.parametrize("dtype", ["boolean", "Int64", "Float64", "bool[pyarrow]", object])
def test_every_kind_of_missing_value_is_left_out(gappy, dtype):
    passes = (gappy[MODELS] > 0).astype("boolean").mask(gappy.isna()).astype(dtype)
    expected = (gappy[MODELS] > 0).sum() / gappy[MODELS].count()
    omit = {"nan_policy": "omit"}
    for board in (
        Leaderboard(**omit).fit(passes),
        Leaderboard(**OWN, item="index", **omit).fit(melted(passes)),
        Leaderboard(**OWN, **omit).fit(melted(passes).drop(columns="index")),
        Leaderboard(metric="accuracy", **omit).fit(passes, np.ones(80)),
    ):
        np.testing.assert_allclose(estimates(board), expected)
        assert np.isfinite(board.compare("a", "b").lower[0])


@pytest.mark.filterwarnings("ignore::ebyframe.exceptions.NoEvidenceWarning")
@pytest.mark.parametrize("kind", ["numbers", "passes", "predictions"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_two_that_share_no_item_are_not_parted(wide, kind, weights):
    X = wide[["a", "c"]] if kind == "numbers" else 1.0 * (wide[["a", "c"]] > 0.5)
    X = X.mask(np.column_stack([X.index < 40, X.index >= 40]))
    X = X.assign(w=wide["w"]) if weights else X
    metric, y = ("accuracy", np.ones(80)) if kind == "predictions" else (None, None)
    board = Leaderboard(metric=metric, weights=weights, nan_policy="omit").fit(X, y)
    assert board.ranks()["could_be_best"].all()
    gap = board.compare("a", "c")
    assert gap.lower[0] <= -1 and gap.upper[0] >= 1


def test_a_row_that_cannot_be_placed_is_left_out_for_all_and_counted(wide):
    long = melted(wide).drop(columns="index")
    long.loc[[0, 1], "model"] = [None, " "]
    long.loc[100, "w"] = np.nan
    board = Leaderboard(**OWN, weights="w", nan_policy="omit").fit(long)
    expected = Leaderboard(**OWN, weights="w").fit(long.drop(index=[0, 1, 100]))
    np.testing.assert_allclose(ends(board.report()), ends(expected.report()))
    assert "2 of 'model', 1 of 'w'" in str(board.report())
