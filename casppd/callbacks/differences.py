"""First derivatives by differences of second order, which stay within the bounds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from casppd.arrays import EPSILON, Floats

RELATIVE_STEP = EPSILON ** (1 / 3)  # which balances rounding and truncation
SMALL = 0.1  # a variable below this may be in small units, or just be near zero
SHORTENING, MOST_SHORTENINGS = 16.0, 10
AGREEMENT, ROUGH_AGREEMENT = 1e-7, 1e-2  # of the slopes over two steps, relative


class _Estimate(NamedTuple):
    """For each entry of the function."""

    slope: Floats
    rate: Floats  # the larger change over its distance, which does not vanish where the slope does


class Differences:
    def __init__(self, function: Callable[[Floats], Floats], lower: Floats, upper: Floats) -> None:
        self._function, self._lower, self._upper = function, lower, upper

    def _estimate(self, x: Floats, value: Floats, j: int, step: float) -> _Estimate:
        """Central if there is room, and else from two points on the side that has more."""

        def secant(distance: float) -> tuple[float, Floats]:
            moved = x.copy()
            moved[j] += distance
            exact_distance = moved[j] - x[j]
            return exact_distance, (self._function(moved) - value) / exact_distance

        below, above = x[j] - self._lower[j], self._upper[j] - x[j]
        if min(below, above) >= step:
            distances = -step, step
        else:
            distances = (step, 2 * step) if above > below else (-step, -2 * step)
        (first, first_slope), (second, second_slope) = map(secant, distances)
        slope = (first_slope * second - second_slope * first) / (second - first)
        return _Estimate(slope, np.maximum(np.abs(first_slope), np.abs(second_slope)))

    def _slope_in_any_unit(self, x: Floats, value: Floats, j: int, step: float) -> Floats:
        """Over the step that agrees best with a shorter one. They are shortened until rounding takes over."""
        longer = self._estimate(x, value, j, step)
        best, least_error = longer.slope, np.full(len(value), np.inf)
        is_open = longer.rate != 0.0
        for _ in range(MOST_SHORTENINGS):
            step /= SHORTENING
            if not is_open.any() or step < SHORTENING * EPSILON * abs(x[j]):
                break
            shorter = self._estimate(x, value, j, step)
            error = np.abs(shorter.slope - longer.slope) / longer.rate
            is_open &= shorter.rate != 0.0
            is_better = is_open & (error < least_error)
            best = np.where(is_better, longer.slope, best)
            least_error = np.where(is_better, error, least_error)
            is_open &= least_error > np.where(is_better, AGREEMENT, ROUGH_AGREEMENT)
            longer = shorter
        return best

    def _column(self, x: Floats, value: Floats, j: int) -> Floats:
        room = max(x[j] - self._lower[j], self._upper[j] - x[j])
        if room == 0.0:  # it is fixed, so nothing but its multiplier depends on its slope
            return np.zeros(len(value))
        step = min(RELATIVE_STEP * max(abs(x[j]), 1.0), room / 2)
        if abs(x[j]) < SMALL:
            return self._slope_in_any_unit(x, value, j, step)
        return self._estimate(x, value, j, step).slope

    def __call__(self, x: Floats) -> Floats:
        """The Jacobian."""
        value = self._function(x.copy())
        with np.errstate(all="ignore"):
            return np.column_stack([self._column(x, value, j) for j in range(len(x))])
