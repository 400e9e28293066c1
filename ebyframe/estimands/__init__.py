"""What to estimate. Constructors that rest on a standard error take one as first argument."""

from ebyframe.estimands._arms import ArmPairs, Difference, Lift, OneVsRest
from ebyframe.estimands._coefficients import Coefficients
from ebyframe.estimands._column_pairs import Correlation, Paired
from ebyframe.estimands._estimand import Estimand
from ebyframe.estimands._mean import ArmMeans, Mean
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
