"""The convex penalty-barrier subproblem (6), in the step d from the iterate, and primal-dual steps on it.

q(d) = g'd + d'(H + shift D)d / 2 + sum (c + J d + stage.shift)^2 / (2 penalty) - tau sum log(gap)
"""

from typing import NamedTuple

import numpy as np

from casppd.arrays import Floats, copy, fill
from casppd.compilation import kernel, record, subroutine
from casppd.linalg.kkt import Inertia, KKTSystem
from casppd.linalg.matrix import add_transposed, subtract_product
from casppd.solver.inner.moves import Inner, Move, aim_at_band, aim_at_second_order, finish, set_right_side
from casppd.solver.state.form import Form, distance_travelled
from casppd.solver.state.monitor import Monitor
from casppd.solver.state.point import Direction, Point
from casppd.solver.state.stage import Stage

ACCURACY = 1e-6  # asked of a linear solve
ROUGH_ACCURACY = ACCURACY**0.5  # asked of one whose move may not be taken
POOR_ACCURACY = 10.0  # times that asked for, at which the pivot threshold is raised
LARGE_VARIABLE = 10.0  # beyond this distance from the guess, D measures a variable's step relative to that distance


class Residuals(NamedTuple):
    dual: float
    primal: float
    centrality: float
    mean_product: float


@subroutine
def _metric(form: Form, z: Floats, j: int) -> float:
    return 1.0 / max(1.0, distance_travelled(form.sizes, form.units, z, j) / LARGE_VARIABLE) ** 2


@record
class Subproblem:
    """The inner point, and the operations from which both methods build their inner iteration.

    A Move stays valid until another is computed without it as the `base`. It is rough until it is `refined`.
    """

    inner: Inner
    direction: Direction  # from the iterate to the inner point
    stage: Stage
    is_convex: bool  # as the last factorisation found; otherwise that may be incomplete
    shift: float
    dual_shift: float  # added to the penalty in K but not in F, which damps the steps of y
    _form: Form
    _kkt: KKTSystem
    _monitor: Monitor
    _point: Point
    _first_move: Move
    _second_move: Move

    def __init__(self, form: Form, monitor: Monitor) -> None:
        self._form, self._kkt, self._monitor = form, form.kkt, monitor
        size, bounds, take = form.kkt.size, len(form.bounds.variable), form.scratch.take
        self.inner = Inner(take(size), take(bounds), take(bounds), take(bounds), take(size), take(size))
        self.direction = Direction(take(size), take(bounds))
        self._first_move = Move(size, bounds, take)
        self._second_move = Move(size, bounds, take if bounds else np.empty)  # which is otherwise never written
        self.reset()

    @kernel
    def reset(self) -> None:
        self.is_convex = False
        self.shift = self.dual_shift = 0.0

    @kernel
    def begin(self, point: Point, stage: Stage) -> None:
        """Start at the iterate, whose derivatives the form holds."""
        self._point, self.stage = point, stage
        inner, n = self.inner, len(point.z)
        fill(inner.x, 0.0)
        for i in range(len(point.y)):
            inner.x[n + i] = point.y[i]
        copy(point.gap, inner.gap)
        copy(point.mu, inner.mu)

    @kernel
    def load_metric(self, out: Floats) -> None:
        """The diagonal D."""
        for j in range(len(out)):
            out[j] = _metric(self._form, self._point.z, j)

    @kernel
    def load_diagonal(self) -> None:
        """Of K, at the inner point."""
        inner, diagonal, z, penalty = self.inner, self._kkt.diagonal, self._point.z, self.stage.penalty
        variable, shift, dual_shift = self._form.bounds.variable, self.shift, self.dual_shift
        for j in range(len(z)):
            diagonal[j] = shift * _metric(self._form, z, j) if shift else 0.0
        for i in range(len(penalty)):
            diagonal[len(z) + i] = -penalty[i] - dual_shift
        for k in range(len(inner.gap)):
            inner.per_gap[k] = 1.0 / inner.gap[k]
        for k in range(len(inner.gap)):
            diagonal[variable[k]] += inner.mu[k] * inner.per_gap[k]

    @kernel
    def load_residual(self) -> None:
        """Of F (Section 4.4), at the inner point."""
        form, point, stage, shift = self._form, self._point, self.stage, self.shift
        x, free, n, m = self.inner.x, self.inner.free, len(point.z), len(point.c)
        for j in range(n):
            free[j] = -form.gradient[j]
        for j in range(n if shift else 0):
            free[j] -= shift * _metric(form, point.z, j) * x[j]
        for i in range(m):
            free[n + i] = stage.penalty[i] * x[n + i] - point.c[i] - stage.shift[i]
        for i in range(n + m, len(x)):
            free[i] = -self._kkt.diagonal[i] * x[i]
        subtract_product(self._kkt.matrix, n, x, free)

    @kernel
    def load_first_residual(self) -> None:
        """The same at the iterate, where the step is zero and most of the products vanish."""
        form, point, stage = self._form, self._point, self.stage
        free, n = self.inner.free, len(point.z)
        copy(form.gradient, free)
        add_transposed(self._kkt.matrix, n, point.y, free)
        for j in range(n):
            free[j] = -free[j]
        for i in range(len(point.c)):
            free[n + i] = stage.penalty[i] * point.y[i] - point.c[i] - stage.shift[i]
        for i in range(n + len(point.c), len(free)):
            free[i] = 0.0

    @kernel
    def linearise(self) -> None:
        self.load_diagonal()
        self.load_residual()

    @kernel
    def damp(self, amount: float) -> None:
        """Make the linearised K more definite. F stays as it is, and so does its root."""
        n, diagonal = self._form.n, self._kkt.diagonal
        for j in range(n + self._form.m):
            diagonal[j] += amount if j < n else -amount

    @kernel
    def residuals(self, nu: float) -> Residuals:
        """The parts of F_nu at the linearised inner point."""
        inner, right, bounds, n = self.inner, self.inner.right, self._form.bounds, self._form.n
        copy(inner.free, right)
        dual = primal = centrality = total = 0.0
        for k in range(len(inner.gap)):
            right[bounds.variable[k]] += bounds.sign[k] * (inner.mu[k] - nu * self.stage.damping[k])
            centrality = max(centrality, abs(inner.gap[k] * inner.mu[k] - nu))
            total += inner.gap[k] * inner.mu[k]
        for j in range(n):
            dual = max(dual, abs(right[j]))
        for i in range(n, len(right)):
            primal = max(primal, abs(right[i]))
        return Residuals(dual, primal, centrality, total / max(1, len(inner.gap)))

    @kernel
    def cost_of_violation(self, move: Move) -> float:
        """For each bound, what the rows' residual at the linearised inner point is worth to the move's multipliers."""
        inner, n, total = self.inner, self._form.n, 0.0
        for i in range(n, n + self._form.m):
            total += (inner.x[i] + move.x[i]) * inner.free[i]
        return abs(total) / len(inner.gap)

    @kernel
    def promise(self, move: Move) -> float:
        """For each bound, by how much the move would lower the Lagrangian to first order."""
        inner, total = self.inner, 0.0
        for j in range(self._form.n):
            total += move.x[j] * inner.free[j]
        return abs(total) / len(inner.gap)

    @kernel
    def factorise(self, even_if_nonconvex: bool) -> Inertia:
        monitor = self._monitor
        started = monitor.check_clock()
        inertia = self._kkt.factorise(even_if_nonconvex)
        monitor.factorisations += 1
        if inertia is Inertia.SPOILED and self._kkt.pivot_more_carefully():
            monitor.factorisations += 1
            inertia = self._kkt.factorise(even_if_nonconvex)
        self.is_convex = inertia is Inertia.CONVEX
        monitor.factorisation_time += monitor.now() - started
        return inertia

    @kernel
    def turns_out_convex(self) -> bool:
        """Factorise, as far as it takes to tell."""
        return self.factorise(even_if_nonconvex=False) is Inertia.CONVEX

    @kernel
    def _solve(self, right: Floats, x: Floats, accuracy: float, has_rough_solution: bool) -> bool:
        monitor, kkt = self._monitor, self._kkt
        while True:
            started = monitor.now()
            error = kkt.refine(right, x, accuracy) if has_rough_solution else kkt.solve(right, x, accuracy)
            monitor.solve_time += monitor.now() - started
            if error <= POOR_ACCURACY * accuracy or not kkt.pivot_more_carefully():
                return error < 1.0
            if self.factorise(even_if_nonconvex=True) is Inertia.SINGULAR:
                return False
            has_rough_solution = False

    @kernel
    def solve(self, right: Floats, x: Floats) -> bool:
        """Solve with the last factorisation; False if the result is of no use."""
        return self._solve(right, x, ACCURACY, False)

    @subroutine
    def _other_move(self, base: Move) -> Move:
        return self._second_move if base is self._first_move else self._first_move

    @kernel
    def _to_target(self, move: Move, nu: float, margin: float) -> Move | None:
        set_right_side(self._form.bounds, self.inner, move.target, nu, self.stage.damping)
        move.nu, move.margin = nu, margin
        if not self._solve(self.inner.right, move.x, ROUGH_ACCURACY, False):
            return None
        finish(self._form.bounds, self.inner, move)
        return move

    @kernel
    def refined(self, move: Move | None) -> Move | None:
        """Make the move that is to be taken accurate."""
        if move is None or self._kkt.is_accurate(ACCURACY):
            return move
        set_right_side(self._form.bounds, self.inner, move.target, move.nu, self.stage.damping)
        if not self._solve(self.inner.right, move.x, ACCURACY, True):
            return None
        finish(self._form.bounds, self.inner, move)
        return move

    @kernel
    def aim(self, nu: float, margin: float) -> Move | None:
        """The Newton step towards F_nu = 0, as far as it leaves `margin` of each gap."""
        fill(self._first_move.target, nu)
        return self._to_target(self._first_move, nu, margin)

    @kernel
    def correct(self, nu: float, margin: float, base: Move, share: float) -> Move | None:
        """The Newton step that anticipates this share of the base's second-order term (Mehrotra 1992)."""
        aim_at_second_order(nu, base, share, self._other_move(base))
        return self._to_target(self._other_move(base), nu, margin)

    @kernel
    def recentre(self, nu: float, margin: float, base: Move, primal: float, dual: float) -> Move | None:
        """Correct the base so that these longer lengths would leave every product near nu (Gondzio 1996)."""
        aim_at_band(self.inner, nu, base, primal, dual, self._other_move(base))
        return self._to_target(self._other_move(base), nu, margin)

    @kernel
    def advance(self, move: Move, primal: float, dual: float) -> None:
        inner, step, y, n = self.inner, self.direction.step, self._point.y, len(self._point.z)
        for j in range(len(inner.x)):
            step[j] = inner.x[j] = inner.x[j] + primal * move.x[j]
        for i in range(len(y)):
            step[n + i] -= y[i]
        for k in range(len(inner.gap)):
            inner.gap[k] += primal * move.gap[k]
            self.direction.mu[k] = inner.mu[k] = inner.mu[k] + dual * move.mu[k]
        self._monitor.inner_iterations += 1
