import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn import metrics

from ebyframe import CalibratedEBY, Leaderboard
from ebyframe.classical import RobustCI, StudentCI
from ebyframe.compose import Segmented
from ebyframe.estimands import Score
from ebyframe.exceptions import DataQualityWarning, NoEvidenceWarning
from ebyframe.families import RobustMixture

THEIRS = {
    "accuracy": metrics.accuracy_score,
    "balanced_accuracy": metrics.balanced_accuracy_score,
    "precision": metrics.precision_score,
    "recall": metrics.recall_score,
    "f1": metrics.f1_score,
    "f1_macro": lambda y, x, **kw: metrics.f1_score(y, x, average="macro", **kw),
    "false_positive_rate": lambda y, x, **kw: 1 - metrics.recall_score(y, x, pos_label=0, **kw),
    "false_negative_rate": lambda y, x, **kw: 1 - metrics.recall_score(y, x, **kw),
    "true_positive_rate": metrics.recall_score,
    "true_negative_rate": lambda y, x, **kw: metrics.recall_score(y, x, pos_label=0, **kw),
    "specificity": lambda y, x, **kw: metrics.recall_score(y, x, pos_label=0, **kw),
    "selection_rate": lambda y, x, sample_weight=None: np.average(x, weights=sample_weight),
    "f1_weighted": lambda y, x, **kw: metrics.f1_score(y, x, average="weighted", **kw),
    "roc_auc": metrics.roc_auc_score,
    "average_precision": metrics.average_precision_score,
    "log_loss": metrics.log_loss,
    "brier_score": metrics.brier_score_loss,
    "mean_squared_error": metrics.mean_squared_error,
    "mean_absolute_error": metrics.mean_absolute_error,
    "root_mean_squared_error": metrics.root_mean_squared_error,
    "r2": metrics.r2_score,
}
OF_LABELS = list(THEIRS)[:13]


def predictions(rng, metric, n=150):
    y = (rng.random(n) < 0.4).astype(int)
    # Rounding makes ties.
    X = stats.norm.cdf(rng.normal(size=(n, 3)) + y[:, None] - 0.5).round(1).clip(0.05, 0.95)
    return pd.DataFrame(1 * (X > 0.5) if metric in OF_LABELS else X, columns=[*"abc"]), y


@pytest.mark.parametrize("metric", THEIRS)
@pytest.mark.parametrize("weighted", [False, True])
def test_estimates_are_scikit_learns(rng, metric, weighted):
    (X, y), w = predictions(rng, metric), rng.uniform(0, 3, 150) if weighted else None
    expected = np.array([THEIRS[metric](y, X[name], sample_weight=w) for name in X])
    X, weights = (X.assign(w=w), "w") if weighted else (X, None)
    for baseline, values in [(None, expected), ("b", expected[[0, 2]] - expected[1])]:
        fitted = RobustCI(Score(metric, baseline=baseline, weights=weights)).fit(X, y)
        np.testing.assert_allclose(fitted.estimate_, values, atol=1e-12)
        (lower, upper), (wide_lower, wide_upper) = fitted.interval(0.2), fitted.interval(0.01)
        assert (np.diff([wide_lower, lower, values, upper, wide_upper], axis=0) > 0).all()
        np.testing.assert_allclose([fitted.pvalue(lower), fitted.pvalue(upper)], 0.2, rtol=1e-6)


@pytest.mark.parametrize("metric", THEIRS)
def test_the_error_of_a_difference_is_the_jackknifes(rng, metric):
    (X, y), site = predictions(rng, metric, 600), np.arange(600) % 25
    estimand = Score(metric, baseline="b", clusters="site")
    a, b = X[["a", "b"]].to_numpy().T
    gaps = [
        THEIRS[metric](y[site != at], a[site != at]) - THEIRS[metric](y[site != at], b[site != at])
        for at in range(25)
    ]
    found = StudentCI(estimand).fit(X.assign(site=site), y).stderr_[0]
    np.testing.assert_allclose(found, np.sqrt(24 * np.var(gaps)), rtol=0.04)


@pytest.mark.parametrize(
    "metric", ["log_loss", "brier_score", *(name for name in THEIRS if name.endswith("error"))]
)
def test_the_negated_losses_mirror_the_losses(rng, metric):
    X, y = predictions(rng, metric)
    loss, negated = (RobustCI(Score(name)).fit(X, y) for name in (metric, f"neg_{metric}"))
    np.testing.assert_allclose(negated.interval(0.01), -np.array(loss.interval(0.01))[::-1])


def test_proportions_get_clopper_and_pearsons_interval():
    y, x = np.repeat([1, 1, 0, 0], [9, 3, 2, 30]), np.repeat([1, 0, 1, 0], [9, 3, 2, 30])
    cells = {"accuracy": (39, 44), "recall": (9, 12), "precision": (9, 11), "f1": (9, 14)}
    cells |= {"false_positive_rate": (2, 32), "false_negative_rate": (3, 12)}
    cells |= {"specificity": (30, 32), "selection_rate": (11, 44)}
    for metric, counts in cells.items():
        exact = np.array(stats.binomtest(*counts).proportion_ci(0.99))
        exact = 2 * exact / (1 + exact) if metric == "f1" else exact
        fitted = RobustCI(Score(metric)).fit(x[:, None], y)
        np.testing.assert_allclose(np.ravel(fitted.interval(0.01)), exact, rtol=1e-7)
        assert fitted.parameter_info_.promise.exact


def test_the_size_of_a_segment_counts_the_rows_behind_its_metric():
    y, x = np.repeat([1, 1, 0, 0], [9, 3, 2, 30]), np.repeat([1, 0, 1, 0], [9, 3, 2, 30])
    X = pd.DataFrame({"a": np.tile(x, 2), "site": np.repeat([*"pq"], 44)})
    sizes = {"accuracy": 44, "recall": 12, "precision": 11, "f1": 14, "specificity": 32}
    for metric, size in sizes.items():
        gaps = Segmented(RobustCI(Score(metric)), "site", against="rest").fit(X, np.tile(y, 2))
        assert list(gaps.parameter_info_.count) == [size, size]


def test_the_interval_of_a_root_is_the_root_of_the_interval(rng):
    X, y = predictions(rng, "r2")
    root = RobustCI(Score(metrics.root_mean_squared_error)).fit(X, y)
    square = RobustCI(Score("mean_squared_error")).fit(X, y)
    np.testing.assert_allclose(root.interval(0.01), np.sqrt(square.interval(0.01)))


@pytest.mark.parametrize("metric", ["average_precision", "f1_weighted"])
def test_the_error_comes_from_the_derivative_in_each_rows_weight(rng, metric):
    X, y = predictions(rng, metric, 40)
    x = X["a"].to_numpy()
    nudged = [THEIRS[metric](y, x, sample_weight=1 + 1e-6 * row) for row in np.eye(40)]
    influence = 40 * (np.array(nudged) - THEIRS[metric](y, x)) / 1e-6
    found = StudentCI(Score(metric)).fit(X, y).stderr_[0]
    np.testing.assert_allclose(found, stats.sem(influence), rtol=1e-4)


def test_average_precision_of_ten_positives_holds_where_the_normal_interval_does_not(rng):
    # A precision depends on how many positives there are, so the rows are drawn afresh.
    def draw(n, width):
        y = (rng.random(n) < 0.1).astype(int)
        return rng.normal(size=(n, width)) + 2.5 * y[:, None], y

    many, y = draw(200_000, 1)
    truth = metrics.average_precision_score(y, many[:, 0])
    fits = [RobustCI(Score("average_precision")).fit(*draw(100, 50)) for _ in range(20)]
    assert np.mean([fit.pvalue(truth) < 0.01 for fit in fits]) <= 0.01
    assert np.mean([np.abs(fit.estimate_ - truth) > 2.576 * fit.stderr_ for fit in fits]) > 0.04


@pytest.mark.parametrize(
    ("name", "intended"),
    [
        ("acuracy", "accuracy"),
        ("ROC-AUC", "roc_auc"),
        ("logloss", "log_loss"),
        ("weighted F1", "f1_weighted"),
        ("false_negitive_rate", "false_negative_rate"),
        ("mean_square_error", "mean_squared_error"),
        ("RMSE", "root_mean_squared_error"),
        *((name, None) for name in ["f2", "d2", "unbalanced_accuracy", "false_discovery_rate"]),
    ],
)
def test_only_a_misspelling_gets_a_suggestion(name, intended):
    suggestion = f"Did you mean '{intended}'" if intended else "Give one of"
    with pytest.raises(ValueError, match=f"is not known. {suggestion}"):
        RobustCI(Score(name)).fit([[0], [1]], [0, 1])


def test_no_other_metric_of_scikit_learn_is_taken_for_one_of_ours():
    ours = {f"{sign}{name}" for name in THEIRS for sign in ("", "neg_")}
    names = {name.removeprefix("neg_") for name in metrics.get_scorer_names()}
    for name in sorted(names - ours):
        with pytest.raises(ValueError, match=r"is not known\. Give one of"):
            RobustCI(Score(name)).fit([[0], [1]], [0, 1])


def test_the_auc_follows_its_recipe_from_the_placements(rng):
    X, y = predictions(rng, "roc_auc")
    x = X["a"].to_numpy()
    wins = np.sign(x[y == 1, None] - x[y == 0]) / 2 + 0.5
    few, many = np.append(wins.mean(axis=1), 0), wins.mean(axis=0)
    variance = few.var() / (len(few) + 1) + many.var() / (len(many) + 1)
    size = few.mean() * (1 - few.mean()) / variance - 1
    fitted = RobustCI(Score("roc_auc")).fit(X, y)
    expected = stats.beta.ppf(0.025, few.mean() * size, (1 - few.mean()) * size)
    np.testing.assert_allclose(fitted.interval(0.05).lower[0], expected, rtol=1e-7)
    np.testing.assert_allclose(fitted.stderr_[0], np.hypot(stats.sem(few[:-1]), stats.sem(many)))


def test_a_high_auc_holds_where_delongs_interval_does_not(rng):
    y = np.repeat([1, 0], [30, 120])
    X = rng.normal(size=(150, 2000)) + np.sqrt(2) * stats.norm.ppf(0.95) * y[:, None]
    fitted = RobustCI(Score("roc_auc")).fit(X, y)
    assert np.mean(fitted.pvalue(0.95) < 0.01) <= 0.01
    assert np.mean(np.abs(fitted.estimate_ - 0.95) > 2.576 * fitted.stderr_) > 0.04


@pytest.mark.parametrize("kind", [StudentCI, RobustCI, RobustMixture])
@pytest.mark.parametrize("clusters", [None, "site"])
@pytest.mark.parametrize("metric", [*OF_LABELS[:6], "f1_weighted", "roc_auc", "average_precision"])
def test_a_perfect_score_gets_a_real_interval(kind, metric, clusters):
    y = np.arange(200) % 2
    X = pd.DataFrame({"a": y if metric in OF_LABELS else 0.1 + y / 2})
    X = X.assign(site=np.arange(200) // 5) if clusters else X
    fitted = kind(Score(metric, clusters=clusters)).fit(X, y)
    (lower,), (upper,) = fitted.interval(0.05)
    assert 0.6 < lower < 0.99
    assert upper == fitted.estimate_[0] == 1


@pytest.mark.parametrize(
    "metric", ["recall", "f1", "roc_auc", "average_precision", "balanced_accuracy", "f1_macro"]
)
@pytest.mark.parametrize("options", [{}, {"against": "rest"}])
def test_a_group_with_no_positives_stays_in_k(rng, metric, options):
    X, y = predictions(rng, metric)
    group = np.where((y == 0) & (np.arange(150) < 40), "empty", rng.choice(["p", "q"], 150))
    reporter = CalibratedEBY(Segmented(RobustCI(Score(metric)), "group", **options))
    with pytest.warns(NoEvidenceWarning, match="empty"):
        reporter.fit(X.assign(group=group), y)
    assert list(reporter.parameter_info_.informed) == [False] * 3 + [True] * 6


@pytest.mark.filterwarnings("ignore:y_pred contains classes not in y_true")
@pytest.mark.parametrize("metric", ["accuracy", "balanced_accuracy", "f1_macro", "f1_weighted"])
def test_text_labels_of_many_classes(rng, metric):
    y = rng.choice(["cat", "dog", "fox"], 200)
    X = pd.DataFrame({"a": np.where(rng.random(200) < 0.7, y, rng.choice(["cat", "owl"], 200))})
    fitted = RobustCI(Score(metric)).fit(X.astype("category"), pd.Series(y))
    np.testing.assert_allclose(fitted.estimate_, THEIRS[metric](y, X["a"]))


@pytest.mark.parametrize(
    "metric",
    [
        "false_negative_rate",
        "specificity",
        "f1_weighted",
        "average_precision",
        "root_mean_squared_error",
    ],
)
def test_a_leaderboard_knows_which_way_is_better(rng, metric):
    y = (rng.random(600) < 0.4).astype(int)
    X = stats.norm.cdf(rng.normal(size=(600, 3)) + (y[:, None] - 0.5) * [1.5, 0.2, 3.5])
    X = pd.DataFrame(1 * (X > 0.5) if metric in OF_LABELS else X, columns=["fair", "poor", "good"])
    ranks = Leaderboard(metric=metric).fit(X, y).ranks()
    assert list(ranks.index) == ["good", "fair", "poor"]
    assert list(ranks["could_be_best"]) == [True, False, False]


def test_the_positive_class(rng):
    X, y = predictions(rng, "roc_auc")
    words, said = np.array(["no", "yes"])[y], np.where(X > 0.5, "yes", "no")
    auc = RobustCI(Score(metrics.roc_auc_score)).fit(X, words)
    np.testing.assert_allclose(auc.estimate_[0], metrics.roc_auc_score(words, X["a"]))
    assert auc.parameter_info_.description == "roc_auc for class 'yes'"
    recall = RobustCI(Score("recall", pos_label="no")).fit(said, words).estimate_[0]
    np.testing.assert_allclose(recall, metrics.recall_score(words, said[:, 0], pos_label="no"))


def test_a_loss_for_each_row(rng):
    X, y = predictions(rng, "r2")
    own = RobustCI(Score(lambda y, x: np.abs(x - y) ** 1.5)).fit(X, y)
    np.testing.assert_allclose(
        own.interval(0.05), RobustCI().fit(X.sub(y, axis=0).abs() ** 1.5).interval(0.05)
    )


CHANCES, LABELS, WORDS = [0.2, 0.7, 0.6, 0.1], [0, 1, 1, 0], ["no", "yes", "yes", "no"]
PETS = ["cat", "dog", "dog", "cat"]


@pytest.mark.parametrize(
    ("score", "x", "y", "message"),
    [
        (Score("accuracy"), CHANCES, LABELS, "wants predicted labels, and column 'm' holds probab"),
        (
            Score("roc_auc"),
            LABELS,
            LABELS,
            "wants probabilities or scores, and column 'm' holds lab",
        ),
        (Score("log_loss"), [0.0, 1.0, 1.0, 1.0], LABELS, "wants probabilities, and column 'm'"),
        (Score("brier_score"), WORDS, WORDS, "wants probabilities, and column 'm' holds labels"),
        (Score("log_loss"), [-2.0, 0.5, 3.0, 0.1], LABELS, "outside"),
        (Score("accuracy"), LABELS, PETS, "none of them is predicted for 'm'"),
        (Score("accuracy"), ["cat", "Dog", "dog", "cat"], PETS, "differ only in case"),
        (Score("accuracy"), LABELS, CHANCES, "wants class labels in y"),
        (Score("r2"), CHANCES, WORDS, "wants numbers, and y holds labels"),
        (Score("f1"), PETS, PETS, "Name one of 'cat', 'dog' as pos_label"),
        (Score("f1", pos_label="yess"), WORDS, WORDS, "Did you mean 'yes'"),
        (Score("f1"), [0, 1, 2, 0], [0, 1, 2, 0], "3 classes.*f1_macro"),
        (Score("accuracy"), [0, 1, None, 0], LABELS, "missing for 'm'"),
        (Score("accuracy"), LABELS, None, "Pass the true value of each row as y"),
        (Score("auc"), CHANCES, LABELS, "Did you mean 'roc_auc'"),
        (Score(lambda y, x: np.mean(y == x)), LABELS, LABELS, "a loss for each row"),
        (Score("accuracy", baseline="M"), LABELS, LABELS, "Did you mean 'm'"),
    ],
)
def test_wrong_input_is_told_what_was_wanted(score, x, y, message):
    with pytest.raises(ValueError, match=message):
        RobustCI(score).fit(pd.DataFrame({"m": x}), y)


def test_a_trees_probabilities_among_others_get_a_warning():
    X = pd.DataFrame({"tree": np.array(LABELS, float), "linear": CHANCES})
    with pytest.warns(DataQualityWarning, match="'tree' holds labels"):
        RobustCI(Score("roc_auc")).fit(X, LABELS)


@pytest.mark.parametrize(
    ("metric", "n_classes", "each"),
    [
        ("balanced_accuracy", 100, 1),
        ("balanced_accuracy", 50, 2),
        ("f1_macro", 300, 10),
        ("f1_weighted", 300, 10),
    ],
)
def test_many_small_classes(rng, metric, n_classes, each):
    y = np.repeat(np.arange(n_classes), each)
    wrong = (y[:, None] + rng.integers(1, n_classes, (len(y), 400))) % n_classes
    fitted = RobustCI(Score(metric)).fit(
        np.where(rng.random(wrong.shape) < 0.7, y[:, None], wrong), y
    )
    assert np.mean(fitted.pvalue(0.7) < 0.05) <= 0.05 + 2 * np.sqrt(0.05 / 400)
    assert np.median(np.diff(fitted.interval(0.05), axis=0)) < 8 * fitted.estimate_.std()
