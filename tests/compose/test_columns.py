import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.compose import make_column_selector

from ebyframe import BY, EBY, CalibratedEBY, SelectiveInference
from ebyframe.classical import StudentCI
from ebyframe.compose import ColumnConstructor
from ebyframe.estimands import Difference, Ratio
from ebyframe.families import BetaBinomial, StudentMixture
from ebyframe.selection import Manual


@pytest.fixture
def mixed(frame):
    return frame.assign(cost=frame["cost"] > -1)


@pytest.mark.parametrize(
    "columns", [["cost"], "cost", [1], slice(1, 2), make_column_selector(dtype_include=bool)]
)
def test_only_ordinary_members_are_calibrated(mixed, columns):
    both = ColumnConstructor([("rate", BetaBinomial(), columns)], remainder=StudentCI())
    report = CalibratedEBY(both).fit(mixed).report(["c", "cost"])
    eci = EBY(BetaBinomial(), n_parameters=4).fit(mixed[["cost"]].assign(other=1)).report([0, 1])
    ordinary = BY().fit(mixed).report(["c", "cost"])
    np.testing.assert_allclose(report.upper, [eci.upper[0], ordinary.upper[1]])
    assert "for 'rate', independent trials" in report.guarantee
    assert not hasattr(both, "log_evalue")
    with pytest.raises(TypeError, match="CalibratedEBY"):
        EBY(both).fit(mixed)


def test_a_union_of_ecis_is_an_eci_with_nested_parameters(mixed):
    both = ColumnConstructor(
        [("rate", BetaBinomial(), ["cost"])], remainder=StudentMixture(horizon=60)
    )
    assert not hasattr(both, "partial_fit")
    both = clone(both).set_params(rate__horizon=60)
    both.partial_fit(mixed[:20]).partial_fit(mixed.iloc[20:, ::-1])
    expected = StudentMixture(horizon=60).fit(mixed).log_evalue(0.3)
    expected[1] = BetaBinomial(horizon=60).fit(mixed[["cost"]]).log_evalue(0.3)[0]
    np.testing.assert_allclose(both.log_evalue(0.3), expected)
    assert isinstance(both.set_params(rate=StudentCI()).constructors[0][1], StudentCI)


def test_members_with_parameters_of_their_own(frame):
    X = (frame + 10).assign(user="text")
    members = [
        ("ratio", StudentCI(Ratio("d", "clicks")), ["clicks", "d"]),
        ("plain", StudentCI(Difference()), ["cost"]),
    ]
    inference = SelectiveInference(
        Manual("d/clicks"), BY(ColumnConstructor(members, remainder="drop"))
    )
    inference.fit(X, np.arange(60) % 2)
    assert inference.reporter_.parameter_names_.equals(pd.Index(["cost", "d/clicks"]))
    assert list(inference.get_feature_names_out()) == ["clicks", "d"]


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ([("a", StudentCI(), ["clicks"])], "No constructor is given for column 'cost', 'c', 'd'"),
        ([("a", StudentCI(), slice(None)), ("b", StudentCI(), ["c"])], "Duplicate parameters: 'c'"),
        ([("a", StudentCI(), ["clics"])], "Did you mean 'clicks'"),
        ([("a__b", StudentCI(), slice(None))], "without '__'"),
        ([StudentCI()], "list of"),
    ],
)
def test_refusals(frame, members, message):
    with pytest.raises(ValueError, match=message):
        ColumnConstructor(members).fit(frame)
