"""Values that were computed independently of this library."""

import numpy as np
import pytest

from ebyframe import BY, EBY, CalibratedEBY, Estimates, Moments, SelectiveInference
from ebyframe.classical import NormalCI, StudentCI
from ebyframe.estimands import Difference
from ebyframe.exceptions import NoEvidenceWarning
from ebyframe.families import NormalMixture
from ebyframe.selection import ExcludesNull, TopK


@pytest.mark.parametrize(
    ("n_selected", "expected"),
    [(None, (-0.1184667666, -0.0971191670)), (5, (-0.1166969928, -0.0988889407))],
)
def test_breast_cancer(cancer, n_selected, expected):
    reporter = CalibratedEBY(StudentCI(Difference()), n_selected=n_selected)
    table = SelectiveInference(TopK(5), reporter).fit(*cancer).report().to_frame()
    assert set(table.index) == {
        "worst concave points",
        "worst perimeter",
        "mean concave points",
        "worst radius",
        "mean perimeter",
    }
    found = table.loc["worst concave points", ["lower", "upper"]]
    np.testing.assert_allclose(found, expected, atol=1e-10, rtol=0)


def test_cookie_cats(cookie_cats):
    metrics = cookie_cats[["sum_gamerounds", "retention_1", "retention_7"]]
    reporter = EBY(NormalMixture(Difference())).fit(metrics, cookie_cats["version"])
    report = reporter.report(["retention_7"])
    np.testing.assert_allclose(
        [*report.lower, *report.upper], [-0.0164567023, 0.0000541056], atol=1e-10, rtol=0
    )
    assert reporter.constructor_.log_evalue(0)[2] == pytest.approx(3.340129, abs=1e-6)
    assert "control 'gate_30'" in " ".join(str(report).split())


@pytest.mark.parametrize(("reporter", "expected"), [(EBY, 46), (BY, 40)])
def test_asos_last_looks(asos, reporter, expected):
    series = ["experiment_id", "variant_id", "metric_id"]
    last = (
        asos.sort_values("time_since_start").drop_duplicates(series, keep="last").set_index(series)
    )
    arms = {
        arm: Moments(last[f"count_{arm}"], last[f"mean_{arm}"], last[f"variance_{arm}"])
        for arm in "ct"
    }
    inference = SelectiveInference(
        ExcludesNull(), reporter(NormalMixture(Difference(), horizon=5_000_000))
    )
    with pytest.warns(NoEvidenceWarning, match="and 10 more"):
        report = inference.fit(arms).report()
    assert (len(report), report.n_parameters) == (expected, 396)
    assert last.loc[report.names, "variance_t"].notna().all()


@pytest.mark.parametrize(
    ("total", "size", "expected"),
    [
        (30, 5, (2.86, 2.39, 3.41)),
        (1000, 10, (3.82, 3.29, 4.21)),
        (20_000, 2000, (3.30, 2.58, 3.57)),
    ],
)
def test_half_widths(total, size, expected):
    reporters = (
        CalibratedEBY(NormalCI()),
        CalibratedEBY(NormalCI(), n_selected=size),
        EBY(NormalMixture()),
    )
    table = Estimates(np.zeros(total), 1.0)
    found = [reporter.fit(table).report(np.arange(size)).upper[0] for reporter in reporters]
    np.testing.assert_allclose(found, expected, atol=0.005)
