import numpy as np
import pandas as pd
import pytest

from ebyframe.classical import RobustCI, StudentCI
from ebyframe.compose import Segmented
from ebyframe.estimands import Difference, Lift, Mean

pytestmark = pytest.mark.filterwarnings("ignore::ebyframe.exceptions.EbyframeWarning")
ROWS, WIDTH = 1000, 1000


def stores(kind, is_small):
    rows = np.arange(ROWS)
    if kind == "one shared":
        return np.where(rows == is_small.argmax(), is_small.argmin(), rows)
    return np.where(is_small & (kind == "unlike sizes"), -1 - rows, rows // 10)


@pytest.mark.parametrize("kind", ["all shared", "one shared", "unlike sizes"])
@pytest.mark.parametrize("law", ["lognormal", "rare"])
def test_a_small_arm_that_looks_tame_is_no_finding(rng, kind, law):
    y, shape = rng.permutation(ROWS) < 100, (ROWS, WIDTH)
    values = rng.lognormal(0, 1.5, shape) if law == "lognormal" else rng.random(shape) < 0.03
    X = pd.DataFrame(values).assign(store=stores(kind, y))
    gaps = Segmented(RobustCI(Mean(clusters="store")), "group", against="rest")
    fits = [gaps.fit(X.assign(group=y))]
    fits += [
        RobustCI(estimand(clusters="store"), randomized=randomized).fit(X, y)
        for estimand in (Difference, Lift)
        for randomized in (False, True)
    ]
    bound = 0.01 + 2 * np.sqrt(0.01 / WIDTH)
    assert max(np.mean(fit.pvalue(0) < 0.01) for fit in fits) <= bound
    if law == "lognormal":
        assert np.mean(StudentCI(Difference(clusters="store")).fit(X, y).pvalue(0) < 0.01) > bound
