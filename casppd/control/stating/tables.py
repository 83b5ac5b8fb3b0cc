"""A table of values over time: a signal, or a guess."""

from typing import Any, NamedTuple

import numpy as np

from casppd.arrays import Floats, FloatTable
from casppd.compilation import kernel, subroutine
from casppd.control.stating.numbers import numerical
from casppd.control.stating.times import Moments

SIGNAL_KINDS = ("linear", "hold", "cubic")
HIGHEST_POWER = 3
NOT_WANTED = -1  # in place of a column


class _Pieces(NamedTuple):
    times: Floats
    coefficients: FloatTable  # a row for each power and entry, a column for each piece
    is_held: bool


@subroutine
def _piece_at(times: Floats, origin: float, offset: float) -> int:
    """By bisection. It is the number of times that have passed."""
    low, high = 0, len(times)
    while low < high:
        middle = (low + high) // 2
        if times[middle] - origin <= offset:
            low = middle + 1
        else:
            high = middle
    return low


@subroutine
def _piece_by_side(times: Floats, piece: int, origin: float, offset: float, margin: float) -> int:
    """If the nearer end of a moment's piece is within its margin, the side chooses among the two that meet there."""
    since_start = (origin - times[piece - 1]) + offset if piece > 0 else np.inf
    until_end = (times[piece] - origin) - offset if piece < len(times) else np.inf
    if since_start <= until_end:
        return piece - 1 if since_start < -margin else piece
    return piece + 1 if until_end <= margin else piece


@kernel
def _read(
    pieces: _Pieces, origins: Floats, offsets: Floats, margins: Floats, out: FloatTable, values: int, slopes: int
) -> None:
    """Into a row of `out` for each moment, from the columns `values` and `slopes` on. One origin may serve all."""
    times, c = pieces.times, pieces.coefficients
    size = len(c) // (HIGHEST_POWER + 1)
    for k in range(len(offsets)):
        origin = origins[k % len(origins)]
        piece = _piece_at(times, origin, offsets[k])
        sided = _piece_by_side(times, piece, origin, offsets[k], margins[k])
        j = sided if pieces.is_held else piece  # other kinds are continuous, and exact in the piece of the time itself
        t = (origin - times[max(j - 1, 0)]) + offsets[k]
        for i in range(size):
            out[k, values + i] = c[i, j] + t * (c[size + i, j] + t * (c[2 * size + i, j] + t * c[3 * size + i, j]))
        if slopes != NOT_WANTED:
            j = sided
            t = (origin - times[max(j - 1, 0)]) + offsets[k]
            for i in range(size):
                out[k, slopes + i] = c[size + i, j] + t * (2 * c[2 * size + i, j] + 3 * t * c[3 * size + i, j])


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
        self.values, self.size = table, len(table)
        self.first_time = float(self.times[0])
        self.last_time = float(self.times[-1])
        # A piece is the stretch from one time to the next. Piece 0 lies before the first time, and the last has no end.
        self.anchors = np.concatenate((self.times[:1], self.times))
        self.coefficients = np.zeros((HIGHEST_POWER + 1, len(table), count + 1))  # by power, entry and piece
        self.coefficients[0] = np.hstack((table[:, :1], table))
        if kind == "linear":
            self.coefficients[1, :, 1:-1] = np.diff(table) / np.diff(self.times)
        elif kind == "cubic" and count > 1:
            from scipy.interpolate import CubicSpline  # slow to import

            self.coefficients[:, :, 1:-1] = CubicSpline(self.times, table.T).c[::-1].transpose(0, 2, 1)
        self._pieces = _Pieces(self.times, self.coefficients.reshape(-1, count + 1), kind == "hold")

    def write(self, moments: Moments, out: Floats, values: int, slopes: int = NOT_WANTED) -> None:
        """`out` has a row for each moment. The values go into its columns from `values` on, and so do the slopes."""
        _read(self._pieces, *moments, out, values, slopes)

    def read(self, moments: Moments) -> Floats:
        """A column for each."""
        out = np.empty((len(moments.offsets), self.size))
        self.write(moments, out, 0)
        return out.T

    def __call__(self, times: Floats) -> Floats:
        return self.read(Moments(np.zeros(1), np.ascontiguousarray(times, float), np.zeros(len(times))))
