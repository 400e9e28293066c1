"""
One selection under several reporters
=====================================

The wine data have 13 measurements of three cultivars, so there are 26 differences from the
first cultivar. The comparison shows what each guarantee costs. For a real report, choose the
reporter before you see such a picture.
"""

from sklearn.datasets import load_wine

from ebyframe import EBY, Bonferroni, CalibratedEBY, Unadjusted
from ebyframe.classical import StudentCI
from ebyframe.estimands import Lift
from ebyframe.families import StudentMixture
from ebyframe.reporters import compare_reporters
from ebyframe.selection import TopK

X, y = load_wine(return_X_y=True, as_frame=True)
reporters = {
    "Unadjusted": Unadjusted(StudentCI(Lift())),
    "CalibratedEBY, n_selected=6": CalibratedEBY(StudentCI(Lift()), n_selected=6),
    "CalibratedEBY": CalibratedEBY(StudentCI(Lift())),
    "Bonferroni": Bonferroni(StudentCI(Lift())),
    "EBY": EBY(StudentMixture(Lift())),
}
comparison = compare_reporters(reporters, TopK(6), X, y)
print(comparison.to_frame().groupby("reporter", sort=False)["width"].mean())
ax = comparison.plot()
