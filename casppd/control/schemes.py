"""The two ways to turn a control problem into a nonlinear program."""

import math
import numbers
from typing import Any

import numpy as np

from casppd.arrays import Floats
from casppd.control.spaces import Rule, Space, gauss, lobatto_points, radau

HIGHEST_DEGREE = 30


def _read_mesh(elements: Any) -> Floats:
    wanted = "elements must be a positive integer, or mesh points that increase from 0"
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
    _rule: Rule
    _state_space: Space
    _control_space: Space

    def __init__(self, elements: Any, degree: int) -> None:
        if not isinstance(degree, numbers.Integral) or not 1 <= degree <= HIGHEST_DEGREE:
            raise ValueError(f"degree must be an integer from 1 to {HIGHEST_DEGREE}, not {degree!r}")
        self.mesh, self.degree = _read_mesh(elements), int(degree)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self.mesh) - 1} elements, degree {self.degree})"


class Radau(Scheme):
    """Radau collocation: the dynamics hold exactly at `degree` points of each element.

    `elements` is their number, or mesh points from 0, which are stretched to the horizon.
    """

    def __init__(self, elements: Any = 50, degree: int = 3) -> None:
        super().__init__(elements, degree)
        self._rule = radau(degree)
        self._state_space = Space(self.mesh, np.concatenate(([0.0], self._rule.points)))
        self._control_space = Space(self.mesh, self._rule.points)


class FiniteElements(Scheme):
    """The finite-element quadrature penalty: the integral of the squared residuals, over 2 `omega`, is a cost.

    States and controls are continuous, and `rho` / 2 weighs their squared H1 norm. `elements` is as for Radau.
    """

    def __init__(self, elements: Any = 40, degree: int = 4, *, omega: float = 1e-6, rho: float = 1e-6) -> None:
        super().__init__(elements, degree)
        if not 0.0 < omega < math.inf:
            raise ValueError(f"omega must be a positive number, not {omega!r}")
        if not 0.0 <= rho < math.inf:
            raise ValueError(f"rho must be a number of at least 0, not {rho!r}")
        self.omega, self.rho = omega, rho
        self._rule = gauss(2 * degree)
        self._state_space = self._control_space = Space(self.mesh, lobatto_points(degree + 1))
