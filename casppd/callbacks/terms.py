"""An objective and constraints as SciPy takes them, each with its derivatives in matrices of any kind."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from casppd.arrays import Floats
from casppd.callbacks.differences import Differences
from casppd.callbacks.functions import as_numbers
from casppd.problem.arguments import BadArgument

Function = Callable[..., Any]
Box = tuple[Floats, Floats]


class Term(NamedTuple):
    """The objective, or one constraint."""

    name: str
    value: Callable[[Floats], Floats]
    jacobian: Callable[[Floats], Any]
    hessian: Callable[[Floats, Floats], Any] | None  # of its entries, summed with these weights
    lower: Floats
    upper: Floats
    is_affine: bool = False


class _WithDerivative:
    """A function that returns its value and its derivative together."""

    def __init__(self, function: Function, name: str) -> None:
        self._function, self._name = function, name
        self._point = b""

    def _both(self, x: Floats) -> Any:
        if (point := x.tobytes()) != self._point:
            result = self._function(x)
            if not isinstance(result, tuple | list) or len(result) != 2:
                raise BadArgument(f"With jac=True, {self._name} must return its value and its derivative")
            self._point, self._result = point, result
        return self._result

    def value(self, x: Floats) -> Any:
        return self._both(x)[0]

    def derivative(self, x: Floats) -> Any:
        return self._both(x)[1]


def bound_to(function: Any, args: Any, kwargs: dict[str, Any] | None) -> Any:
    """With its further arguments, if it is a function."""
    if not callable(function):
        return function
    return lambda *first: function(*first, *args, **(kwargs or {}))


def _first_order(name: str, function: Any, jacobian: Any, box: Box, size: int | None) -> tuple[Function, Function]:
    if not callable(function):
        raise BadArgument(f"{name} must be callable, not {function!r}")
    if jacobian is True:
        both = _WithDerivative(function, name)
        function, jacobian = both.value, both.derivative

    def value(x: Floats) -> Floats:
        return as_numbers(function(x), name, size).copy()

    return value, jacobian if callable(jacobian) else Differences(value, *box)


def objective_term(fun: Any, jac: Any, hess: Any, box: Box) -> Term:
    def hessian(x: Floats, weight: Floats) -> Any:
        matrix = hess(x)
        return (np.asarray(matrix) if isinstance(matrix, list | tuple) else matrix) * weight[0]

    unbounded = np.full(1, np.inf)
    value, gradient = _first_order("fun", fun, jac, box, 1)
    return Term("fun", value, gradient, hessian if callable(hess) else None, -unbounded, unbounded)


def _sides(name: str, lower: Any, upper: Any, size: int) -> Box:
    try:
        low, high = (np.broadcast_to(np.array(side, float).ravel(), size) for side in (lower, upper))
    except (TypeError, ValueError):
        raise BadArgument(f"{name} must have one number, or {size} numbers, on each side") from None
    return low.copy(), high.copy()


def read_bounds(bounds: Any, n: int) -> Box:
    if isinstance(bounds, Bounds):
        return _sides("bounds", bounds.lb, bounds.ub, n)
    bounds = [] if bounds is None else list(bounds)
    if not bounds:
        return _sides("bounds", -np.inf, np.inf, n)
    pairs = [bounds] if np.isscalar(bounds[0]) or bounds[0] is None else bounds  # one pair serves all variables
    if not all(hasattr(pair, "__len__") and len(pair) == 2 for pair in pairs):
        raise BadArgument("bounds must be a Bounds, or a pair (lower, upper) for each variable")
    lower = [-np.inf if low is None else np.squeeze(low) for low, _ in pairs]
    upper = [np.inf if high is None else np.squeeze(high) for _, high in pairs]
    return _sides("bounds", lower, upper, n)


def _linear_term(name: str, constraint: LinearConstraint, n: int) -> Term:
    matrix = sparse.csr_matrix(constraint.A, dtype=float)
    if matrix.shape[1] != n:
        raise BadArgument(f"The matrix of {name} has {matrix.shape[1]} columns, but there are {n} variables")
    entries, nothing = matrix.tocoo(), sparse.coo_matrix((n, n))
    sides = _sides(name, constraint.lb, constraint.ub, matrix.shape[0])
    return Term(name, matrix.dot, lambda x: entries, lambda x, weights: nothing, *sides, is_affine=True)


def _constraint_term(name: str, constraint: Any, x0: Floats, box: Box) -> Term:
    if isinstance(constraint, LinearConstraint):
        return _linear_term(name, constraint, len(x0))
    if isinstance(constraint, NonlinearConstraint):
        fun, jac, hess = constraint.fun, constraint.jac, constraint.hess
        lower, upper = constraint.lb, constraint.ub
    elif isinstance(constraint, dict) and str(constraint.get("type")).lower() in ("eq", "ineq"):
        fun, jac, hess = map(constraint.get, ("fun", "jac", "hess"))
        lower, upper = 0.0, 0.0 if constraint["type"].lower() == "eq" else np.inf
    else:
        raise BadArgument(
            f"{name} must be a LinearConstraint, a NonlinearConstraint, or a dict whose type is 'eq' or 'ineq'"
        )
    size = len(_first_order(f"fun of {name}", fun, jac, box, None)[0](x0.copy()))
    value, jacobian = _first_order(f"fun of {name}", fun, jac, box, size)
    return Term(name, value, jacobian, hess if callable(hess) else None, *_sides(name, lower, upper, size))


def with_arguments_bound(constraints: Any) -> list[Any]:
    """As a list, in which no dict has further arguments for its functions."""
    if isinstance(constraints, dict | LinearConstraint | NonlinearConstraint):
        constraints = [constraints]
    found = []
    for each in () if constraints is None else constraints:
        if isinstance(each, dict):
            further = each.get("args", ()), each.get("kwargs")
            each = {key: bound_to(value, *further) for key, value in each.items() if key not in ("args", "kwargs")}
        found.append(each)
    return found


def constraint_terms(constraints: Any, x0: Floats, box: Box) -> list[Term]:
    given = with_arguments_bound(constraints)
    return [_constraint_term(f"constraints[{k}]", each, x0, box) for k, each in enumerate(given)]
