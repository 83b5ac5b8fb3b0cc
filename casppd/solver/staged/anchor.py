"""Noticing that a weak penalty lets the objective be bought with infeasibility."""

import math

from casppd.arrays import largest
from casppd.solver.state.optimality import Errors
from casppd.solver.state.point import Point, new_point

NEARLY_FEASIBLE = 0.1  # any later point that is so makes as good an anchor
BOUGHT = 30.0  # times the anchor's violation, or 1


class Anchor:
    """The least infeasible iterate, and its barrier weight."""

    def __init__(self, like: Point) -> None:
        self.point, self.tau = new_point(len(like.z), len(like.y), len(like.gap)), 0.0
        self._violation = math.inf

    def is_left_behind(self, point: Point, errors: Errors, tau: float) -> bool:
        """Whether this iterate is lower only at the price of a far larger violation."""
        violation = largest(point.c)
        if violation <= max(self._violation, NEARLY_FEASIBLE):
            self.point.data[:], self._violation, self.tau = point.data, violation, tau
        is_far = violation > BOUGHT * max(self._violation, 1.0) and errors.primal > 1.0
        return is_far and bool(point.f[0] < self.point.f[0])
