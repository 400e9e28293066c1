"""Too many parameters are counted, and refused, before anything is allocated for them."""

import subprocess
import sys

import pytest

PROGRAM = """
import resource
import numpy as np, pandas as pd
from ebyframe.classical import RobustCI
from ebyframe.compose import Segmented
from ebyframe.estimands import ArmPairs, Correlation, Paired
from ebyframe.families import Betting

rng = np.random.default_rng(0)
wide = rng.random((20, 20_000))
codes = {name: pd.Categorical(rng.integers(1000, size=5000), range(1000)) for name in "abc"}
rows = pd.DataFrame(codes).assign(x=0.5)
fits = [
    (RobustCI(Paired()), wide),
    (RobustCI(Correlation()), wide),
    (RobustCI(ArmPairs()), rng.random((5000, 300)), codes["a"]),
    (Segmented(RobustCI(), [*"abc"]), rows),
    (Segmented(Betting(), [*"abc"]), rows),
]
in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 2**29, in_use + 2**29))
for method, *data in fits:
    try:
        method.fit(*data)
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_the_error_gives_the_count_and_the_way_out_within_half_a_gigabyte():
    run = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    errors = run.stdout.splitlines()
    assert len(errors) == 5, run.stderr
    counts = [20_000 * 19_999 // 2] * 2 + [None] + [1000**3] * 2
    for error, count in zip(errors, counts, strict=True):
        assert "a fit takes at most 100,000,000." in error
        assert count is None or f"makes {count:,} parameters" in error
    assert "baseline" in errors[0] and "depth=1" in errors[-1]
