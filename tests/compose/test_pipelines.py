import numpy as np
import pandas as pd
import pytest
from catalog import assert_fails, assert_holds
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.decomposition import PCA
from sklearn.feature_selection import SelectKBest, VarianceThreshold
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import FeatureUnion, Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures, StandardScaler
from sklearn.utils import estimator_html_repr

import ebyframe as eb
from ebyframe.classical import StudentCI
from ebyframe.compose import InferencePipeline
from ebyframe.estimands import Coefficients, Difference
from ebyframe.exceptions import GuaranteeWarning
from ebyframe.selection import Manual, Threshold, TopK
from ebyframe.simulation import Sample, simulate_fcr


def top(k):
    return SelectKBest(lambda X, y: np.abs(X.mean(axis=0)), k=k)


def pipeline(*steps):
    return InferencePipeline([(f"step{at}", step) for at, step in enumerate(steps)])


def compare_arms(selector):
    return eb.SelectiveInference(selector, eb.CalibratedEBY(StudentCI(Difference())))


@pytest.mark.parametrize("kind", [Pipeline, InferencePipeline])
def test_in_the_middle_of_a_pipeline(cancer, kind):
    steps = [
        ("infer", compare_arms(TopK(5))),
        ("scale", StandardScaler()),
        ("model", LogisticRegression()),
    ]
    model = kind(steps).set_output(transform="pandas")
    assert cross_val_score(model, *cancer, cv=3).min() > 0.9
    search = GridSearchCV(model, {"infer__selector__k": [1, 20]}, cv=3).fit(*cancer)
    best = search.best_estimator_
    assert search.best_params_ == {"infer__selector__k": 20}
    assert list(best[-1].feature_names_in_) == list(best["infer"].report().names)
    assert best[:-1].fit_transform(*cancer).shape == (569, 20)


def test_the_diagram_shows_the_parts():
    html = estimator_html_repr(compare_arms(TopK(5)))
    assert all(part in html for part in ("selector: TopK", "reporter: CalibratedEBY", "StudentCI"))


@pytest.mark.parametrize("output", ["default", "pandas"])
def test_dropped_columns_count_and_names_stay(cancer, output):
    steps = [
        VarianceThreshold(1e-3),
        FunctionTransformer(np.negative),
        make_pipeline(SelectKBest(k=6)),
        compare_arms(TopK(3)),
    ]
    fitted = pipeline(*steps).set_output(transform=output)
    kept = fitted.fit_transform(*cancer)
    direct = compare_arms(TopK(3)).fit(-cancer[0], cancer[1]).report()
    pd.testing.assert_frame_equal(fitted.report().to_frame(), direct.to_frame())
    assert fitted.report().selected.tolist() == direct.selected.tolist()
    np.testing.assert_array_equal(kept, -cancer[0][direct.names])
    np.testing.assert_array_equal(fitted.transform(cancer[0]), kept)


@pytest.mark.parametrize(
    "reporter", [eb.WeightedEBY(weights=[0.5, 1, 2, 0.5]), eb.OnlineEBY(), eb.CalibratedEBY()]
)
def test_levels_are_those_of_the_original_places(frame, reporter):
    X = frame.to_numpy()[:, [2, 0, 3, 1]]
    report = (
        pipeline(top(2), eb.SelectiveInference(TopK(2), reporter)).fit(X, np.zeros(60)).report()
    )
    pd.testing.assert_frame_equal(
        report.to_frame(), clone(reporter).fit(X).report([1, 3]).to_frame()
    )
    assert report.false_coverage_proportion([0, 1, 0, 9]) == 0.5


def test_several_arms_and_column_transformers(frame):
    keep = ColumnTransformer(
        [("keep", "passthrough", ["d", "cost"])], verbose_feature_names_out=False
    )
    report = (
        pipeline(keep, compare_arms(Manual([(2, "d"), (1, "cost")])))
        .fit(frame, np.arange(60) % 3)
        .report()
    )
    assert (report.n_parameters, report.selected.tolist(), list(report.names)) == (
        8,
        [1, 7],
        [(1, "cost"), (2, "d")],
    )


@pytest.mark.slow
def test_top_ten_of_a_thousand_nulls():
    def generator(rng):
        return Sample(rng.normal(size=(30, 1000)), np.zeros(30), 0.0)

    class Forgetful(Pipeline):
        def report(self):
            return self[-1].report()

    steps = [("top", top(10)), ("infer", eb.SelectiveInference(TopK(10)))]
    study = simulate_fcr([InferencePipeline(steps), Forgetful(steps)], generator, n_runs=200)
    assert_holds(study[:1])
    assert_fails(study[1:])


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        (
            [top(2), eb.SelectiveInference(reporter=eb.BY(StudentCI(Coefficients())))],
            "changes what.*Coefficients",
        ),
        ([top(2), PolynomialFeatures(), eb.SelectiveInference()], "makes new columns"),
        ([FeatureUnion([("top", top(2))]), eb.SelectiveInference()], "hides a feature selector"),
        (
            [ColumnTransformer([("keep", "passthrough", ["d"])]), eb.SelectiveInference()],
            "drops columns and renames",
        ),
        ([top(2), eb.SelectiveInference(reporter=eb.WeightedEBY(weights=[1, 1]))], "each of the 4"),
        ([top(2), eb.SelectiveInference(Threshold(0), eb.BY(dependence="independent"))], "R_min"),
        ([top(2)], "nothing to report"),
    ],
)
def test_refusals(frame, steps, message):
    with pytest.raises(ValueError, match=message):
        pipeline(*steps).fit(frame, frame["d"] ** 2).report()


@pytest.mark.parametrize("step", [StandardScaler(), PCA(2)])
def test_fitted_transforms_warn(frame, step):
    with pytest.warns(GuaranteeWarning, match="'step0' is fitted to the same data"):
        pipeline(step, eb.SelectiveInference()).fit(frame)


def test_a_refused_fit_changes_nothing(frame):
    fitted = pipeline(top(2), eb.SelectiveInference()).fit(frame, np.zeros(60))
    before = fitted.transform(frame)
    with pytest.raises(ValueError, match="too large"):
        fitted.fit(frame.assign(d=frame["d"] * 1e200), np.zeros(60))
    np.testing.assert_array_equal(fitted.transform(frame), before)


def strongest_two(X):
    return X[X.mean().abs().nlargest(2).index]


@pytest.mark.parametrize("func", [strongest_two, lambda X: X.iloc[:, ::-1]])
def test_a_function_that_picks_or_reorders_labelled_columns(frame, func):
    inference = eb.SelectiveInference(TopK(2))
    report = pipeline(FunctionTransformer(func), inference).fit(frame).report()
    pd.testing.assert_frame_equal(report.to_frame(), inference.fit(frame).report().to_frame())
    assert report.n_parameters == 4


@pytest.mark.parametrize(
    "func", [lambda X: strongest_two(X).to_numpy(), lambda X: strongest_two(X).add_prefix("top ")]
)
def test_a_function_that_drops_columns_unseen_is_refused(frame, func):
    with pytest.raises(ValueError, match="'step0' turns 4 columns into 2"):
        pipeline(FunctionTransformer(func), eb.SelectiveInference()).fit(frame)


def test_a_function_that_may_reorder_columns_unseen_warns(frame):
    with pytest.warns(GuaranteeWarning, match="taken to keep the columns in order"):
        pipeline(FunctionTransformer(np.fliplr), eb.SelectiveInference()).fit(frame)


def test_metadata_must_name_its_step(frame):
    with pytest.raises(ValueError, match="'X_val'.*step__parameter"):
        pipeline(eb.SelectiveInference()).fit(frame, X_val=frame)
