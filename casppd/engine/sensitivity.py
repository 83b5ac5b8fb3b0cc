"""Derivatives of a solution with respect to the parameters and the bounds.

Each x[j] and g[i] answers a change of its multiplier with  dv = d(bound) + compliance * d(lam):  none at
an active bound, infinite away from the bounds. With stationarity this gives the KKT system, whose rows
are regularised so that they may be redundant.
"""

import casadi as ca
import numpy as np
import scipy.sparse as sparse

from casppd.arrays import Floats, as_indices, largest
from casppd.engine.engine import Engine, Solution
from casppd.linalg.kkt import Inertia, KKTSystem, Pattern
from casppd.problem.arguments import Arguments
from casppd.problem.layout import MEBIBYTE
from casppd.problem.ordering import minimum_degree

RIGID = 1e30  # stands for an infinite stiffness or compliance
REGULARISATIONS = (1e-10, 1e-8, 1e-6, 1e-4)  # relative; tried in turn
DEBIASING_STEPS = 4
ACCURACY = 1e-12
SMALLEST_GAP = 1e-15


class Sensitivity:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        x, p, f, g = engine.functions.expressions
        self._n, self._m = x.numel(), g.numel()
        lam_g, both = type(x).sym("lam_g", self._m), ca.veccat(x, p)
        outputs = [ca.hessian(f + ca.dot(lam_g, g), both)[0], ca.jacobian(ca.vertcat(f, g), both)]
        self._derivatives = ca.Function("nlp_sensitivity", [x, p, lam_g], outputs)

    def _contact(self, arguments: Arguments, solution: Solution) -> tuple[Floats, Floats]:
        """The compliance of x and g, and the share of each that follows the upper bound."""
        settings, n = self._engine.settings, self._n
        lower, upper = np.concatenate((arguments.lbx, arguments.lbg)), np.concatenate((arguments.ubx, arguments.ubg))
        lam = np.concatenate((solution.lam_x, solution.lam_g))
        softness = np.concatenate((np.zeros(n), np.full(self._m, settings.omega)))
        simple = n + self._engine.simple_bounds.rows
        softness[simple[lower[simple] < upper[simple]]] = 0.0
        value = np.concatenate((solution.x, solution.g)) - softness * lam
        below, above = np.maximum(value - lower, SMALLEST_GAP), np.maximum(upper - value, SMALLEST_GAP)
        if settings.tau:
            stiffness = settings.tau * (below**-2 + above**-2) + 1.0 / RIGID
            compliance, share = 1.0 / stiffness, settings.tau * above**-2 / stiffness
        else:
            compliance = np.where(np.abs(lam) > np.where(lam > 0.0, above, below), 0.0, RIGID)
            share = 1.0 * (lam > 0.0)
        equal = lower == upper
        return np.where(equal, 0.0, compliance) + softness, np.where(equal, 1.0 * (lam > 0.0), share)

    def _solve(
        self, hessian: sparse.csr_matrix, jacobian: sparse.csr_matrix, diagonal: Floats, right: Floats
    ) -> Floats:
        n, m = self._n, self._m
        slope = np.sqrt(np.asarray(jacobian.power(2).sum(axis=1)).ravel())
        size = largest(hessian.data) or 1.0
        scale = np.concatenate((np.full(n, size**-0.5), size**0.5 / np.where(slope > 0.0, slope, 1.0)))
        upper, rows = sparse.triu(hessian).tocoo(), jacobian.tocoo()
        pattern = Pattern(n, m, 0, *map(as_indices, (upper.row, upper.col, rows.row, rows.col)))
        kkt = KKTSystem(pattern, minimum_degree, self._engine.settings.max_memory * MEBIBYTE)
        kkt.hessian[:], kkt.jacobian[:] = upper.data / size, rows.data * scale[n + rows.row] * scale[rows.col]
        while kkt.pivot_more_carefully():
            pass
        for amount in REGULARISATIONS:
            added = np.concatenate((np.full(n, amount), np.full(m, -amount)))
            kkt.diagonal[:] = diagonal * scale**2 + added
            if kkt.factorise() is Inertia.CONVEX:
                break
        else:
            raise RuntimeError("The solver's result is not a local minimum, so it has no derivative")
        columns = np.zeros(right.shape[::-1])
        for column, given in zip(columns, right.T * scale, strict=True):
            for _ in range(DEBIASING_STEPS):
                kkt.solve(given + added * column, column, ACCURACY)
        return (columns * scale).T

    def apply(self, arguments: Arguments, solution: Solution, seeds: list[Floats], reverse: bool) -> list[Floats]:
        """Seeds for nlpsol's inputs give derivatives of its outputs; in reverse, the other way round."""
        n, m, count = self._n, self._m, len(arguments.p)
        parameters = arguments.p.reshape(self._derivatives.size_in(1), order="F")
        second, first = (
            sparse.csr_matrix(d.sparse()) for d in self._derivatives(solution.x, parameters, solution.lam_g)
        )
        # Of the Lagrangian, in which the multipliers are unknowns too.
        hessian, cross, jacobian, g_p = second[:n, :n], second[:n, n:], first[1:, :n], first[1:, n:]
        full_hessian = hessian if self._engine.regulariser is None else hessian + self._engine.regulariser

        compliance, share = self._contact(arguments, solution)
        stiffness = 1.0 / np.maximum(compliance[:n], 1.0 / RIGID)
        pull = np.concatenate((stiffness, np.ones(m))) * (compliance < RIGID)
        diagonal = np.concatenate((stiffness, -compliance[n:]))
        # (p, lower bounds, upper bounds) -> the right side
        to_right = sparse.hstack(
            [-sparse.vstack([cross, g_p]), sparse.diags(pull * (1 - share)), sparse.diags(pull * share)]
        )
        # (dx, dlam_g, dp) -> the outputs
        to_outputs = sparse.bmat(
            [
                [sparse.identity(n), None, None],
                [first[:, :n], None, first[:, n:]],
                [-full_hessian, -jacobian.T, -cross],
                [None, sparse.identity(m), None],
                [-cross.T, -g_p.T, -second[n:, n:]],
            ]
        )

        if not reverse:
            _, p, lbx, ubx, lbg, ubg, _, _ = seeds
            step = self._solve(full_hessian, jacobian, diagonal, to_right @ np.vstack([p, lbx, lbg, ubx, ubg]))
            return np.split(to_outputs @ np.vstack([step, p]), np.cumsum([n, 1, m, n, m]))
        right, direct = np.split(to_outputs.T @ np.vstack(seeds), [n + m])
        adjoint = to_right.T @ self._solve(full_hessian, jacobian, diagonal, right)
        p, lbx, lbg, ubx, ubg = np.split(adjoint, np.cumsum([count, n, m, n]))
        return [0.0 * lbx, p + direct, lbx, ubx, lbg, ubg, 0.0 * lbx, 0.0 * lbg]
