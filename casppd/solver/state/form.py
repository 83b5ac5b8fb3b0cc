"""What the solver needs of a problem:  min f(z)  s.t.  c(z) = 0,  l <= z <= u."""

from typing import NamedTuple, Protocol

from casppd.arrays import Floats
from casppd.linalg.kkt import KKTSystem
from casppd.linalg.projection import Projection
from casppd.solver.state.point import Bounds, Point


class Units(NamedTuple):
    """The scaling, by which optimality is judged in the user's units."""

    variable: Floats  # the user's variable is z times this
    row: Floats  # c is the user's row times this
    target: Floats  # the right-hand side that c has had subtracted
    objective: float  # f is the user's objective times this


class Form(Protocol):
    n: int
    m: int
    bounds: Bounds
    units: Units
    omega: Floats  # the user's penalty parameter for each scaled row
    tau: float  # the user's barrier weight for the scaled objective
    guess: Floats
    multiplier_guess: Floats | None
    is_quadratic: bool  # f is quadratic and c is affine
    has_hessian: bool

    kkt: KKTSystem  # holds the Jacobian and the Hessian
    gradient: Floats
    projection: Projection | None  # of the first entries of kkt.hessian; the others are the regulariser's
    objective_weight: float  # 1, or 0 while only feasibility is sought

    def evaluate(self, point: Point) -> bool:
        """Fill in point.f and point.c; False if they are not finite."""

    def complete(self, z: Floats) -> None:
        """Give the variables that the user did not guess the values that best fit the others."""

    def differentiate(self, point: Point) -> bool:
        """Fill in the gradient and the Jacobian; False if they are not finite."""

    def load_hessian(self, z: Floats, y: Floats) -> None:
        """Fill in the Hessian of the Lagrangian, with zero where it is not finite."""
