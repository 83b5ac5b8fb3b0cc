"""The values, first derivatives and Lagrangian Hessian of a problem, each built once."""

from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from casppd.arrays import Indices, as_indices
from casppd.problem.evaluator import Evaluator
from casppd.problem.expressions import Expressions, dense_column

FEWEST_WORTH_KEEPING = 1000  # entries of a constant Jacobian; fewer cost less than a function of their own


@dataclass(frozen=True)
class DerivativeOptions:
    """nlpsol's options that bear on how functions are built."""

    grad_f: ca.Function | None = None  # (x, p) -> (f, gradient)
    jac_g: ca.Function | None = None  # (x, p) -> (g, Jacobian)
    hess_lag: ca.Function | None = None  # (x, p, lam_f, lam_g) -> Hessian
    function_options: dict[str, Any] = field(default_factory=dict)  # such as jit


def _triplets(sparsity: ca.Sparsity) -> tuple[Indices, Indices]:
    return as_indices(sparsity.row()), as_indices(sparsity.get_col())


def _check_signature(name: str, function: ca.Function, inputs: int, outputs: int, shape: tuple[int, int]) -> None:
    if (function.n_in(), function.n_out()) != (inputs, outputs):
        raise ValueError(f"option {name} must have {inputs} inputs and {outputs} outputs, but is {function}")
    found = function.size_out(outputs - 1)
    if found != shape and not (shape[1] == 1 and found == shape[::-1]):
        raise ValueError(f"the last output of option {name} must have shape {shape}, but has {found}")


class Functions:
    """Set `x`, `p`, `lam_f` and `lam_g` in place; `moved` tells the evaluators that x has changed."""

    def __init__(self, expressions: Expressions, options: DerivativeOptions, exact_hessian: bool) -> None:
        self.expressions, self._options = expressions, options
        self.n, self.m = expressions.x.numel(), expressions.g.numel()
        self.x, self.p = np.zeros(self.n), np.zeros(expressions.p.numel())
        self.lam_f, self.lam_g = np.ones(1), np.zeros(self.m)
        self._constant_jacobian = self._constant_hessian = False
        self._once: Evaluator | None = None  # a constant Jacobian, evaluated once for each solve

        self.values = Evaluator(expressions.function("nlp_fg", options.function_options), [self.x, self.p])
        try:
            self.first = Evaluator(self._first_derivatives(), [self.x, self.p])
        except RuntimeError as error:
            advice = "A Callback needs a Jacobian, or the option enable_fd"
            raise RuntimeError(f"CasADi cannot form the problem's first derivatives. {advice}.\n{error}") from error
        self.f, self.g = self.values.outputs
        source = self._once or self.first
        self.gradient, self.jacobian = self.first.outputs[0], source.outputs[-1]
        self.jacobian_row, self.jacobian_column = _triplets(source.function.sparsity_out(len(source.outputs) - 1))

        hessian = self._hessian() if exact_hessian else None
        self.second = None if hessian is None else Evaluator(hessian, [self.x, self.p, self.lam_f, self.lam_g])
        pattern = ca.Sparsity.diag(self.n) if hessian is None else hessian.sparsity_out(0)
        self.hessian_row, self.hessian_column = _triplets(pattern)
        self.hessian = np.zeros(self.n) if self.second is None else self.second.outputs[0]
        self.is_quadratic = self._constant_jacobian and self._constant_hessian

    def _function(self, name: str, inputs: list[Any], outputs: list[Any]) -> ca.Function:
        return ca.Function(name, inputs, outputs, self._options.function_options)

    def _is_constant(self, expression: Any) -> bool:
        """Whether it is the same for every x, without searching the graph where a glance will do."""
        x, p, _, _ = self.expressions
        if expression.is_constant():
            return True
        return (isinstance(x, ca.MX) or p.numel() > 0) and not ca.depends_on(expression, x)

    def _first_derivatives(self) -> ca.Function:
        x, p, f, g = self.expressions
        grad_f, jac_g = self._options.grad_f, self._options.jac_g
        if grad_f is None and jac_g is None:
            self._gradient = dense_column(ca.gradient(f, x))
            jacobian = ca.jacobian(g, x) if self.m else type(x)(0, self.n)
            self._constant_jacobian = self._is_constant(jacobian)
            if self._constant_jacobian and jacobian.nnz() >= FEWEST_WORTH_KEEPING:
                self._once = Evaluator(ca.Function("nlp_jac_g", [p], [jacobian]), [self.p])
                return self._function("nlp_derivatives", [x, p], [self._gradient])
            return self._function("nlp_derivatives", [x, p], [self._gradient, jacobian])
        if grad_f is None:
            grad_f = self._function("nlp_grad_f", [x, p], [f, ca.gradient(f, x)])
        if jac_g is None:
            jac_g = self._function("nlp_jac_g", [x, p], [g, ca.jacobian(g, x)])
        _check_signature("grad_f", grad_f, 2, 2, (self.n, 1))
        _check_signature("jac_g", jac_g, 2, 2, (self.m, self.n))
        inputs = self.values.function.mx_in()
        return ca.Function("nlp_derivatives", inputs, [ca.densify(grad_f(*inputs)[1]), jac_g(*inputs)[1]])

    def _hessian(self) -> ca.Function | None:
        """The upper triangle, or None if CasADi cannot differentiate twice."""
        x, p, f, g = self.expressions
        given = self._options.hess_lag
        kind = type(x) if given is None else ca.MX
        lam_f, lam_g = kind.sym("lam_f"), kind.sym("lam_g", self.m)
        if given is not None:
            _check_signature("hess_lag", given, 4, 1, (self.n, self.n))
            if given.sparsity_out(0).is_triu():
                return given
            inputs = [*self.values.function.mx_in(), lam_f, lam_g]
            hessian = given(*inputs)
            return ca.Function("nlp_hess_l", inputs, [hessian.T if hessian.sparsity().is_tril() else ca.triu(hessian)])
        try:
            if self._constant_jacobian:
                hessian = ca.triu(ca.jacobian(self._gradient, x, {"symmetric": True}))
                self._constant_hessian = self._is_constant(hessian)
                if self._constant_hessian:
                    return self._function("nlp_hess_l", [x, p, lam_f, lam_g], [hessian])
                hessian = lam_f * hessian
            else:
                hessian = ca.triu(ca.hessian(lam_f * f + ca.dot(lam_g, g), x)[0])
            return self._function("nlp_hess_l", [x, p, lam_f, lam_g], [hessian])
        except RuntimeError:
            return None

    def parameter_gradient(self) -> Evaluator | None:
        """Of the Lagrangian; None if CasADi cannot form it."""
        x, p, f, g = self.expressions
        lam_g = type(x).sym("lam_g", self.m)
        try:
            gradient = ca.densify(ca.gradient(f + ca.dot(lam_g, g), p))
            return Evaluator(self._function("nlp_grad_p", [x, p, lam_g], [gradient]), [self.x, self.p, self.lam_g])
        except RuntimeError:
            return None

    def begin(self, p: Any) -> None:
        """Forget the last solve."""
        self.p[:] = p
        for evaluator in (self.values, self.first, self.second, self._once):
            if evaluator is not None:
                evaluator.reset()
        if self._once is not None:
            self._once.update()

    def moved(self) -> None:
        self.values.current = self.first.current = False
        self.multipliers_changed()

    def multipliers_changed(self) -> None:
        if self.second is not None and not self._constant_hessian:
            self.second.current = False

    def hessian_factor(self) -> float:
        """A constant Hessian is the objective's alone, evaluated once and without lam_f."""
        return float(self.lam_f[0]) if self._constant_hessian else 1.0
