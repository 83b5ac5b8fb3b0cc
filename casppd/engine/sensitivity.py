"""First derivatives of a solution with respect to the parameters and the bounds."""

import casadi as ca
import numpy as np
import scipy.sparse as sparse

from casppd.arrays import Floats
from casppd.derivatives.choice import make_functions
from casppd.derivatives.expressions import Expressions
from casppd.derivatives.whole import DerivativeOptions
from casppd.engine.engine import Engine, Solution
from casppd.engine.linearisation import Derivatives, Linearisation, derivatives_at
from casppd.problem.arguments import Arguments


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
        self._point = b""

    def at(self, arguments: Arguments, solution: Solution) -> tuple[Linearisation, Derivatives]:
        """The factorised system, and the derivatives in x and p. CasADi asks at one point many times in a row."""
        point = np.concatenate((*arguments, *solution)).tobytes()
        if point != self._point:
            inputs = np.concatenate((solution.x, arguments.p))
            derivatives = derivatives_at(self._functions, inputs, np.zeros(0), solution.lam_g)
            system = Linearisation(self._engine, arguments, solution, derivatives.in_first(self._n))
            system.factorise()
            self._point, self._found = point, (system, derivatives)
        return self._found

    def apply(self, arguments: Arguments, solution: Solution, seeds: list[Floats], reverse: bool) -> list[Floats]:
        """Seeds for nlpsol's inputs give derivatives of its outputs; in reverse, the other way round."""
        n, m, count = self._n, self._m, len(arguments.p)
        system, (gradient, jacobian, second) = self.at(arguments, solution)
        first = sparse.vstack([sparse.csr_matrix(gradient), jacobian], "csr")
        cross, g_p, sign = second[:n, n:], jacobian[:, n:], system.sign
        # (p, lower bounds, upper bounds) -> the right side
        to_right = sparse.hstack([-sparse.vstack([sign * cross, g_p]), *map(sparse.diags, system.bound_weights())])
        # (the system's unknowns, dp) -> the outputs
        to_outputs = sparse.bmat(
            [
                [sparse.identity(n), None, None],
                [first[:, :n], None, first[:, n:]],
                [-sign * system.hessian, -sign * system.jacobian.T, -cross],
                [None, sign * sparse.identity(m), None],
                [-cross.T, -sign * g_p.T, -second[n:, n:]],
            ]
        )

        if not reverse:
            _, p, lbx, ubx, lbg, ubg, _, _ = seeds
            step = system.solve(to_right @ np.vstack([p, lbx, lbg, ubx, ubg]))
            return np.split(to_outputs @ np.vstack([step, p]), np.cumsum([n, 1, m, n, m]))
        right, direct = np.split(to_outputs.T @ np.vstack(seeds), [n + m])
        adjoint = to_right.T @ system.solve(right)
        p, lbx, lbg, ubx, ubg = np.split(adjoint, np.cumsum([count, n, m, n]))
        return [0.0 * lbx, p + direct, lbx, ubx, lbg, ubg, 0.0 * lbx, 0.0 * lbg]
