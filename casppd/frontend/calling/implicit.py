"""The solver's first derivative as CasADi's expressions, which it can differentiate again and again.

The optimality conditions are R(x, lam_g, p) = 0, with the limits that are active at the solution. Their linearisation
K is factorised numerically, and a solve with it has the derivative  d(K^-1 r) = K^-1 (dr - dK K^-1 r).
"""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.derivatives.powers import with_safe_powers
from casppd.engine.engine import Engine, Solution
from casppd.engine.linearisation import Linearisation
from casppd.frontend.calling.numerical import NumericalFunction, Ports, function_with, symbols_of
from casppd.problem.arguments import Arguments

SystemAt = Callable[[Floats], Linearisation]  # given all inputs and outputs of the solver in one vector


class _BoundWeights(NumericalFunction):
    """They say which limits are active, and so are constant nearby."""

    def __init__(self, size: int, point_size: int, system_at: SystemAt) -> None:
        outputs = [("lower", (size, 1)), ("upper", (size, 1))]
        super().__init__("weights", [("point", (point_size, 1))], outputs, lambda at: system_at(at[0]).bound_weights())

    def derivative(self, name: str, directions: int, inputs: Ports, outputs: Ports, reverse: bool) -> ca.Function:
        return function_with(name, inputs, outputs, symbols_of(inputs), [ca.MX(*shape) for _, shape in outputs])


class _SystemSolve(NumericalFunction):
    """(point, w, r) -> K^-1 r. K is read from the point, and varies with the part w = (x, lam_g, p) of that."""

    def __init__(self, product: ca.Function, point_size: int, system_at: SystemAt) -> None:
        """`product` is (w, s) -> K s, but for the terms that are constant."""
        self._product = product
        size = product.size_out(0)
        inputs = [("point", (point_size, 1)), ("w", product.size_in(0)), ("r", size)]
        super().__init__("system", inputs, [("s", size)], lambda at: [system_at(at[0]).solve(at[2][:, None])])

    def derivative(self, name: str, directions: int, inputs: Ports, outputs: Ports, reverse: bool) -> ca.Function:
        point, w, _, solved, *seeds = symbols = symbols_of(inputs)

        def solve(right: ca.MX) -> ca.MX:
            return ca.horzcat(*(self(point, w, column) for column in ca.horzsplit(right)))

        product = self._product(w, solved)
        if reverse:
            adjoint = solve(seeds[0])
            results = [ca.MX(*outputs[0][1]), -ca.jtimes(product, w, adjoint, True), adjoint]
        else:
            results = [solve(seeds[2] - ca.jtimes(product, w, seeds[1]))]
        return function_with(name, inputs, outputs, symbols, results)


def _conditions(engine: Engine) -> ca.Function:
    """w -> f, g, and the Lagrangian's gradient in x and in p, all in the user's sign."""
    assert engine.functions.expressions is not None
    x, p, f, g = with_safe_powers(engine.functions.expressions)
    lam_g = type(x).sym("lam_g", g.numel())
    lagrangian = f + ca.dot(lam_g, g)
    in_x = ca.vec(ca.gradient(lagrangian, x))
    if engine.regulariser is not None:
        in_x += engine.conventions.sign * ca.mtimes(ca.DM(engine.regulariser.tocsc()), ca.vec(x))
    in_p = ca.gradient(lagrangian, ca.vec(p)) if p.numel() else type(x)(0, 1)
    return ca.Function("conditions", [ca.veccat(x, lam_g, p)], [f, g, in_x, in_p])


class ImplicitDerivative:
    def __init__(self, engine: Engine, point_size: int, system_at: SystemAt) -> None:
        if engine.settings.tau:
            raise RuntimeError("casppd has no second derivatives of a solution with a barrier; leave tau unset")
        self._n, self._m, self._sign = engine.functions.n, engine.functions.m, engine.conventions.sign
        conditions = _conditions(engine)
        w, dw = (ca.MX.sym(name, conditions.size1_in(0)) for name in ("w", "dw"))
        self._change = ca.Function("change", [w, dw], ca.forward(conditions.call([w]), [w], [[dw]])[0])
        step = ca.MX.sym("step", self._n + self._m)
        product = self._residual_change(w, self._as_change(step, ca.MX(len(engine.functions.p), 1)))
        self._solve = _SystemSolve(ca.Function("product", [w, step], [product]), point_size, system_at)
        self._weights = _BoundWeights(self._n + self._m, point_size, system_at)

    def _as_change(self, step: ca.MX, dp: ca.MX) -> ca.MX:
        """Of w. The system's multipliers are those of a minimum."""
        dx, dlam = ca.vertsplit(step, [0, self._n, self._n + self._m])
        return ca.vertcat(dx, self._sign * dlam, dp)

    def _residual_change(self, w: ca.MX, dw: ca.MX) -> ca.MX:
        _, g, in_x, _ = self._change(w, dw)
        return ca.vertcat(self._sign * in_x, g)

    def _forward(self, arguments: Arguments, solution: Solution, seeds: Arguments) -> list[Any]:
        """In one direction. All are vectors of symbols."""
        point, w = ca.vertcat(*arguments, *solution), ca.vertcat(solution.x, solution.lam_g, arguments.p)
        lower, upper = self._weights(point)
        right = lower * ca.vertcat(seeds.lbx, seeds.lbg) + upper * ca.vertcat(seeds.ubx, seeds.ubg)
        right -= self._residual_change(w, ca.vertcat(ca.MX(self._n + self._m, 1), seeds.p))
        dw = self._as_change(self._solve(point, w, right), seeds.p)
        f, g, in_x, in_p = self._change(w, dw)
        dx, dlam_g, _ = ca.vertsplit(dw, [0, self._n, self._n + self._m, dw.numel()])
        return [dx, f, g, -in_x, dlam_g, -in_p]

    def _reverse(self, arguments: Arguments, solution: Solution, seeds: Solution) -> list[Any]:
        """The transpose of the forward derivative, which is linear in its seeds."""
        sizes = [each.shape[0] for each in arguments]
        direction = ca.MX.sym("direction", sum(sizes))
        parts = [0, *np.cumsum(sizes).tolist()]
        slopes = ca.vertcat(*self._forward(arguments, solution, Arguments(*ca.vertsplit(direction, parts))))
        adjoint = ca.jtimes(slopes, direction, ca.vertcat(*seeds), True)
        return list(ca.vertsplit(ca.graph_substitute(adjoint, [direction], [ca.MX.zeros(sum(sizes))]), parts))

    def function(self, directions: int, inputs: Ports, outputs: Ports, reverse: bool) -> ca.Function:
        """With the ports of the solver's own derivative."""
        symbols = symbols_of(inputs)
        nominal = len(Arguments._fields) + len(Solution._fields)
        vectors = list(map(ca.vec, symbols[:nominal]))
        arguments, solution = (
            Arguments(*vectors[: len(Arguments._fields)]),
            Solution(*vectors[len(Arguments._fields) :]),
        )
        tables = [ca.reshape(seed, seed.numel() // directions, directions) for seed in symbols[nominal:]]
        results = []
        for k in range(directions):
            seeds = [table[:, k] if table.numel() else ca.MX(0, 1) for table in tables]
            if reverse:
                results.append(self._reverse(arguments, solution, Solution(*seeds)))
            else:
                results.append(self._forward(arguments, solution, Arguments(*seeds)))
        return function_with(
            "implicit", inputs, outputs, symbols, [ca.vertcat(*each) for each in zip(*results, strict=True)]
        )
