"""Reading the user's numbers: vectors and ramps."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from casppd.arrays import Floats

# Given fractions of a phase and their times; returns a column for each.
OverTime = Callable[[Floats, Floats], Floats]


def _unmasked(value: Any) -> Any:
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float), np.nan)
    if isinstance(value, list | tuple):
        return [each if isinstance(each, float) else _unmasked(each) for each in value]
    return value


def as_numbers(value: Any, what: str) -> Floats:
    """A copy, which may have NaN. That is also what a masked entry becomes."""
    try:
        return np.array(_unmasked(value), float)
    except Exception as error:  # CasADi's symbols raise a bare Exception here
        raise ValueError(f"{what} must be numerical, not {value!r}") from error


def numerical(value: Any, what: str) -> Floats:
    numbers = as_numbers(value, what)
    if np.isnan(numbers).any():
        raise ValueError(f"{what} is NaN, but must be a number")
    return numbers


def sized(value: Any, size: int, what: str) -> Floats:
    """A matrix goes column by column, as in CasADi."""
    flat = numerical(value, what).ravel("F")
    if flat.size not in (1, size):
        raise ValueError(f"{what} has {flat.size} entries, but must have {'1' if size == 1 else f'1 or {size}'}")
    return np.broadcast_to(flat, size).copy()


def finite_number(value: Any, what: str) -> float:
    number = float(value if isinstance(value, float | int) else sized(value, 1, what)[0])
    if not math.isfinite(number):
        raise ValueError(f"{what} must be a finite number, not {value!r}")
    return number


class Ramp(NamedTuple):
    start: Any
    end: Any


def ramp(start: Any, end: Any) -> Ramp:
    """A guess that goes straight from `start` to `end` over its phase, however long that is."""
    return Ramp(start, end)
