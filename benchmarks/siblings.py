"""Segments of an experiment whose rare, large purchases fell in the other segments."""

import warnings
from unittest import mock

import numpy as np
import pandas as pd
from harness import Run, worst_shares

from ebyframe._base.estimation import Estimation
from ebyframe.classical import RobustCI
from ebyframe.compose import Segmented
from ebyframe.estimands import Difference, Lift
from ebyframe.reporters import CalibratedEBY
