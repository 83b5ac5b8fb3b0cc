"""A problem's functions as CasADi forms them, from the whole graph."""

from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from casppd.arrays import Flags, Indices, Integers, as_indices
from casppd.derivatives.degrees import degrees_of
from casppd.derivatives.evaluator import Evaluator, evaluator_of
from casppd.derivatives.expressions import BadProblem, Expressions, dense_column
from casppd.derivatives.functions import Functions
from casppd.derivatives.powers import has_variable_power, with_safe_powers
from casppd.derivatives.reading.tables import has_linear_spline
from casppd.derivatives.scalar.graph import AFFINE

FEWEST_WORTH_KEEPING = 1000  # entries of a constant Jacobian; fewer cost less than a function of their own


@dataclass(frozen=True)
class DerivativeOptions:
    """nlpsol's options that bear on how functions are built."""

    grad_f: ca.Function | None = None  # (x, p) -> (f, gradient)
    jac_g: ca.Function | None = None  # (x, p) -> (g, Jacobian)
    hess_lag: ca.Function | None = None  # (x, p, lam_f, lam_g) -> Hessian
    grad: ca.Function | None = None  # (x, p, lam_f, lam_g) -> (f, g, the Lagrangian's gradient in x and in p)
    expand: bool = False
    function_options: dict[str, Any] = field(default_factory=dict)  # such as jit


def _triplets(sparsity: ca.Sparsity) -> tuple[Indices, Indices]:
    return as_indices(sparsity.row()), as_indices(sparsity.get_col())


def _check_signature(name: str, function: ca.Function, inputs: int, outputs: int, shape: tuple[int, int]) -> None:
    if (function.n_in(), function.n_out()) != (inputs, outputs):
        raise BadProblem(f"option {name} must have {inputs} inputs and {outputs} outputs, but is {function}")
    found = function.size_out(outputs - 1)
    if found != shape and not (shape[1] == 1 and found == shape[::-1]):
        raise BadProblem(f"the last output of option {name} must have shape {shape}, but has {found}")


def select_rows(g: Any, rows: Integers) -> Any:
    """g[rows], leaving out the parts of an MX concatenation that are not needed, and so not evaluated."""
    if isinstance(g, ca.SX) or not g.is_op(ca.OP_VERTCAT):
        return g[rows.tolist()]
    parts = [g.dep(k) for k in range(g.n_dep())]
    sizes = np.array([part.numel() for part in parts])
    owner = np.repeat(np.arange(len(parts)), sizes)
    is_needed = np.bincount(owner[rows], minlength=len(parts)) > 0
    position = is_needed[owner].cumsum() - 1
    return ca.vertcat(*(parts[k] for k in is_needed.nonzero()[0]))[position[rows].tolist()]


def affine_rows(x: Any, p: Any, g: Any, rows: Integers) -> Integers:
    """Those of the rows that are affine. A constant derivative would not show it, as that of x + floor(x) is."""
    return rows[degrees_of(x, p, select_rows(g, rows)) <= AFFINE] if len(rows) else rows


class WholeFunctions(Functions):
    def __init__(
        self, given: Expressions, used: Expressions, options: DerivativeOptions, exact_hessian: bool, reason: str
    ) -> None:
        """`used` are the `given` expressions, or their expansion."""
        self.expressions, self._used, self._options = given, used, options
        self.description = f"casadi, on {type(used.x).__name__}: {reason}"
        self.n, self.m = used.x.numel(), used.g.numel()
        self.x, self.p = np.zeros(self.n), np.zeros(used.p.numel())
        self.lam_f, self.lam_g = np.ones(1), np.zeros(self.m)
        self._constant_jacobian = self._constant_hessian = False
        self.threads = 1
        self._once = None

        self._values = used.function("nlp_fg", options.function_options)
        self.values = evaluator_of(self._values, [self.x, self.p])
        self._differentiable = with_safe_powers(used) if has_variable_power(self._values) else used
        try:
            first, jacobian = self._first_derivatives()
        except BadProblem:
            raise
        except RuntimeError as error:
            advice = "A Callback needs a Jacobian, or the option enable_fd"
            raise RuntimeError(f"CasADi cannot form the problem's first derivatives. {advice}.\n{error}") from error
        self.first = evaluator_of(first, [self.x, self.p])
        self.f, self.g = self.values.outputs
        self.gradient, self.jacobian = self.first.outputs[0], (self._once or self.first).outputs[-1]
        self.jacobian_row, self.jacobian_column = _triplets(jacobian)

        hessian = self._hessian() if exact_hessian else None
        if hessian is None:
            self.no_hessian_because = "CasADi cannot form this problem's Hessian" * exact_hessian
            self._go_without_hessian()
        else:
            self.second = evaluator_of(hessian, [self.x, self.p, self.lam_f, self.lam_g])
            self.hessian, (self.hessian_row, self.hessian_column) = (
                self.second.outputs[0],
                _triplets(hessian.sparsity_out(0)),
            )
        self.is_quadratic = self._constant_jacobian and self._constant_hessian

    def _function(self, name: str, inputs: list[Any], outputs: list[Any]) -> ca.Function:
        return ca.Function(name, inputs, outputs, self._options.function_options)

    def _is_constant(self, expression: Any) -> bool:
        """Whether it is the same for every x, without searching the graph where a glance will do."""
        x, p, _, _ = self._differentiable
        if expression.is_constant():
            return True
        return (isinstance(x, ca.MX) or p.numel() > 0) and not ca.depends_on(expression, x)

    def _first_derivatives(self) -> tuple[ca.Function, ca.Sparsity]:
        x, p, f, g = self._differentiable
        grad_f, jac_g = self._options.grad_f, self._options.jac_g
        if grad_f is None and jac_g is None:
            self._gradient = dense_column(ca.gradient(f, x))
            jacobian = ca.jacobian(g, x) if self.m else type(x)(0, self.n)
            self._constant_jacobian = self._is_constant(jacobian)
            if self._constant_jacobian and jacobian.nnz() >= FEWEST_WORTH_KEEPING:
                self._once = evaluator_of(ca.Function("nlp_jac_g", [p], [jacobian]), [self.p])
                return self._function("nlp_derivatives", [x, p], [self._gradient]), jacobian.sparsity()
            return self._function("nlp_derivatives", [x, p], [self._gradient, jacobian]), jacobian.sparsity()
        if grad_f is None:
            grad_f = self._function("nlp_grad_f", [x, p], [f, ca.gradient(f, x)])
        if jac_g is None:
            jac_g = self._function("nlp_jac_g", [x, p], [g, ca.jacobian(g, x)])
        _check_signature("grad_f", grad_f, 2, 2, (self.n, 1))
        _check_signature("jac_g", jac_g, 2, 2, (self.m, self.n))
        inputs = self._symbols()
        outputs = [ca.densify(grad_f(*inputs)[1]), jac_g(*inputs)[1]]
        return ca.Function("nlp_derivatives", inputs, outputs), outputs[1].sparsity()

    def _symbols(self) -> list[ca.MX]:
        return [ca.MX.sym("x", self._used.x.sparsity()), ca.MX.sym("p", self._used.p.sparsity())]

    def _hessian(self) -> ca.Function | None:
        """The upper triangle, or None if CasADi cannot differentiate twice."""
        x, p, f, g = self._differentiable
        given = self._options.hess_lag
        kind = type(x) if given is None else ca.MX
        lam_f, lam_g = kind.sym("lam_f"), kind.sym("lam_g", self.m)
        if given is not None:
            _check_signature("hess_lag", given, 4, 1, (self.n, self.n))
            if given.sparsity_out(0).is_triu():
                return given
            inputs = [*self._symbols(), lam_f, lam_g]
            hessian = given(*inputs)
            return ca.Function("nlp_hess_l", inputs, [hessian.T if hessian.sparsity().is_tril() else ca.triu(hessian)])
        if (isinstance(x, ca.MX) or self._values.find_functions()) and has_linear_spline(self._values):
            return None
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
        x, p, f, g = self._differentiable
        if self._options.grad is not None:
            inputs = [*self._symbols(), ca.MX.sym("lam_g", self.m)]
            gradient = ca.densify(self._options.grad(*inputs[:2], 1.0, inputs[2])[3])
            return evaluator_of(ca.Function("nlp_grad_p", inputs, [gradient]), [self.x, self.p, self.lam_g])
        lam_g = type(x).sym("lam_g", self.m)
        try:
            gradient = ca.densify(ca.gradient(f + ca.dot(lam_g, g), p))
            return evaluator_of(self._function("nlp_grad_p", [x, p, lam_g], [gradient]), [self.x, self.p, self.lam_g])
        except RuntimeError:
            return None

    def degrees(self) -> Flags:
        x, p, f, g = self._used
        return degrees_of(x, p, ca.vertcat(f, g))

    def simple_rows(self) -> tuple[Integers, Evaluator | None]:
        x, p, _, g = self._used
        rows = affine_rows(x, p, g, self._single_entry_rows())
        if not len(rows):
            return rows, None
        values = select_rows(g, rows)
        slopes = ca.densify(ca.jtimes(values, x, type(x).ones(x.shape)))
        return rows, evaluator_of(ca.Function("nlp_bounds", [x, p], [values, slopes]), [self.x, self.p])

    def differentiate_with_helpers(self) -> None:
        if self.helpers is not None and self.second is not None and not self.first.current:
            hessian = self.helpers.submit(self.second.update)
            try:
                self.first.update()
            finally:
                hessian.result()
