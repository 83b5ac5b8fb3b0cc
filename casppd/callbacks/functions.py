"""A problem's functions, evaluated by the user's callbacks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from casppd.arrays import Flags, Floats, Indices, Integers, as_indices
from casppd.derivatives.evaluator import Evaluator
from casppd.derivatives.functions import Functions
from casppd.derivatives.scalar.graph import AFFINE, SMOOTH
from casppd.linalg.grouping import Triplets, merge
from casppd.problem.arguments import BadArgument


class CyIpoptEvaluationError(ArithmeticError):
    """Raise this in a callback at a point where the model has no value. The solver then tries another."""


class WrongShape(BadArgument):
    def __init__(self, callback: str, found: str, wanted: str) -> None:
        super().__init__(callback, found, wanted)
        self.callback = callback

    def __str__(self) -> str:
        return "The callback {} returned {}, but must return {}".format(*self.args)


class Callbacks(NamedTuple):
    """Derivatives are the values of the entries in their structure. An entry that is listed twice is a sum."""

    objective: Callable[[Floats], Any]
    gradient: Callable[[Floats], Any]
    constraints: Callable[[Floats], Any]
    jacobian: Callable[[Floats], Any]
    jacobian_structure: Triplets
    hessian: Callable[[Floats, Floats, float], Any] | None  # of x, the multipliers and the objective's weight
    hessian_structure: Triplets  # of either triangle
    is_affine: np.ndarray  # for each row, as far as it is known


def as_numbers(result: Any, callback: str, size: int | None = None) -> Floats:
    """Flat, and of this size if one is given."""
    wanted = "numbers" if size is None else "one number" if size == 1 else f"{size} numbers"
    try:
        numbers = None if result is None or np.iscomplexobj(result) else np.asarray(result, float)
    except (TypeError, ValueError):
        numbers = None
    if numbers is None:
        raise WrongShape(callback, f"a {type(result).__name__} that is no array of real numbers", wanted)
    if size is not None and numbers.size != size:
        raise WrongShape(callback, f"the shape {numbers.shape}", wanted)
    return numbers.ravel()


class CallbackFunctions(Functions):
    """Each callback is given its own copy of x, which it may keep or change."""

    description = "callbacks"
    failing_party = "The callback"

    def __init__(self, n: int, m: int, callbacks: Callbacks, exact_hessian: bool) -> None:
        self.n, self.m, self._callbacks = n, m, callbacks
        self.expressions = self._once = None
        self.threads = 1
        self.is_quadratic = self._constant_hessian = False
        self.x, self.p = np.zeros(n), np.zeros(0)
        self.lam_f, self.lam_g = np.ones(1), np.zeros(m)
        self.f, self.g, self.gradient = np.zeros(1), np.zeros(m), np.zeros(n)
        (self.jacobian_row, self.jacobian_column), (self._jacobian_slots,) = merge(
            [callbacks.jacobian_structure], max(n, m)
        )
        self.jacobian = np.zeros(len(self.jacobian_row))
        self.values = Evaluator(self._run_values, [self.f, self.g], CyIpoptEvaluationError)
        self.first = Evaluator(self._run_first, [self.gradient, self.jacobian], CyIpoptEvaluationError)
        if callbacks.hessian is None or not exact_hessian:
            self._go_without_hessian()
            return
        upper = np.minimum(*callbacks.hessian_structure), np.maximum(*callbacks.hessian_structure)
        (self.hessian_row, self.hessian_column), (self._hessian_slots,) = merge([upper], n)
        self.hessian = np.zeros(len(self.hessian_row))
        self.second = Evaluator(self._run_second, [self.hessian], CyIpoptEvaluationError)

    def _run_values(self) -> None:
        self.f[:] = as_numbers(self._callbacks.objective(self.x.copy()), "objective", 1)
        if self.m:
            self.g[:] = as_numbers(self._callbacks.constraints(self.x.copy()), "constraints", self.m)

    def _run_first(self) -> None:
        self.gradient[:] = as_numbers(self._callbacks.gradient(self.x.copy()), "gradient", self.n)
        if self.m:
            _add_up(self._callbacks.jacobian(self.x.copy()), "jacobian", self._jacobian_slots, self.jacobian)

    def _run_second(self) -> None:
        assert self._callbacks.hessian is not None
        values = self._callbacks.hessian(self.x.copy(), self.lam_g.copy(), float(self.lam_f[0]))
        _add_up(values, "hessian", self._hessian_slots, self.hessian)

    def parameter_gradient(self) -> None:
        return None

    def degrees(self) -> Flags:
        return np.append(SMOOTH, np.where(self._callbacks.is_affine, AFFINE, SMOOTH)).astype(np.uint8)

    def simple_rows(self) -> tuple[Integers, None]:
        return np.zeros(0, np.int64), None


def _add_up(result: Any, callback: str, slots: Indices, out: Floats) -> None:
    out[:] = np.bincount(slots, as_numbers(result, callback, len(slots)), len(out))


def triplets(rows: Any, columns: Any) -> Triplets:
    return Triplets(as_indices(np.ravel(rows)), as_indices(np.ravel(columns)))
