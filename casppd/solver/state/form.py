"""What the solver needs of a problem:  min f(z)  s.t.  c(z) = 0,  l <= z <= u."""

import abc

import numpy as np

from casppd.arrays import Flags, Floats, Scratch
from casppd.compilation import kernel, record, subroutine
from casppd.linalg.kkt import KKTSystem
from casppd.linalg.matrix import Matrix
from casppd.linalg.projection import Projection
from casppd.solver.state.point import Bounds, Point, new_point


@record
class Units:
    """A scaling. Within a solve it is never changed once it is in use."""

    variable: Floats  # the user's variable is z times this
    row: Floats  # c is the user's row times this
    target: Floats  # the right-hand side that c has had subtracted
    objective: float  # f is the user's objective times this

    def __init__(self, variable: Floats, row: Floats, target: Floats, objective: float) -> None:
        self.variable, self.row, self.target, self.objective = variable, row, target, objective


@record
class Sizes:
    """What the derivatives at the guess say of the problem, in the user's units. They hold under any scaling."""

    origin: Floats  # the guess
    variable: Floats
    row: Floats
    objective: float  # how far the variables move it over their sizes
    value: float  # of the objective at the guess, from which a fall is measured

    def __init__(self, variable: Floats, rows: int) -> None:
        self.origin = np.empty(len(variable))
        self.variable = variable
        self.row = np.empty(rows)


@subroutine
def distance_travelled(sizes: Sizes, units: Units, z: Floats, j: int) -> float:
    """Of z[j] from its guess. A variable that has come back towards zero has not grown by that."""
    return min(abs(z[j]), abs(z[j] - sizes.origin[j] / units.variable[j]))


@subroutine
def present_size(sizes: Sizes, units: Units, z: Floats, j: int) -> float:
    """Of z[j]: its typical size, unless it has travelled further."""
    return max(sizes.variable[j] / units.variable[j], distance_travelled(sizes, units, z, j))


@kernel
def curvature_along(matrix: Matrix, sizes: Sizes, units: Units, z: Floats) -> float:
    """The largest second-order term that one variable has over its size."""
    peak = 0.0
    for entry in matrix.on_diagonal:
        peak = max(peak, abs(matrix.value[entry]) * present_size(sizes, units, z, matrix.row[entry]) ** 2)
    return peak


def convert(point: Point, bounds: Bounds, old: Units, new: Units) -> None:
    """Bring a point into other units."""
    stretch, weight = old.variable / new.variable, new.objective / old.objective
    point.z[:] *= stretch
    point.gap[:] *= stretch[bounds.variable]
    point.mu[:] *= weight / stretch[bounds.variable]
    point.y[:] *= weight * old.row / new.row
    point.c[:] *= new.row / old.row
    point.f[0] *= weight


@record
class Form(abc.ABC):
    n: int
    m: int
    bounds: Bounds
    units: Units
    sizes: Sizes
    omega: Floats  # the user's penalty parameter for each scaled row
    tau: float  # the user's barrier weight for the scaled objective
    is_quadratic: bool  # f is quadratic and c is affine
    has_hessian: bool
    has_multipliers: bool  # for the guess

    scratch: Scratch  # for arrays that need no first value, and keep none from one solve to the next
    kkt: KKTSystem  # holds the Jacobian and the Hessian
    gradient: Floats
    projection: Projection | None  # of the first entries of kkt.hessian; the others are the regulariser's
    curvature: float  # the largest second-order term of the last Hessian, in the user's units
    objective_weight: float  # 1, or 0 while only feasibility is sought

    def new_point(self) -> Point:
        return new_point(self.n, self.m, len(self.bounds.sign))

    def scratch_point(self) -> Point:
        return new_point(self.n, self.m, len(self.bounds.sign), self.scratch.take)

    @property
    def guess(self) -> Floats:
        point = self.new_point()
        self.load_guess(point)
        return point.z

    @abc.abstractmethod
    def load_guess(self, point: Point) -> None:
        """Set z, in the present units."""

    @abc.abstractmethod
    def load_multipliers(self, point: Point) -> None:
        """Set y to those that came with the guess."""

    @abc.abstractmethod
    def set_units(self, units: Units) -> None:
        """Go back to an earlier scaling."""

    @abc.abstractmethod
    def rescale(self, point: Point) -> None:
        """Scale anew at the point, where the form is differentiated, and bring the point into the new units."""

    @abc.abstractmethod
    def affine_rows(self) -> Flags:
        """Which rows of c are so."""

    @abc.abstractmethod
    def evaluate(self, point: Point) -> bool:
        """Fill in point.f and point.c; False if they are not finite."""

    @abc.abstractmethod
    def complete(self, point: Point) -> bool:
        """Fit the variables that the user did not guess to the others; False if there are none."""

    @abc.abstractmethod
    def differentiate(self, point: Point) -> bool:
        """Fill in the gradient and the Jacobian; False if they are not finite."""

    @abc.abstractmethod
    def load_hessian(self, point: Point) -> None:
        """Fill in the Hessian of the Lagrangian, with zero where it is not finite."""
