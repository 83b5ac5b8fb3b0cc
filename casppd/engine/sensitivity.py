"""Derivatives of a solution with respect to the parameters and the bounds.

Each x[j] and g[i] answers a change of its multiplier with  dv = d(bound) + compliance * d(lam). The compliance is
the barrier's, gap / |lam|: nearly zero at an active bound and nearly infinite elsewhere, in whatever units. With
stationarity this gives the KKT system, whose rows are regularised so that they may be redundant.
"""

import casadi as ca
import numpy as np
import scipy.sparse as sparse

from casppd.arrays import Floats, as_indices, largest
from casppd.derivatives.choice import make_functions
from casppd.derivatives.expressions import Expressions
from casppd.derivatives.whole import DerivativeOptions
from casppd.engine.engine import Engine, Solution
from casppd.linalg.kkt import Inertia, KKTSystem, Pattern
from casppd.problem.arguments import INFINITE_BOUND, Arguments
from casppd.problem.layout import MEBIBYTE
from casppd.problem.ordering import choose_order

RIGID = 1e100  # stands for an infinite stiffness or compliance
REGULARISATIONS = (1e-10, 1e-8, 1e-6, 1e-4)  # relative; tried in turn
DEBIASING_STEPS = 4
EQUILIBRATION_STEPS = 12
ACCURACY = 1e-12


def _equilibrate(matrix: sparse.coo_matrix, scale: Floats) -> None:
    """Change `scale` until each row of the scaled symmetric matrix has a largest entry near 1 (Ruiz 2001)."""
    for _ in range(EQUILIBRATION_STEPS):
        peak = np.zeros(len(scale))
        np.maximum.at(peak, matrix.row, np.abs(matrix.data) * scale[matrix.row] * scale[matrix.col])
        scale /= np.sqrt(np.where(peak > 0.0, peak, 1.0))


class Sensitivity:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        assert engine.functions.expressions is not None
        x, p, f, g = engine.functions.expressions
        self._n, self._m = x.numel(), g.numel()
        both = Expressions(ca.veccat(x, p), type(x)(0, 1), f, g)
        self._functions = make_functions(both, DerivativeOptions(), engine.settings.evaluation, exact_hessian=True)
        if self._functions.second is None:
            raise RuntimeError(f"{self._functions.no_hessian_because}, so the solution cannot be differentiated")

    def _derivatives(self, arguments: Arguments, solution: Solution) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
        """The Lagrangian's Hessian and the Jacobian of (f, g), with respect to (x, p)."""
        functions, size = self._functions, self._functions.n
        assert functions.second is not None
        functions.begin(np.zeros(0))
        functions.x[:], functions.lam_g[:] = np.concatenate((solution.x, arguments.p)), solution.lam_g
        functions.first.update()
        functions.second.update()
        upper = sparse.csr_matrix((functions.hessian, (functions.hessian_row, functions.hessian_column)), (size, size))
        rows = sparse.csr_matrix(
            (functions.jacobian, (functions.jacobian_row, functions.jacobian_column)), (self._m, size)
        )
        return upper + sparse.triu(upper, 1).T, sparse.vstack([sparse.csr_matrix(functions.gradient), rows], "csr")

    def _contact(self, arguments: Arguments, solution: Solution) -> tuple[Floats, Floats]:
        """The compliance of x and g, and the share of each that follows the upper bound."""
        settings, n = self._engine.settings, self._n
        lower, upper = np.concatenate((arguments.lbx, arguments.lbg)), np.concatenate((arguments.ubx, arguments.ubg))
        lam = np.concatenate((solution.lam_x, solution.lam_g))
        softness = np.concatenate((np.zeros(n), np.full(self._m, settings.omega)))
        simple = n + self._engine.simple_bounds.rows
        softness[simple[lower[simple] < upper[simple]]] = 0.0
        value = np.concatenate((solution.x, solution.g)) - softness * lam
        below = np.where(lower > -INFINITE_BOUND, np.maximum(value - lower, RIGID**-0.5), np.inf)
        above = np.where(upper < INFINITE_BOUND, np.maximum(upper - value, RIGID**-0.5), np.inf)
        if settings.tau:
            stiffness = settings.tau * (below**-2 + above**-2) + 1.0 / RIGID
            share = settings.tau * above**-2 / stiffness
        else:
            stiffness, share = np.abs(lam) / np.where(lam > 0.0, above, below) + 1.0 / RIGID, 1.0 * (lam > 0.0)
        equal = lower == upper
        return np.where(equal, 0.0, 1.0 / stiffness) + softness, np.where(equal, 1.0 * (lam > 0.0), share)

    def _solve(
        self, hessian: sparse.csr_matrix, jacobian: sparse.csr_matrix, diagonal: Floats, sizes: Floats, right: Floats
    ) -> Floats:
        """`sizes` are the variables', in units in which the objective has size 1."""
        n, m = self._n, self._m
        upper, rows = sparse.triu(hessian).tocoo(), jacobian.tocoo()
        slope = np.zeros(m)
        np.maximum.at(slope, rows.row, np.abs(rows.data) * sizes[rows.col])
        scale = np.concatenate((sizes, 1.0 / np.where(slope > 0.0, slope, 1.0)))
        scale /= np.sqrt(np.maximum(1.0, np.abs(diagonal) * scale**2))
        _equilibrate((sparse.bmat([[hessian, jacobian.T], [jacobian, None]]) + sparse.diags(diagonal)).tocoo(), scale)
        pattern = Pattern(n, m, 0, *map(as_indices, (upper.row, upper.col, rows.row, rows.col)))
        kkt = KKTSystem(pattern, choose_order, self._engine.settings.max_memory * MEBIBYTE)
        kkt.hessian[:] = upper.data * scale[upper.row] * scale[upper.col]
        kkt.jacobian[:] = rows.data * scale[n + rows.row] * scale[rows.col]
        while kkt.pivot_more_carefully():
            pass
        for amount in REGULARISATIONS:
            added = np.concatenate((np.full(n, amount), np.full(m, -amount)))
            kkt.diagonal[:] = diagonal * scale**2 + added
            if kkt.factorise(False) is Inertia.CONVEX:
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
        second, first = self._derivatives(arguments, solution)
        # Of the Lagrangian, in which the multipliers are unknowns too.
        hessian, cross, jacobian, g_p = second[:n, :n], second[:n, n:], first[1:, :n], first[1:, n:]
        full_hessian = hessian if self._engine.regulariser is None else hessian + self._engine.regulariser

        sizes = np.maximum(np.abs(solution.x), self._engine.typical_sizes(arguments))
        objective_size = max(largest(abs(full_hessian) @ sizes * sizes), largest(first[0, :n].toarray()[0] * sizes))
        sizes /= np.sqrt(objective_size or 1.0)
        compliance, share = self._contact(arguments, solution)
        stiffness = 1.0 / np.maximum(compliance[:n], 1.0 / RIGID)
        pull = np.concatenate((stiffness, np.ones(m)))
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
            step = self._solve(full_hessian, jacobian, diagonal, sizes, to_right @ np.vstack([p, lbx, lbg, ubx, ubg]))
            return np.split(to_outputs @ np.vstack([step, p]), np.cumsum([n, 1, m, n, m]))
        right, direct = np.split(to_outputs.T @ np.vstack(seeds), [n + m])
        adjoint = to_right.T @ self._solve(full_hessian, jacobian, diagonal, sizes, right)
        p, lbx, lbg, ubx, ubg = np.split(adjoint, np.cumsum([count, n, m, n]))
        return [0.0 * lbx, p + direct, lbx, ubx, lbg, ubg, 0.0 * lbx, 0.0 * lbg]
