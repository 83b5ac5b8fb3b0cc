"""How far a point is from each optimality condition, in the user's units."""

from typing import NamedTuple

import numpy as np

from casppd.arrays import Floats, largest
from casppd.engine.engine import Engine, Solution
from casppd.problem.arguments import Arguments


class Residuals(NamedTuple):
    gradient: Floats  # of the Lagrangian
    violation: Floats  # of each row
    products: Floats  # of each multiplier of x and then of g with the distance from its bound

    def largest(self) -> tuple[float, float, float]:
        return largest(self.gradient), largest(self.violation), largest(self.products)


def residuals_at(engine: Engine, arguments: Arguments, solution: Solution) -> Residuals:
    """The engine's functions are at this point, as they are after a solve and when an iterate has been asked for."""
    functions = engine.functions
    lower, upper = engine.stated_limits(arguments)
    value = np.concatenate((solution.x, solution.g))
    multiplier = engine.conventions.sign * np.concatenate((solution.lam_x, solution.lam_g))
    with np.errstate(all="ignore"):
        functions.first.update()
        gradient = functions.lagrangian_gradient(solution.lam_g) + solution.lam_x
        violation = np.abs(value - np.clip(value, lower, upper))[functions.n :]
        gap = np.where(multiplier > 0.0, upper - value, value - lower)
        products = np.where((lower < upper) & (gap < np.inf), np.abs(multiplier * gap), 0.0)
    return Residuals(gradient, violation, products)
