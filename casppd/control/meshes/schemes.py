"""The ways to turn a control problem into a nonlinear program."""

import copy
import functools
import math
import numbers
from typing import Any

import numpy as np

from casppd.arrays import Floats, Integers
from casppd.control.meshes.spaces import Grid, Space, lobatto_nodes, radau_grid, twice_gauss

HIGHEST_DEGREE = 30
FIRST_ELEMENTS = 20


def read_count(count: Any, name: str) -> int:
    if not isinstance(count, numbers.Integral) or isinstance(count, bool) or int(count) < 1:
        raise ValueError(f"{name} must be a positive integer, not {count!r}")
    return int(count)


def _read_mesh(elements: Any, name: str = "elements") -> Floats:
    wanted = f"{name} must be a positive integer, or mesh points that increase from 0"
    if isinstance(elements, numbers.Integral) and not isinstance(elements, bool) and int(elements) > 0:
        return np.linspace(0.0, 1.0, int(elements) + 1)
    try:
        mesh = np.array(elements, float)
    except (TypeError, ValueError):
        mesh = np.zeros(0)
    if mesh.ndim != 1 or len(mesh) < 2:
        raise ValueError(f"{wanted}, not {elements!r}")
    if mesh[0] != 0.0:
        raise ValueError(f"{wanted}, but mesh point 0 is {mesh[0]:g}")
    for k in np.flatnonzero(~((np.diff(mesh) > 0.0) & np.isfinite(mesh[1:]))):
        raise ValueError(f"{wanted}, but mesh point {k + 1} is {mesh[k + 1]:g}, after {mesh[k]:g}")
    return mesh / mesh[-1]


class Scheme:
    mesh: Floats  # of [0, 1]
    degree: int
    _held: frozenset[str] = frozenset()  # the controls that are constant in each element
    _blocks: Integers | None = None  # a number for each element; a held control is constant while it stays the same
    _may_gain_points = False

    def __init__(self, elements: Any, degree: int) -> None:
        if not isinstance(degree, numbers.Integral) or not 1 <= degree <= HIGHEST_DEGREE:
            raise ValueError(f"degree must be an integer from 1 to {HIGHEST_DEGREE}, not {degree!r}")
        self.mesh, self.degree = _read_mesh(elements), int(degree)
        self._may_gain_points = isinstance(elements, numbers.Integral)

    @functools.cached_property
    def _grid(self) -> Grid:
        return radau_grid(self.mesh, np.full(len(self.mesh) - 1, self.degree))

    def _with(self, **changes: Any) -> "Scheme":
        changed = copy.copy(self)
        vars(changed).pop("_grid", None)
        vars(changed).update(changes)
        return changed

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self.mesh) - 1} elements, degree {self.degree})"


class Radau(Scheme):
    """Radau collocation: the dynamics hold exactly at `degree` points of each element.

    `elements` is their number, or mesh points from 0, which are stretched to the horizon.
    """

    def __init__(self, elements: Any = 50, degree: int = 3) -> None:
        super().__init__(elements, degree)


class FiniteElements(Scheme):
    """The finite-element quadrature penalty: the integral of the squared residuals, over 2 `omega`, is a cost.

    States and controls are continuous, and `rho` / 2 weighs their squared H1 norm. `elements` is as for Radau.
    """

    def __init__(self, elements: Any = 40, degree: int = 4, *, omega: float = 1e-6, rho: float = 1e-6) -> None:
        super().__init__(elements, degree)
        if not isinstance(omega, numbers.Real) or not 0.0 < float(omega) < math.inf:
            raise ValueError(f"omega must be a positive number, not {omega!r}")
        if not isinstance(rho, numbers.Real) or not 0.0 <= float(rho) < math.inf:
            raise ValueError(f"rho must be a number of at least 0, not {rho!r}")
        self.omega: float = omega
        self.rho: float = rho

    @functools.cached_property
    def _grid(self) -> Grid:
        space = Space(self.mesh, np.full(len(self.mesh) - 1, self.degree), lobatto_nodes)
        return Grid(space, space, twice_gauss)


class Shooting(Scheme):
    """Multiple shooting: `steps` classical Runge-Kutta steps in each interval, over which the controls are constant.

    `intervals` is as Radau's `elements`.
    """

    def __init__(self, intervals: Any, steps: int = 1) -> None:
        self.mesh = _read_mesh(intervals, "intervals")
        self.degree = 1
        self.steps = read_count(steps, "steps")

    def __repr__(self) -> str:
        return f"Shooting({len(self.mesh) - 1} intervals, {self.steps} steps each)"


class Adaptive:
    """Radau collocation on meshes that are refined until `Solution.error` is at most `tolerance`.

    `elements` and `degree` give each phase's first mesh; by default it is as fine as the guess needs.
    `max_points` limits the collocation points of all phases together.
    """

    tolerance: float
    max_meshes: int
    max_points: int
    _first: Radau
    _follows_guess: bool

    def __init__(
        self,
        tolerance: float = 1e-6,
        *,
        elements: Any = None,
        degree: int = 4,
        max_meshes: int = 25,
        max_points: int = 10_000,
    ) -> None:
        if not isinstance(tolerance, numbers.Real) or not 0.0 < float(tolerance) < 1.0:
            raise ValueError(f"tolerance must be a number between 0 and 1, not {tolerance!r}")
        self.tolerance = float(tolerance)
        self.max_meshes = read_count(max_meshes, "max_meshes")
        self.max_points = read_count(max_points, "max_points")
        self._first, self._follows_guess = (
            Radau(FIRST_ELEMENTS if elements is None else elements, degree),
            elements is None,
        )

    def __repr__(self) -> str:
        return f"Adaptive(tolerance={self.tolerance:g})"
