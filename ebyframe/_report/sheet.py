"""What the renderers get of a report."""

from typing import Any, NamedTuple

import pandas as pd

from ebyframe._report.background import Captions
from ebyframe._report.presentation import Presentation
from ebyframe._report.wording import Gist
from ebyframe._typing import Floats


class Sheet(NamedTuple):
    # How many were selected, and what they are.
    title: str
    description: str
    names: pd.Index
    estimate: Floats
    lower: Floats
    upper: Floats
    # Those of n, clusters, level and sign that there are.
    facts: dict[str, Any]
    gist: Gist
    # Why some intervals hold the null, if they do.
    remark: str
    captions: Captions
    presentation: Presentation
