"""
A table from another tool
=========================

Which of 5,000 genes changed most surely, and by how much? The table is simulated, with the
columns of DESeq2. Pass all its rows, not only the significant ones. Tables of limma, edgeR, broom
and association studies are read in the same way: see :doc:`/tables`.
"""

import numpy as np
import pandas as pd

from ebyframe import CalibratedEBY, Estimates
from ebyframe.selection import TopK

rng = np.random.default_rng(0)
truth, stderr = rng.normal(size=5000) * (rng.random(5000) < 0.05), rng.uniform(0.1, 0.5, 5000)
table = pd.DataFrame({"log2FoldChange": rng.normal(truth, stderr), "lfcSE": stderr})
table = table.add_prefix("gene ", axis=0)

reporter = CalibratedEBY(n_selected=12).fit(Estimates.from_table(table))
report = reporter.report(TopK(12)).transform(np.exp2).sort()
print(report)
ax = report.plot(log=True)

# %%
# For a paper:
#
#     We give fold changes for the 12 of 5,000 genes with the strongest evidence, a number fixed
#     in advance, with intervals that keep the false coverage rate at 10% under any dependence.
