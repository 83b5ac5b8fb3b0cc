"""Noticing that a weak penalty lets the objective be bought with infeasibility."""

import math

import numpy as np

from casppd.arrays import Floats, copy, largest
from casppd.compilation import record, subroutine
from casppd.solver.state.form import Units
from casppd.solver.state.optimality import Errors
from casppd.solver.state.point import Point

NEARLY_FEASIBLE = 0.1  # any later point that is so makes as good an anchor
BOUGHT = 30.0  # times the anchor's violation, or 1


@record
class Anchor:
    """The least infeasible iterate, with its barrier weight and its scaling."""

    data: Floats
    tau: float
    units: Units
    _violation: float
    _objective: float

    def __init__(self, like: Point, units: Units) -> None:
        self.data, self.tau, self.units = np.empty(len(like.data)), 0.0, units
        self._violation = self._objective = math.inf

    @subroutine
    def is_left_behind(self, point: Point, errors: Errors, tau: float) -> bool:
        """Whether this iterate is lower only at the price of a far larger violation, in both scalings."""
        violation = present = largest(point.c)
        if errors.units is not self.units:
            violation = 0.0
            for i in range(len(point.c)):
                violation = max(violation, abs(point.c[i]) * self.units.row[i] / errors.units.row[i])
        if violation <= max(self._violation, NEARLY_FEASIBLE):
            copy(point.data, self.data)
            self.tau, self.units, self._violation, self._objective = tau, errors.units, present, point.f[1]
        is_far = min(violation, present) > BOUGHT * max(self._violation, 1.0) and errors.primal > 1.0
        return is_far and point.f[1] < self._objective
