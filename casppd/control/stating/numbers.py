"""Reading the user's numbers: vectors, tables over time, and ramps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from casppd.arrays import Floats

SIGNAL_KINDS = ("linear", "hold", "cubic")
HIGHEST_POWER = 3

# Given fractions of a phase and their times; returns a column for each.
OverTime = Callable[[Floats, Floats], Floats]


def as_numbers(value: Any, what: str) -> Floats:
    """A copy, which may have NaN."""
    try:
        return np.array(value, float)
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
    number = float(sized(value, 1, what)[0])
    if not np.isfinite(number):
        raise ValueError(f"{what} must be a finite number, not {value!r}")
    return number


class Ramp(NamedTuple):
    start: Any
    end: Any


def ramp(start: Any, end: Any) -> Ramp:
    """A guess that goes straight from `start` to `end` over its phase, however long that is."""
    return Ramp(start, end)


class Table:
    """Values at times, and a polynomial from each time to the next. Outside them it keeps its first or last value."""

    def __init__(self, times: Any, values: Any, kind: str, what: str, size: int | None = None) -> None:
        if not isinstance(kind, str) or kind not in SIGNAL_KINDS:
            raise ValueError(f"kind of {what} must be {' or '.join(map(repr, SIGNAL_KINDS))}, not {kind!r}")
        self.kind, self.times = kind, numerical(times, f"times of {what}").ravel()
        count, table = len(self.times), numerical(values, f"values of {what}")
        if not count or not np.isfinite(self.times).all() or (np.diff(self.times) <= 0.0).any():
            raise ValueError(f"times of {what} must be finite numbers that increase, not {times!r}")
        if table.ndim == 2 and table.shape[1] != count and table.shape[0] == count:
            table = table.T
        table = np.full((size or 1, count), table.item()) if table.size == 1 else np.atleast_2d(table)
        if table.shape != (size or len(table), count) or not np.isfinite(table).all():
            rows = f", and {size} rows" if size and size > 1 else ""
            raise ValueError(
                f"values of {what} must be finite, with a column for each of the {count} times{rows}, "
                f"but have shape {np.shape(values)}"
            )
        self.values = table
        self.coefficients = np.zeros((HIGHEST_POWER + 1, *table.shape))  # by power, entry and time
        self.coefficients[0] = table
        if kind == "linear":
            self.coefficients[1, :, :-1] = np.diff(table) / np.diff(self.times)
        elif kind == "cubic" and count > 1:
            from scipy.interpolate import CubicSpline  # slow to import

            self.coefficients[:, :, :-1] = CubicSpline(self.times, table.T).c[::-1].transpose(0, 2, 1)

    def __call__(self, times: Floats) -> Floats:
        times = np.maximum(times, self.times[0])
        cell = self.times.searchsorted(times, "right") - 1
        if self.kind == "hold":
            return self.values[:, cell]
        constant, slope, square, cube = self.coefficients[:, :, cell]
        since = times - self.times[cell]
        return np.asarray(constant + since * (slope + since * (square + since * cube)))
