"""Noticing that a weak penalty lets the objective be bought with infeasibility."""

import math

import numpy as np

from casppd.arrays import Floats, copy, largest
from casppd.compilation import record, subroutine
from casppd.solver.state.optimality import Errors
from casppd.solver.state.point import Point

NEARLY_FEASIBLE = 0.1  # any later point that is so makes as good an anchor
BOUGHT = 30.0  # times the anchor's violation, or 1


@record
class Anchor:
    """The least infeasible iterate, and its barrier weight."""

    data: Floats
    tau: float
    _violation: float
    _objective: float

    def __init__(self, like: Point) -> None:
        self.data, self.tau = np.empty(len(like.data)), 0.0
        self._violation = self._objective = math.inf

    @subroutine
    def is_left_behind(self, point: Point, errors: Errors, tau: float) -> bool:
        """Whether this iterate is lower only at the price of a far larger violation."""
        violation = largest(point.c)
        if violation <= max(self._violation, NEARLY_FEASIBLE):
            copy(point.data, self.data)
            self.tau, self._violation, self._objective = tau, violation, point.f[0]
        is_far = violation > BOUGHT * max(self._violation, 1.0) and errors.primal > 1.0
        return is_far and point.f[0] < self._objective
