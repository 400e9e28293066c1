"""A split that drifts, and rows that come again."""

import numpy as np
import pandas as pd
import pytest

from ebyframe import EBY, Moments, SelectiveInference
from ebyframe.estimands import Difference
from ebyframe.exceptions import DataQualityWarning
from ebyframe.families import RobustMixture
from ebyframe.sequential import Look, Monitor, ShippingRule


def run(looks, rule=None):
    return Monitor(
        SelectiveInference(reporter=EBY(RobustMixture(Difference(), horizon=9999))), rule
    ).run(looks)


def ramp(rng, shares):
    """The level rises from day to day, and the treatment lowers it."""
    for day, share in enumerate(shares):
        y = (rng.random(2000) < share) * 1
        yield Look(day, rng.normal(day - 0.05 * y)[:, None], y)


def totals(looks):
    so_far = {}
    for day, X, y in looks:
        for arm in (0, 1):
            new = Moments.from_data(X[y == arm])
            so_far[arm] = so_far[arm] + new if arm in so_far else new
        yield Look(day, dict(so_far))


@pytest.mark.parametrize("form", [list, totals])
def test_a_ramp_warns_by_the_time_it_ships(form, rng):
    looks, rule = list(ramp(rng, [0.05, 0.05, 0.5, 0.5, 0.5])), ShippingRule({0: "up"})
    with pytest.warns(DataQualityWarning, match="By time 2 the arms' shares had changed"):
        monitor = run(form(looks), rule)
    assert monitor.problems["problem"].tolist() == ["split drifted"]
    assert run(form(looks[2:]), rule).decision.action != "ship"
    assert run(form(ramp(rng, [0.05] * 8))).problems.empty


@pytest.mark.parametrize("is_binary", [False, True])
@pytest.mark.parametrize("how", ["in order", "newest first", "by arm", "shuffled", "window"])
def test_rows_that_come_again(how, is_binary, rng):
    values = rng.random(3000)
    table = pd.DataFrame(
        {"x": values < 0.2 if is_binary else values, "arm": rng.integers(2, size=3000)}
    )

    def look(end):
        rows = {
            "in order": table[:end].reset_index(drop=True),
            "newest first": table[:end][::-1].reset_index(drop=True),
            "by arm": table[:end].sort_values("arm", kind="stable", ignore_index=True),
            "shuffled": table[:end].sample(frac=1, random_state=0, ignore_index=not is_binary),
            "window": table[max(end - 1500, 0) : end],
        }[how]
        return Look(end, rows[["x"]], rows["arm"])

    with pytest.warns(DataQualityWarning, match="time 2000 holds rows of the look before"):
        run(map(look, (1000, 2000, 3000)))


@pytest.mark.filterwarnings("ignore::ebyframe.exceptions.NoEvidenceWarning")
@pytest.mark.filterwarnings("ignore::ebyframe.exceptions.ApproximationWarning")
@pytest.mark.parametrize("rate", [0.002, 0.5, 30])
def test_new_rows_that_look_alike_are_quiet(rate, rng):
    looks = [
        Look(day, pd.DataFrame(rng.poisson(rate, (size, 1))), np.arange(size) % 2)
        for day, size in enumerate([4, 4, 40, 40, 40, 400, 400, 4000])
    ]
    assert set(run(looks).problems["problem"]) <= {"no evidence"}
