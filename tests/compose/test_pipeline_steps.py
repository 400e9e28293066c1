"""Steps that a plain Pipeline takes, and what they do to the guarantee."""

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import ColumnTransformer
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.feature_selection import SelectFromModel, VarianceThreshold
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.preprocessing import StandardScaler

from ebyframe import BY, SelectiveInference
from ebyframe.classical import ClopperPearsonCI, StudentCI
from ebyframe.compose import InferencePipeline
from ebyframe.estimands import Mean
from ebyframe.exceptions import GuaranteeWarning
from ebyframe.selection import TopK

FITS = []


class Counted(VarianceThreshold):
    def fit(self, X, y=None):
        FITS.append(1)
        return super().fit(X, y)


def behind(step, constructor=None, **options):
    inference = SelectiveInference(TopK(1), BY(constructor or StudentCI(Mean())))
    return InferencePipeline([("step", step), ("infer", inference)], **options)


def test_a_remainder_that_learns_warns(frame):
    step = ColumnTransformer([("kept", "passthrough", ["c"])], remainder=StandardScaler())
    with pytest.warns(GuaranteeWarning, match="fitted to the same data"):
        behind(step).fit(frame + 5)


@pytest.mark.filterwarnings("ignore:No null was named")
def test_a_frozen_step_does_not(frame):
    frozen = FrozenEstimator(StandardScaler(with_std=False).fit(frame))
    assert behind(frozen).fit(frame + 5).report().estimate == pytest.approx(5)


def test_a_selector_that_is_fitted_already(frame):
    step = SelectFromModel(LinearRegression().fit(frame, frame["cost"]), prefit=True)
    inside = SelectiveInference(step)
    for report in (behind(step).fit(frame).report(), inside.fit(frame).report()):
        assert (list(report.names), report.n_parameters) == (["cost"], 4)


@pytest.mark.filterwarnings("ignore:No null was named")
def test_texts():
    texts, rates = ["red fish", "blue fish", "old fish", "red boat"] * 5, ClopperPearsonCI()
    with pytest.warns(GuaranteeWarning, match="fitted to the same data"):
        assert behind(CountVectorizer(), rates).fit(texts).report().n_parameters == 5
    report = behind(CountVectorizer(vocabulary=["boat", "fish"]), rates).fit(texts).report()
    assert (list(report.names), report.estimate) == (["fish"], 0.75)


def test_the_last_transformer_is_cached(frame, tmp_path):
    FITS.clear()
    for _ in range(2):
        behind(Counted(), memory=str(tmp_path)).fit(frame)
    assert len(FITS) == 1


@pytest.mark.parametrize("func", [lambda X, y, **kw: X.mean() > 0.5, lambda reporter, *args: [0]])
def test_a_function_with_catch_all_arguments(frame, func):
    np.testing.assert_array_equal(SelectiveInference(func).fit(frame).report().selected, [0])


def test_series_as_rows_are_matched_by_label_in_front_of_scikit_learn():
    rows = [
        pd.Series({"a": 1.0, "b": 100}),
        pd.Series({"b": 101, "a": 2.0}),
        pd.Series({"a": 3.0, "b": 102}),
    ]
    inference = SelectiveInference(lambda reporter: ["a"])
    pipeline = InferencePipeline([("varied", VarianceThreshold()), ("infer", inference)])
    assert pipeline.fit(rows).report().estimate == pytest.approx([2])
    assert inference.fit(rows).transform(rows).ravel().tolist() == [1, 2, 3]
