"""What a constructor promises, in a form that reports put into words."""

from typing import NamedTuple


class Validity(NamedTuple):
    exact: bool
    assumption: str
    caveat: str = ""

    def sentence(self, *, anytime: bool) -> str:
        kind = "exact" if self.exact else "asymptotic"
        when = "at any stopping time" if anytime else "for a sample size fixed in advance"
        return f"This is {kind}, holds {when}, and assumes {self.assumption}. {self.caveat}".strip()
