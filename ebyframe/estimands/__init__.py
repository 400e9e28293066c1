"""What to estimate. Constructors that rest on a standard error take one as first argument."""

from ebyframe.estimands._arm_pairs import ArmPairs
from ebyframe.estimands._coefficients import Coefficients
from ebyframe.estimands._correlation import Correlation
from ebyframe.estimands._difference import Difference
from ebyframe.estimands._estimand import Estimand
from ebyframe.estimands._lift import Lift
from ebyframe.estimands._mean import ArmMeans, Mean
from ebyframe.estimands._one_vs_rest import OneVsRest
from ebyframe.estimands._paired import Paired
from ebyframe.estimands._ratio import Ratio
from ebyframe.estimands._score import Score

__all__ = [
    "ArmMeans",
    "ArmPairs",
    "Coefficients",
    "Correlation",
    "Difference",
    "Estimand",
    "Lift",
    "Mean",
    "OneVsRest",
    "Paired",
    "Ratio",
    "Score",
]
