"""
A gap that vanishes among like cases
====================================

In 1973, Berkeley's six largest departments admitted 30% of the women who applied, and 45% of the
men. These are the published counts (Bickel, Hammel and O'Connell, Science 1975).
"""

import pandas as pd

from ebyframe import Subgroups

admitted_of_applied = {
    "men": [(512, 825), (353, 560), (120, 325), (138, 417), (53, 191), (22, 373)],
    "women": [(89, 108), (17, 25), (202, 593), (131, 375), (94, 393), (24, 341)],
}
applicants = pd.DataFrame(
    {"sex": sex, "department": department, "admitted": at < admitted}
    for sex, counts in admitted_of_applied.items()
    for department, (admitted, applied) in zip("ABCDEF", counts, strict=True)
    for at in range(applied)
)
print(Subgroups("sex", "admitted").fit(applicants).report())

# %%
# Women applied more often to the departments that admitted few. With ``strata``, they are set
# against men who applied to the same departments, and their gap is gone.

audit = Subgroups("sex", "admitted", strata="department").fit(applicants)
print(audit.report("all"))
figure = audit.plot()

# %%
# The men's gap is not its mirror image, since each subgroup is compared in its own mix of strata.
# Many men applied to department A, which admitted 82% of its women and 62% of its men.
