"""Ordinary confidence intervals. ``CalibratedEBY`` and ``BY`` take them; ``EBY`` does not."""

from ebyframe.classical._bounded import GaffkeCI, HoeffdingCI
from ebyframe.classical._counts import ClopperPearsonCI, PoissonCI
from ebyframe.classical._function import FunctionCI
from ebyframe.classical._running import RunningIntersection
from ebyframe.classical._student import NormalCI, RobustCI, StudentCI
from ebyframe.classical._two_proportion import TwoProportionCI

__all__ = [
    "ClopperPearsonCI",
    "FunctionCI",
    "GaffkeCI",
    "HoeffdingCI",
    "NormalCI",
    "PoissonCI",
    "RobustCI",
    "RunningIntersection",
    "StudentCI",
    "TwoProportionCI",
]
