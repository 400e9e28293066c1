"""The README's plain code blocks, run as a reader would paste them. Doctest runs the others."""

import re
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pandas as pd

from ebyframe import Experiment, Leaderboard, Subgroups

ROOT = Path(__file__).parents[1]


def block_after(marker):
    readme = (ROOT / "README.rst").read_text()
    indented = re.search(rf"{re.escape(marker)}\n\n((?:    .*\n|\n)+)", readme)[1]
    return textwrap.dedent(indented).rstrip() + "\n"


def test_the_first_example_prints_what_is_shown(tmp_path):
    script = tmp_path / "pasted.py"
    script.write_text(block_after(".. code-block:: python"))
    result = subprocess.run([sys.executable, script], capture_output=True, text=True, check=False)
    assert result.stderr == ""
    assert result.stdout == block_after(".. code-block:: text")


def test_the_quick_start_is_the_first_example():
    script = (ROOT / "doc" / "examples" / "quick_start.py").read_text()
    assert script.split('"""\n\n')[1] == block_after(".. code-block:: python")


def test_the_three_calls_find_planted_effects():
    rng = np.random.default_rng(0)
    results = pd.DataFrame({"model": np.repeat([*"abcdef"], 200), "task": [*range(200)] * 6})
    results["solved"] = rng.random(1200) < np.where(results["model"] == "a", 0.9, 0.5)

    users = pd.DataFrame({"group": rng.choice(["control", "new"], 4000)})
    users["region"] = rng.choice(["north", "south"], 4000)
    users["visit"] = rng.random(4000) < 0.3
    users["spend"] = rng.normal(np.where(users["group"] == "new", 12, 10))

    cases = pd.DataFrame({"sex": rng.choice(["f", "m"], 2000)})
    cases["age band"] = rng.choice(["young", "old"], 2000)
    truth = rng.random(2000) < 0.5
    cases["predicted"] = truth ^ (rng.random(2000) < np.where(cases["sex"] == "f", 0.3, 0.05))

    names = {"results": results, "users_so_far": users, "cases": cases, "truth": truth}
    names |= {estimator.__name__: estimator for estimator in (Experiment, Leaderboard, Subgroups)}
    exec(block_after("(`worked examples <doc/jobs.rst>`_)::"), names)
    assert names["board"].report().names[0] == "a"
    assert ("all", "spend") in names["test"].report().names
    assert ("sex=f", "accuracy") in names["audit"].report().names
