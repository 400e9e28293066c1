"""What a report repeats of the warnings that its fit gave."""

from collections.abc import Iterable

from ebyframe.exceptions import GuaranteeWarning


def cautions_in(warned: Iterable[Warning]) -> tuple[str, ...]:
    """Return a sentence for each warning that puts the guarantee in doubt."""
    return tuple(str(notice) for notice in warned if isinstance(notice, GuaranteeWarning))
