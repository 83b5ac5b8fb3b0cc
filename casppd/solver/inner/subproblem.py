"""The convex penalty-barrier subproblem (6), in the step d from the iterate, and primal-dual steps on it.

q(d) = g'd + d'(H + shift D)d / 2 + sum (c + J d + stage.shift)^2 / (2 penalty) - tau sum log(gap)
"""

from time import perf_counter
from typing import NamedTuple

import numpy as np

from casppd.arrays import Floats
from casppd.compilation import kernel, subroutine
from casppd.linalg.kkt import Inertia, Matrix, subtract_product
from casppd.solver.state.form import Form
from casppd.solver.state.monitor import Monitor
from casppd.solver.state.point import Bounds, Direction, Point
from casppd.solver.state.stage import Stage

ACCURACY = 1e-6  # asked of a linear solve
POOR_ACCURACY = 1e-5  # at which the pivot threshold is raised
LARGE_VARIABLE = 10.0  # beyond this size, D measures a variable's step relative to the variable
BLOCKED_MARGIN = 0.02  # of its gap, which a very short step leaves to the bound that blocks it
BAND = 10.0  # around nu, into which a centrality correction moves the products


class _Inner(NamedTuple):
    x: Floats  # d, then y
    gap: Floats
    mu: Floats
    free: Floats  # minus the residual F, without the terms of the bounds
    right: Floats


class _Step(NamedTuple):
    x: Floats
    gap: Floats
    mu: Floats
    target: Floats  # for each product gap * mu


class Move(NamedTuple):
    """A step from the inner point, how much of it the bounds allow, and the products gap * mu there."""

    step: _Step
    primal: float
    dual: float
    mean_product: float
    largest_product: float


class Residuals(NamedTuple):
    dual: float
    primal: float
    centrality: float
    mean_product: float


@kernel
def _begin(point: Point, inner: _Inner) -> None:
    n = len(point.z)
    for j in range(len(inner.x)):
        inner.x[j] = 0.0
    for i in range(len(point.y)):
        inner.x[n + i] = point.y[i]
    for k in range(len(point.gap)):
        inner.gap[k], inner.mu[k] = point.gap[k], point.mu[k]


@kernel
def _linearise(
    bounds: Bounds,
    stage: Stage,
    point: Point,
    gradient: Floats,
    matrix: Matrix,
    shift: float,
    dual_shift: float,
    inner: _Inner,
) -> None:
    """Fill in the diagonal of K and the residual of F (Section 4.4) at the inner point."""
    x, free, diagonal, n, m = inner.x, inner.free, matrix.diagonal, len(gradient), len(point.c)
    for j in range(n):
        diagonal[j] = shift / max(1.0, abs(point.z[j]) / LARGE_VARIABLE) ** 2
        free[j] = -gradient[j] - diagonal[j] * x[j]
    for i in range(m):
        diagonal[n + i] = -stage.penalty[i] - dual_shift
        free[n + i] = stage.penalty[i] * x[n + i] - point.c[i] - stage.shift[i]
    for i in range(n + m, len(x)):
        free[i] = -diagonal[i] * x[i]
    subtract_product(matrix, x, free)
    for k in range(len(inner.gap)):
        j = bounds.variable[k]
        diagonal[j] += inner.mu[k] / inner.gap[k]
        if bounds.width[k] == np.inf:
            free[j] -= stage.tau * stage.damping * bounds.sign[k]


@kernel
def _residuals(bounds: Bounds, inner: _Inner, n: int, tau: float) -> tuple[float, float, float, float]:
    right = inner.right
    for j in range(n):
        right[j] = inner.free[j]
    dual = primal = centrality = total = 0.0
    for k in range(len(inner.gap)):
        right[bounds.variable[k]] += bounds.sign[k] * inner.mu[k]
        centrality = max(centrality, abs(inner.gap[k] * inner.mu[k] - tau))
        total += inner.gap[k] * inner.mu[k]
    for j in range(n):
        dual = max(dual, abs(right[j]))
    for i in range(n, len(right)):
        primal = max(primal, abs(inner.free[i]))
    return dual, primal, centrality, total / max(1, len(inner.gap))


@subroutine
def _set_right_side(bounds: Bounds, inner: _Inner, target: Floats) -> None:
    for j in range(len(inner.right)):
        inner.right[j] = inner.free[j]
    for k in range(len(target)):
        inner.right[bounds.variable[k]] += bounds.sign[k] * target[k] / inner.gap[k]


@kernel
def _aim(bounds: Bounds, inner: _Inner, nu: float, old: _Step, correction: float, target: Floats) -> None:
    for k in range(len(target)):
        target[k] = nu - correction * old.gap[k] * old.mu[k] if correction else nu
    _set_right_side(bounds, inner, target)


@kernel
def _recentre(bounds: Bounds, inner: _Inner, nu: float, old: _Step, primal: float, dual: float, target: Floats) -> None:
    for k in range(len(target)):
        product = (inner.gap[k] + primal * old.gap[k]) * (inner.mu[k] + dual * old.mu[k])
        target[k] = old.target[k] + max(min(max(product, nu / BAND), nu * BAND) - product, -nu * BAND)
    _set_right_side(bounds, inner, target)


@subroutine
def _damped(reach: float, margin: float) -> float:
    """How much to take of a step, of which `reach` hits a bound. A short one that came close would jam."""
    if margin:
        margin = max(margin, BLOCKED_MARGIN * (1.0 - reach))
    return min(1.0, reach * (1.0 - margin))


@kernel
def _finish_step(bounds: Bounds, inner: _Inner, step: _Step, margin: float) -> tuple[float, float, float, float]:
    """Recover the step of the bounds' unknowns from that of x."""
    gap, mu = inner.gap, inner.mu
    for k in range(len(gap)):
        step.gap[k] = bounds.sign[k] * step.x[bounds.variable[k]]
    primal_rate = dual_rate = 0.0
    for k in range(len(gap)):
        inverse = 1.0 / gap[k]
        step.mu[k] = (step.target[k] - mu[k] * step.gap[k]) * inverse - mu[k]
        primal_rate = max(primal_rate, -step.gap[k] * inverse)
        if -step.mu[k] > dual_rate * mu[k]:
            dual_rate = -step.mu[k] / mu[k]
    primal, dual = _damped(1.0 / primal_rate, margin), _damped(1.0 / dual_rate, margin)
    total = peak = 0.0
    for k in range(len(gap)):
        product = (gap[k] + primal * step.gap[k]) * (mu[k] + dual * step.mu[k])
        total += product
        peak = max(peak, product)
    return primal, dual, total / max(1, len(gap)), peak


@kernel
def _advance(inner: _Inner, step: _Step, primal: float, dual: float, y: Floats, n: int, direction: Direction) -> None:
    for j in range(len(inner.x)):
        inner.x[j] += primal * step.x[j]
        direction.step[j] = inner.x[j]
    for i in range(len(y)):
        direction.step[n + i] -= y[i]
    for k in range(len(inner.gap)):
        inner.gap[k] += primal * step.gap[k]
        inner.mu[k] += dual * step.mu[k]
        direction.mu[k] = inner.mu[k]


class Subproblem:
    """The inner point, and the operations from which both methods build their inner iteration.

    A Move stays valid until another is computed without it as the `base`.
    """

    def __init__(self, form: Form, monitor: Monitor) -> None:
        self._form, self._kkt, self._monitor = form, form.kkt, monitor
        x, free, right, first, second, total = np.zeros((6, form.kkt.size))
        gap, mu, total_mu, *terms = np.zeros((9, len(form.bounds.variable)))
        self.inner = _Inner(x, gap, mu, free, right)
        self._steps = _Step(first, *terms[:3]), _Step(second, *terms[3:])
        self.direction = Direction(total, total_mu)  # from the iterate to the inner point
        self.is_convex = False  # as the last factorisation found; otherwise that may be incomplete
        self.shift = 0.0
        self.dual_shift = 0.0  # added to the penalty in K but not in F, which damps the steps of y

    def begin(self, point: Point, stage: Stage) -> None:
        """Start at the iterate, whose derivatives the form holds."""
        self._point, self.stage = point, stage
        _begin(point, self.inner)

    def metric(self) -> Floats:
        """The diagonal D."""
        return np.maximum(1.0, np.abs(self._point.z) / LARGE_VARIABLE) ** -2

    def linearise(self) -> None:
        form, matrix = self._form, self._kkt.matrix
        _linearise(form.bounds, self.stage, self._point, form.gradient, matrix, self.shift, self.dual_shift, self.inner)

    def damp(self, amount: float) -> None:
        """Make the linearised K more definite. F stays as it is, and so does its root."""
        n = self._form.n
        self._kkt.diagonal[:n] += amount
        self._kkt.diagonal[n : n + self._form.m] -= amount

    def residuals(self, nu: float) -> Residuals:
        """The parts of F_nu at the linearised inner point."""
        return Residuals(*_residuals(self._form.bounds, self.inner, self._form.n, nu))

    def cost_of_violation(self, move: Move) -> float:
        """For each bound, what the rows' residual at the linearised inner point is worth to the move's multipliers."""
        rows = slice(self._form.n, self._form.n + self._form.m)
        return abs(float((self.inner.x[rows] + move.step.x[rows]) @ self.inner.free[rows])) / len(self.inner.gap)

    def factorise(self, even_if_nonconvex: bool = False) -> Inertia:
        monitor = self._monitor
        started = monitor.check_clock()
        inertia = self._kkt.factorise(even_if_nonconvex)
        monitor.factorisations += 1
        if inertia is Inertia.SPOILED and self._kkt.pivot_more_carefully():
            monitor.factorisations += 1
            inertia = self._kkt.factorise(even_if_nonconvex)
        self.is_convex = inertia is Inertia.CONVEX
        monitor.factorisation_time += perf_counter() - started
        return inertia

    def solve(self, right: Floats, x: Floats) -> bool:
        """Solve with the last factorisation; False if the result is of no use."""
        started = perf_counter()
        error = self._kkt.solve(right, x, ACCURACY)
        self._monitor.solve_time += perf_counter() - started
        if error <= POOR_ACCURACY:
            return True
        if self._kkt.pivot_more_carefully():
            return self.factorise(even_if_nonconvex=True) is not Inertia.SINGULAR and self.solve(right, x)
        return error < 1.0

    def _spare(self, base: Move | None) -> _Step:
        return self._steps[base is not None and base.step is self._steps[0]]

    def _move(self, step: _Step, margin: float) -> Move | None:
        if not self.solve(self.inner.right, step.x):
            return None
        return Move(step, *_finish_step(self._form.bounds, self.inner, step, margin))

    def aim(self, nu: float, margin: float, base: Move | None = None, correction: float = 0.0) -> Move | None:
        """The Newton step towards F_nu = 0, as far as it leaves `margin` of each gap.

        `correction` is the share of the base's second-order term that it anticipates (Mehrotra 1992).
        """
        step = self._spare(base)
        _aim(self._form.bounds, self.inner, nu, base.step if base else step, correction, step.target)
        return self._move(step, margin)

    def recentre(self, nu: float, margin: float, base: Move, primal: float, dual: float) -> Move | None:
        """Correct the base so that these longer lengths would leave every product near nu (Gondzio 1996)."""
        step = self._spare(base)
        _recentre(self._form.bounds, self.inner, nu, base.step, primal, dual, step.target)
        return self._move(step, margin)

    def advance(self, move: Move, primal: float, dual: float) -> None:
        _advance(self.inner, move.step, primal, dual, self._point.y, self._form.n, self.direction)
        self._monitor.inner_iterations += 1
