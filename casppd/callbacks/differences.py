"""First derivatives by differences of second order, which stay within the bounds."""

from collections.abc import Callable

import numpy as np

from casppd.arrays import EPSILON, Floats

RELATIVE_STEP = EPSILON ** (1 / 3)  # which balances rounding and truncation
SMALL = 0.1  # a variable below this may be in small units, or just be near zero
NOISE = 10 * EPSILON  # of a value, relative to its terms


class Differences:
    def __init__(self, function: Callable[[Floats], Floats], lower: Floats, upper: Floats) -> None:
        self._function, self._lower, self._upper = function, lower, upper

    def _slope(self, x: Floats, value: Floats, j: int, step: float) -> Floats:
        """Central if there is room, and else from two points on the side that has more."""

        def change(distance: float) -> tuple[float, Floats]:
            moved = x.copy()
            moved[j] += distance
            return moved[j] - x[j], self._function(moved) - value

        below, above = x[j] - self._lower[j], self._upper[j] - x[j]
        if below == above == 0.0:  # it is fixed, so nothing depends on its slope but its multiplier
            return np.zeros(len(value))
        if min(below, above) >= step:
            (near, near_change), (far, far_change) = change(-step), change(step)
        else:
            step = min(step, above / 2) if above > below else -min(step, below / 2)
            (near, near_change), (far, far_change) = change(step), change(2 * step)
        return (near_change * far / near - far_change * near / far) / (far - near)

    def __call__(self, x: Floats) -> Floats:
        """The Jacobian. A small variable gets a short step too, which wins where it differs beyond its rounding."""
        value = self._function(x.copy())
        steps = RELATIVE_STEP * np.maximum(np.abs(x), 1.0)
        jacobian = np.column_stack([self._slope(x, value, j, step) for j, step in enumerate(steps)])
        terms = np.abs(value) + np.abs(np.nan_to_num(jacobian, posinf=0.0, neginf=0.0)) @ np.abs(x)
        for j in np.flatnonzero((np.abs(x) < SMALL) & (x != 0.0)).tolist():
            step = RELATIVE_STEP * abs(x[j])
            short = self._slope(x, value, j, step)
            agrees = np.abs(short - jacobian[:, j]) <= NOISE * terms / step
            is_lost = (short == 0.0) & np.isfinite(jacobian[:, j])  # in the rounding inside the function
            jacobian[:, j] = np.where(agrees | is_lost, jacobian[:, j], short)
        return jacobian
