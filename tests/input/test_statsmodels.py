"""Fits of statsmodels that cannot be taken at their word, and its other kinds of result."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from ebyframe import Estimates
from ebyframe.classical import StudentCI
from ebyframe.exceptions import ApproximationWarning, NoEvidenceWarning

pytestmark = pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")


@pytest.fixture
def rows(rng):
    x, z = rng.normal(size=(2, 240))
    y = x + rng.normal(size=240)
    return pd.DataFrame(
        {"x": x, "z": z, "y": y, "buys": 1 * (y > 0), "kind": np.digitize(y, [-1, 1])}
    )


@pytest.mark.parametrize("model", [smf.ols, smf.glm])
@pytest.mark.parametrize("twin", ["I(x + 0)", "I(1e6 * x)"])
def test_a_singular_fit_determines_only_some_coefficients(rows, model, twin):
    with pytest.warns(NoEvidenceWarning, match="singular.*'x', 'I"):
        found = Estimates.from_statsmodels(model(f"y ~ z + x + {twin}", rows).fit())
    sound = model("y ~ z + x", rows).fit()
    np.testing.assert_allclose(found.stderr, [*sound.bse[:2], np.nan, np.nan], rtol=1e-4)
    assert np.isnan(found.estimate[2:]).all()


def test_columns_of_unlike_size_are_not_singular(rows):
    result = smf.ols("y ~ I(1e7 * x) + I(1e-5 * z) + I(z + 1e-4 * x**2)", rows).fit()
    np.testing.assert_array_equal(Estimates.from_statsmodels(result).stderr, result.bse)


def clustered(rows, count, **options):
    groups = {"groups": np.arange(240) % count}
    return smf.ols("y ~ x", rows).fit(cov_type="cluster", cov_kwds=groups, **options)


def test_few_clusters_get_students_law(rows):
    with pytest.warns(ApproximationWarning, match="only 6 clusters.*use_t=True"):
        found = StudentCI().fit(Estimates.from_statsmodels(clustered(rows, 6)))
    advised = clustered(rows, 6, use_t=True)
    np.testing.assert_allclose(found.interval(0.05), advised.conf_int().T)
    assert (Estimates.from_statsmodels(advised).df == 5).all()
    assert np.isinf(Estimates.from_statsmodels(clustered(rows, 60)).df).all()


def test_few_clusters_in_other_models(rows):
    groups = np.arange(240) % 8
    logit = smf.logit("buys ~ x", rows).fit(disp=0, cov_type="cluster", cov_kwds={"groups": groups})
    for result in (logit, logit.get_margeff(), smf.gee("y ~ x", groups, rows).fit()):
        with pytest.warns(ApproximationWarning, match="only 8 clusters"):
            assert (Estimates.from_statsmodels(result).df == 7).all()


def test_marginal_effects(rows):
    for result in (smf.logit("buys ~ x + z", rows), smf.mnlogit("kind ~ x + z", rows)):
        effects = result.fit(disp=0).get_margeff()
        found = Estimates.from_statsmodels(effects)
        np.testing.assert_allclose(found.estimate, effects.margeff.T.ravel())
        np.testing.assert_allclose(found.stderr, effects.margeff_se.T.ravel())
        assert list(found.names.get_level_values(-1)[:2]) == ["x", "z"]
    with pytest.raises(ValueError, match="at='overall'"):
        Estimates.from_statsmodels(smf.logit("buys ~ x", rows).fit(disp=0).get_margeff("all"))


@pytest.mark.parametrize("container", [dict, pd.Series])
def test_several_fits(rows, container):
    fits = {"a": smf.ols("y ~ x", rows).fit(), "b": sm.GLM(rows.y.values, rows.z.values).fit()}
    found = Estimates.from_statsmodels(container(fits))
    assert list(found.names) == [("a", "Intercept"), ("a", "x"), ("b", "x1")]
    np.testing.assert_array_equal(found.stderr, [*fits["a"].bse, *fits["b"].bse])
    np.testing.assert_array_equal(found.df, [238, 238, np.inf])
    with pytest.raises(ValueError, match="empty"):
        Estimates.from_statsmodels({})
