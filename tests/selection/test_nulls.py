"""A null that nobody named does not decide a result in silence."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import ebyframe as eb
from ebyframe.classical import ClopperPearsonCI, RobustCI, TwoProportionCI
from ebyframe.compose import Segmented
from ebyframe.estimands import Difference, Mean, Paired
from ebyframe.exceptions import GuaranteeWarning
from ebyframe.selection import BH, EBH, ExcludesNull, PValueBelow, Threshold, TopK

RULES = [TopK(2), Threshold(3, by="evidence"), PValueBelow(), ExcludesNull(), BH(), EBH()]


@pytest.mark.parametrize("rule", RULES, ids=repr)
@pytest.mark.parametrize(
    ("constructor", "sign"), [(RobustCI(), 1), (RobustCI(), -1), (ClopperPearsonCI(), 1)]
)
def test_levels_on_one_side_warn_unless_the_null_is_named(rule, constructor, sign, rng):
    X = sign * (rng.random((400, 4)) < [0.1, 0.2, 0.3, 0.4])
    reporter = eb.CalibratedEBY(constructor).fit(X)
    with pytest.warns(GuaranteeWarning, match="No null was named"):
        unnamed = reporter.report(pickle.loads(pickle.dumps(clone(rule))))
    named = reporter.report(clone(clone(rule).set_params(null=0)))
    assert named.to_frame().equals(unnamed.to_frame())
    reporter.report(TopK(2, by="estimate"))


def test_gains_and_comparisons_are_quiet(rng):
    for width in (1, 2, 3, 10):
        for _ in range(25):
            eb.BY().fit(rng.normal(size=(50, width))).report(ExcludesNull())
    eb.BY().fit(eb.Estimates([5.0, 9.0], 1.0)).report(TopK(1))
    arms = {0: eb.Counts([100, 100], 900), 1: eb.Counts([300, 400], 900)}
    for constructor in (RobustCI(Difference()), TwoProportionCI("ratio")):
        assert len(eb.BY(constructor).fit(arms).report(ExcludesNull())) == 2


def test_the_best_five_models(swe_bench):
    reporter = eb.Winners(RobustCI(Mean(clusters="repository")), n_selected=5)
    with pytest.warns(UserWarning) as caught:
        reporter.fit(swe_bench).report(TopK(5))
    assert any("No null was named" in str(notice.message) for notice in caught)
    best = swe_bench.drop(columns="repository").mean().nlargest(5)
    assert sorted(reporter.report().estimate) == pytest.approx(sorted(best))


@pytest.mark.parametrize(
    ("direction", "wrong"),
    [("smallest", TopK(2, by="estimate")), ("largest", TopK(2)), ("absolute", [2, 3])],
)
def test_winners_against_their_direction_warn(direction, wrong):
    table = eb.Estimates([-9.0, -2.0, 0.0, 0.5, 3.0, 4.0], 1.0)
    reporter = eb.Winners(n_selected=2, direction=direction).fit(table)
    with pytest.warns(GuaranteeWarning, match=f"direction='{direction}'"):
        reporter.report(wrong)
    reporter.report()


def test_winners_by_a_bound_are_quiet():
    counts = eb.Counts([1, 1, 1, 2, 800], [1, 1, 1, 2, 1000])
    reporter = eb.Winners(ClopperPearsonCI(), n_selected=1).fit(counts)
    assert reporter.report(TopK(1, by="lower")).selected == 4


@pytest.mark.parametrize(("by_city", "n_arms"), [(True, 2), (True, 3), (False, 3)])
def test_a_null_for_each_metric(by_city, n_arms, rng):
    y, X = np.arange(1200) % n_arms, pd.DataFrame(rng.normal(size=(1200, 2)), columns=["u", "v"])
    constructor = RobustCI(Difference())
    if by_city:
        X, constructor = X.assign(city=np.arange(1200) // 600), Segmented(constructor, "city")
    reporter = eb.BY(constructor).fit(X, y)
    expected = [name for name in reporter.parameter_names_ if name[-1] == "v"]
    for null in ({"v": 5, "u": 0}, ({"v": 4, "u": -1}, {"v": 5, "u": 1})):
        assert list(reporter.report(ExcludesNull(null)).names) == expected
    with pytest.raises(ValueError, match="no entry for 'u'"):
        reporter.report(ExcludesNull({"v": 5}))


def test_a_null_by_column_is_not_guessed_for_pairs(frame):
    with pytest.raises(ValueError, match="no entry"):
        eb.BY(RobustCI(Paired())).fit(frame).report(ExcludesNull(dict.fromkeys(frame, 1)))


def test_refusals_name_the_call_that_works(frame):
    with pytest.raises(ValueError, match="'neg_upper' for the smallest"):
        TopK(1, by="upper").fit()
    with pytest.raises(TypeError, match="Use BY with the same weights"):
        eb.WeightedEBY(RobustCI(), weights=[2, 1, 1, 0]).fit(frame)
    assert eb.BY(RobustCI(), weights=[2, 1, 1, 0]).fit(frame).report().alpha[3] == 0
