"""
Coefficients that the lasso picked
==================================

The lasso only decides what is reported. The parameters are the coefficients of the model with
all ten predictors of diabetes progression, so their meaning does not depend on the selection.
"""

from sklearn.datasets import load_diabetes
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import Lasso

from ebyframe import CalibratedEBY, SelectiveInference
from ebyframe.classical import StudentCI
from ebyframe.estimands import Coefficients

X, y = load_diabetes(return_X_y=True, as_frame=True)
reporter = CalibratedEBY(StudentCI(Coefficients("robust")))
report = SelectiveInference(SelectFromModel(Lasso(alpha=0.2)), reporter).fit(X, y).report()
print(report)
ax = report.plot()
