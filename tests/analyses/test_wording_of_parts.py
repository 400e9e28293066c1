"""What a part has to say reaches the user of an analysis in that analysis's own arguments."""

import re
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from ebyframe import Experiment, Leaderboard, Subgroups
from ebyframe.exceptions import EbyframeWarning

PARTS = re.compile(
    r"\w+CI\b|Mixture|Betting|Segmented|\b(Difference|Lift|Mean|Paired)\b|constructor|estimand\b"
    r"|reporter|n_parameters|pass it as y"
)
AT = np.arange(120)
ROWS = pd.DataFrame(
    {
        "arm": AT % 2,
        "group": np.array([*"abc"])[AT % 3],
        "site": AT // 6,
        "x": np.random.default_rng(0).gamma(9, size=len(AT)),
    }
)
CHANGES = {
    "constant": {"x": 1.0},
    "rare": {"x": AT == 5},
    "around 0": {"x": ROWS["x"] - 9},
    "skewed": {"x": np.exp(3 * ROWS["x"])},
    "dicts": {"x": [{}] * len(AT)},
    "ids": {"group": AT.astype(str)},
    "a lone row": {"group": ROWS["group"].mask(AT == 0, "d")},
    "one cluster": {"site": 0},
}


def assert_in_own_words(estimator, X, y=None):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", EbyframeWarning)
        try:
            estimator.fit(X, y)
            texts = [str(warning.message) for warning in seen]
        except (ValueError, TypeError) as error:
            texts = [str(error)]
    for text in texts:
        assert not PARTS.search(text), text
        assert set(re.findall(r"(?<!')\b([a-z_]+)=", text)) <= set(estimator.get_params()), text
    return texts


@pytest.mark.slow
@pytest.mark.parametrize("clusters", [None, "site"])
@pytest.mark.parametrize(
    "estimator",
    [
        Experiment("arm", "x", control=0, segments="group"),
        Experiment("arm", "x", control=0, segments="group", horizon=100),
        Subgroups("group", "x"),
        Leaderboard(candidate="group", value="x"),
    ],
    ids=["experiment", "running", "subgroups", "leaderboard"],
)
def test_odd_columns(estimator, clusters):
    estimator = type(estimator)(**estimator.get_params() | {"clusters": clusters})
    said = [assert_in_own_words(estimator, ROWS.assign(**change)) for change in CHANGES.values()]
    assert sum(map(bool, said)) >= 3


@pytest.mark.parametrize(
    ("estimator", "X", "y"),
    [
        (Leaderboard(), [[1.0, 2.0], [3.0]], None),
        (Leaderboard(metric="r2"), dd.from_pandas(ROWS[["x", "site"]], npartitions=2), AT),
    ],
)
def test_odd_containers(estimator, X, y):
    assert assert_in_own_words(estimator, X, y)
