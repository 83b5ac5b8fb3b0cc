"""The rule for the working penalty w and its reference multipliers.

A step with the multipliers y leaves  w (y - reference)  of the linearised rows, which is the penalty's bias. If that is
much of the violation, the objective is buying infeasibility: w falls, and the reference moves to y. If the bounds block
the step although the bias is slight, the linearised rows cannot be met: w rises, and lets them yield. The test has no
unit, and does not depend on the number of rows (after Byrd, Nocedal and Waltz 2008).
"""

import math

import numpy as np

from casppd.arrays import EPSILON, Floats, copy, fill
from casppd.compilation import kernel, record
from casppd.solver.inner.barrier import GAIN
from casppd.solver.state.stage import Stage

TIGHT = 1e-10  # where w starts
LOOSE = 1e-6  # as far as the rule lets it rise
TIGHTEST = EPSILON**2  # what double-double arithmetic can resolve
FACTOR = 100.0
LARGE_BIAS = 0.1  # of the violation
BLOCKED = 0.03  # the share of a step that the bounds allow


def renewed_weight(violation: float) -> float:
    """After linearised rows have contradicted each other: such that what they leave makes multipliers of order one."""
    return min(1.0, max(TIGHT, violation))


@record
class Penalty:
    weight: float
    _reference: Floats
    _lowest_error: float

    def __init__(self, rows: int) -> None:
        self._reference = np.empty(rows)

    @kernel
    def reset(self, weight: float, reference: Floats | None) -> None:
        self.weight = weight
        self._lowest_error = math.inf
        if reference is None:
            fill(self._reference, 0.0)
        else:
            copy(reference, self._reference)

    @kernel
    def steer(self, bias: float, reach: float, error: float, y: Floats) -> bool:
        """Learn from a step that has led to this error and these multipliers. Return whether anything has changed.

        `bias` is relative to the violation before the step, and `reach` is the share of it that the bounds allowed.
        """
        has_gained = error <= GAIN * self._lowest_error
        self._lowest_error = min(self._lowest_error, error)
        if reach < BLOCKED:
            # The multipliers of a blocked step are inflated, and would make a poor reference.
            is_too_tight = bias < LARGE_BIAS and self.weight < LOOSE
            if is_too_tight:
                self.weight = min(LOOSE, FACTOR * self.weight)
            return is_too_tight
        is_too_loose = bias > LARGE_BIAS
        if is_too_loose:
            self.weight = max(TIGHTEST, self.weight / FACTOR)
        if is_too_loose or has_gained:
            copy(y, self._reference)
        return is_too_loose or has_gained

    @kernel
    def load(self, omega: Floats, stage: Stage) -> None:
        """`omega` is the user's penalty."""
        for i in range(len(omega)):
            stage.penalty[i] = omega[i] + self.weight
            stage.shift[i] = self.weight * self._reference[i]
