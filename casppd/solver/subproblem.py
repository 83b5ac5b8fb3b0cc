"""The convex penalty-barrier subproblem (6), in the step d from the iterate, and primal-dual steps on it.

    q(d) = g'd + d'(H + shift I)d / 2 + sum (c + J d + stage.shift)^2 / (2 penalty) - tau sum log(gap)
"""

from time import perf_counter
from typing import NamedTuple

import numpy as np

from casppd.arrays import Floats
from casppd.compilation import kernel
from casppd.linalg.kkt import Inertia, Matrix, subtract_product
from casppd.solver.form import Form
from casppd.solver.monitor import Monitor
from casppd.solver.point import Bounds, Direction, Point
from casppd.solver.stage import Stage

ACCURACY = 1e-9  # asked of a linear solve
POOR_ACCURACY = 1e-5  # at which the pivot threshold is raised


class _Inner(NamedTuple):
    x: Floats  # d, then y
    gap: Floats
    mu: Floats
    free: Floats  # minus the residual F, without the terms of the bounds
    right: Floats
    step: Floats
    gap_step: Floats
    mu_step: Floats
    target: Floats  # for each product gap * mu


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
    gradient: Floats,
    c: Floats,
    matrix: Matrix,
    shift: float,
    dual_shift: float,
    inner: _Inner,
) -> None:
    """Fill in the diagonal of K and the residual of F (Section 4.4) at the inner point."""
    x, free, diagonal, n, m = inner.x, inner.free, matrix.diagonal, len(gradient), len(c)
    for j in range(n):
        diagonal[j] = shift
        free[j] = -gradient[j] - shift * x[j]
    for i in range(m):
        diagonal[n + i] = -stage.penalty[i] - dual_shift
        free[n + i] = stage.penalty[i] * x[n + i] - c[i] - stage.shift[i]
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


@kernel
def _aim(bounds: Bounds, inner: _Inner, nu: float, correction: float) -> None:
    """Set the right side for products nu, less a share of the last step's second-order term (Mehrotra)."""
    for j in range(len(inner.right)):
        inner.right[j] = inner.free[j]
    for k in range(len(inner.gap)):
        inner.target[k] = nu - correction * inner.gap_step[k] * inner.mu_step[k] if correction else nu
        inner.right[bounds.variable[k]] += bounds.sign[k] * inner.target[k] / inner.gap[k]


@kernel
def _step_lengths(bounds: Bounds, inner: _Inner, fraction: float) -> tuple[float, float, float]:
    """Recover the step of the bounds' unknowns. Return how far each side may go, and the mean product there."""
    gap, mu, gap_step, mu_step = inner.gap, inner.mu, inner.gap_step, inner.mu_step
    primal_rate = dual_rate = fraction
    for k in range(len(gap)):
        gap_step[k] = bounds.sign[k] * inner.step[bounds.variable[k]]
        mu_step[k] = (inner.target[k] - mu[k] * gap_step[k]) / gap[k] - mu[k]
        primal_rate = max(primal_rate, -gap_step[k] / gap[k])
        dual_rate = max(dual_rate, -mu_step[k] / mu[k])
    primal, dual = fraction / primal_rate, fraction / dual_rate
    total = 0.0
    for k in range(len(gap)):
        total += (gap[k] + primal * gap_step[k]) * (mu[k] + dual * mu_step[k])
    return primal, dual, total / max(1, len(gap))


@kernel
def _advance(inner: _Inner, primal: float, dual: float, y: Floats, n: int, direction: Direction) -> None:
    for j in range(len(inner.x)):
        inner.x[j] += primal * inner.step[j]
        direction.step[j] = inner.x[j]
    for i in range(len(y)):
        direction.step[n + i] -= y[i]
    for k in range(len(inner.gap)):
        inner.gap[k] += primal * inner.gap_step[k]
        inner.mu[k] += dual * inner.mu_step[k]
        direction.mu[k] = inner.mu[k]


class StepLengths(NamedTuple):
    primal: float
    dual: float
    mean_product: float


class Residuals(NamedTuple):
    dual: float
    primal: float
    centrality: float
    mean_product: float


class Subproblem:
    """The inner point, and the operations from which both methods build their inner iteration."""

    def __init__(self, form: Form, monitor: Monitor) -> None:
        self._form, self._kkt, self._monitor = form, form.kkt, monitor
        vectors, terms = np.zeros((5, form.kkt.size)), np.zeros((6, len(form.bounds.variable)))
        self.inner = _Inner(vectors[0], terms[0], terms[1], vectors[1], vectors[2], vectors[3], *terms[2:5])
        self.direction = Direction(vectors[4], terms[5])  # from the iterate to the inner point
        self.shift = 0.0  # added to H
        self.dual_shift = 0.0  # added to the penalty in K but not in F, which damps the steps of y

    def begin(self, point: Point, stage: Stage) -> None:
        """Start at the iterate, whose derivatives the form holds."""
        self._point, self.stage = point, stage
        _begin(point, self.inner)

    def linearise(self) -> None:
        form = self._form
        _linearise(
            form.bounds, self.stage, form.gradient, self._point.c, self._kkt.matrix,
            self.shift, self.dual_shift, self.inner,
        )  # fmt: skip

    def residuals(self, nu: float) -> Residuals:
        """The parts of F_nu at the linearised inner point."""
        return Residuals(*_residuals(self._form.bounds, self.inner, self._form.n, nu))

    def factorise(self) -> Inertia:
        monitor = self._monitor
        started = monitor.check_clock()
        inertia = self._kkt.factorise()
        monitor.factorisations += 1
        if inertia is Inertia.SPOILED and self._kkt.pivot_more_carefully():
            monitor.factorisations += 1
            inertia = self._kkt.factorise()
        monitor.factorisation_time += perf_counter() - started
        return inertia

    def solve(self, right: Floats, x: Floats, accuracy: float = ACCURACY) -> bool:
        """Solve with the last factorisation; False if the result is of no use."""
        started = perf_counter()
        error = self._kkt.solve(right, x, accuracy)
        self._monitor.solve_time += perf_counter() - started
        if error <= POOR_ACCURACY:
            return True
        if self._kkt.pivot_more_carefully() and self.factorise() is Inertia.CONVEX:
            return self.solve(right, x, accuracy)
        return error < 1.0

    def aim(self, nu: float, fraction: float, correction: float = 0.0, rough: bool = False) -> StepLengths | None:
        """Compute the Newton step towards F_nu = 0, and how much of it keeps `1 - fraction` of each gap."""
        bounds, inner = self._form.bounds, self.inner
        _aim(bounds, inner, nu, correction)
        if not self.solve(inner.right, inner.step, np.inf if rough else ACCURACY):
            return None
        return StepLengths(*_step_lengths(bounds, inner, fraction))

    def advance(self, primal: float, dual: float) -> None:
        _advance(self.inner, primal, dual, self._point.y, self._form.n, self.direction)
        self._monitor.inner_iterations += 1
