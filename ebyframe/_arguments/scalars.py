"""Checks of scalar arguments."""

from numbers import Real
from typing import Any

import numpy as np

MOST_PARAMETERS = 100_000_000


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def check_fraction(name: str, value: Any) -> float:
    if not is_number(value) or not 0 < value < 1:
        raise ValueError(
            f"{name} must be a number strictly between 0 and 1, such as 0.1; got {value!r}."
        )
    return float(value)


def check_positive(name: str, value: Any) -> float:
    if not is_number(value) or not 0 < value < np.inf:
        raise ValueError(f"{name} must be a positive, finite number; got {value!r}.")
    return float(value)


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    if not is_number(value) or not minimum <= value < np.inf or value != int(value):
        raise ValueError(f"{name} must be a whole number of at least {minimum}; got {value!r}.")
    return int(value)


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def check_instance(name: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(
            f"{name} must be an instance of {kind.__name__}, such as {example}; got {value!r}."
        )


def check_size(count: int, what: str, way_out: str) -> None:
    """Refuse more parameters than a fit takes, before anything is allocated for them."""
    if count > MOST_PARAMETERS:
        raise ValueError(
            f"{what} makes {count:,} parameters, and a fit takes at most {MOST_PARAMETERS:,}. "
            f"{way_out}"
        )
