"""The rows are split into segments once, for the effects and the gaps alike."""

import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from catalog import assert_same_intervals
from sklearn.base import clone

from ebyframe import CalibratedEBY, Experiment, SelectiveInference
from ebyframe.classical import ClopperPearsonCI, RobustCI, StudentCI
from ebyframe.compose import Segmented
from ebyframe.compose._segmented import against_the_rest
from ebyframe.estimands import Coefficients, Difference, Lift
from ebyframe.families import Betting, RobustMixture

BY = ["a", "b", "c", "d", "e"]
N_PARTITIONS = 3


@pytest.fixture
def users(rng):
    table = pd.DataFrame({name: rng.choice(["x", "y", "z"], 3000) for name in BY})
    arm = rng.integers(2, size=3000)
    before = rng.normal(size=3000)
    spend = 9 + before + rng.normal(size=3000) + arm * (table["a"] == "x")
    visit = (rng.random(3000) < 0.4).astype(float)
    return table.assign(arm=arm, spend=spend, visit=visit, before=before, site=np.arange(3000) // 2)


@pytest.fixture
def counted(users):
    """The users as a Dask frame, and a list that grows whenever a partition is read."""
    reads = []

    def load(at):
        reads.append(at)
        return users.iloc[at::N_PARTITIONS]

    with dask.config.set(scheduler="synchronous"):
        yield dd.from_map(load, range(N_PARTITIONS), meta=users.iloc[:0]), reads


@pytest.mark.parametrize(
    "method",
    [
        Segmented(RobustCI(Difference()), BY, depth=1),
        Segmented(RobustCI(Difference()), BY, depth=2, against="rest"),
        Segmented(ClopperPearsonCI(), BY, depth=2),
    ],
    ids=["effects", "gaps", "exact"],
)
def test_every_grouping_comes_from_one_pass(users, counted, method):
    lazy, reads = counted
    has_arms = isinstance(method.constructor, RobustCI)
    fitted = clone(method).fit(lazy[["visit", *BY]], lazy["arm"] if has_arms else None)
    assert len(reads) == N_PARTITIONS
    in_memory = clone(method).fit(users[["visit", *BY]], users["arm"] if has_arms else None)
    assert_same_intervals(fitted, in_memory)


def test_each_dask_batch_takes_one_pass(users, counted):
    lazy, reads = counted
    method = Segmented(RobustMixture(Difference(), horizon=500), BY, depth=1)
    columns = [*BY, "spend"]
    fitted = clone(method).partial_fit(users[columns], users["arm"])
    fitted.partial_fit(lazy[columns[::-1]], lazy["arm"])
    assert len(reads) == N_PARTITIONS
    twice = pd.concat([users, users], ignore_index=True)
    assert_same_intervals(fitted, clone(method).fit(twice[columns], twice["arm"]))


def test_a_family_that_needs_the_rows_refuses_before_any_pass(counted):
    lazy, reads = counted
    with pytest.raises(TypeError, match="needs the rows in memory"):
        Segmented(Betting(), BY, depth=1).fit(lazy[["visit", *BY]])
    assert not reads


@pytest.mark.parametrize("design", [{}, {"covariates": ["before"]}, {"clusters": "site"}], ids=str)
def test_an_experiment_makes_two_passes_and_its_gaps_none(users, counted, design):
    lazy, reads = counted
    experiment = Experiment("arm", ["spend", "visit"], segments=BY, **design)
    gaps = clone(experiment).fit(lazy).heterogeneity()
    assert len(reads) == 2 * N_PARTITIONS
    assert ("a=x", "spend") in gaps.names
    expected = clone(experiment).fit(users).heterogeneity()
    pd.testing.assert_frame_equal(gaps.to_frame(), expected.to_frame())


def _inference(constructor, **arguments):
    return SelectiveInference(reporter=CalibratedEBY(Segmented(constructor, BY[:2], **arguments)))


def _assert_same_gaps(effects, direct):
    gaps = against_the_rest(pickle.loads(pickle.dumps(effects)))
    ours, theirs = gaps.parameter_info_, direct.parameter_info_
    assert len(direct.report())
    pd.testing.assert_frame_equal(
        gaps.report().to_frame(), direct.report().to_frame(), check_exact=True
    )
    assert ours.promise == theirs.promise
    assert ours.complete == theirs.complete
    assert set(ours.doubts) == set(theirs.doubts)


@pytest.mark.parametrize("depth", [None, 1, 2])
@pytest.mark.parametrize(
    ("estimand", "side_columns"),
    [
        (Lift(), []),
        (Lift(covariates=["before"]), ["before"]),
        (Difference(covariates=["before"], clusters="site"), ["before", "site"]),
    ],
    ids=["plain", "covariates", "clusters"],
)
def test_gaps_from_summaries_are_those_from_the_rows(users, estimand, side_columns, depth):
    X = users[[*BY[:2], "spend", *side_columns]]
    effects, direct = (
        _inference(RobustCI(estimand), depth=depth, against=against).fit(X, users["arm"])
        for against in (None, "rest")
    )
    _assert_same_gaps(effects, direct)


@pytest.mark.filterwarnings("ignore::ebyframe.exceptions.EbyframeWarning")
def test_gaps_of_a_stream_in_which_a_segment_comes_late(users):
    method = RobustMixture(Difference(), horizon=1000)
    effects, direct = (_inference(method, depth=1, against=against) for against in (None, "rest"))
    for _, batch in users.groupby(users["a"] == "z"):
        for inference in (effects, direct):
            inference.partial_fit(batch[[*BY[:2], "spend"]], batch["arm"])
    assert direct.parameter_info_.doubts
    _assert_same_gaps(effects, direct)


@pytest.mark.filterwarnings("ignore::ebyframe.exceptions.EbyframeWarning")
def test_gaps_remember_that_the_rows_were_folds(users):
    users = users.set_axis([f"split{at}_test_score" for at in range(len(users))])
    effects, direct = (
        _inference(StudentCI(), depth=1, against=against).fit(users[[*BY[:2], "spend"]])
        for against in (None, "rest")
    )
    assert "Folds" in direct.parameter_info_.promise.caveat
    _assert_same_gaps(effects, direct)


@pytest.mark.filterwarnings("ignore::ebyframe.exceptions.EbyframeWarning")
def test_a_fit_that_keeps_no_summaries_has_no_gaps(users):
    method = StudentCI(Coefficients(errors="robust"))
    effects = _inference(method, depth=1).fit(users[[*BY[:2], "before"]], users["spend"])
    with pytest.raises(TypeError, match="needs each segment's rows"):
        against_the_rest(effects)
