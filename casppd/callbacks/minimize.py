"""casppd as a method of scipy.optimize.minimize."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from casppd.arrays import Floats
from casppd.call.options.ipopt import is_ipopt_option
from casppd.call.options.reading import SETTINGS, read_flat_options
from casppd.callbacks.program import Finish, Program
from casppd.callbacks.results import RETURN_CODES
from casppd.callbacks.terms import bound_to, constraint_terms, objective_term, read_bounds
from casppd.problem.arguments import BadArgument
from casppd.solver.state.settings import Settings


class Stated(NamedTuple):
    """The arguments of `minimize` that state the problem. The functions have been given their further arguments."""

    fun: Any
    x0: Any
    jac: Any
    hess: Any
    bounds: Any
    constraints: Any


class _Counted:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self.calls = function, 0

    def __call__(self, *arguments: Any) -> Any:
        self.calls += 1
        return self._function(*arguments)


def _watch(callback: Callable[..., Any]) -> Callable[[int, Floats, float], bool]:
    """SciPy tells its three kinds of callback apart by their parameters."""
    try:
        parameters = inspect.signature(callback).parameters
    except (TypeError, ValueError):
        parameters = inspect.Signature().parameters
    required = [each for each in parameters.values() if each.default is each.empty and each.kind < each.VAR_POSITIONAL]

    def watch(number: int, x: Floats, objective: float) -> bool:
        state = OptimizeResult(x=x, fun=objective, nit=number)
        try:
            if set(parameters) == {"intermediate_result"}:
                callback(intermediate_result=state)
            elif len(required) == 2:
                return bool(callback(x, state))
            else:
                callback(x)
        except StopIteration:
            return True
        return False

    return watch


def solve_stated(stated: Stated, options: dict[str, Any], callback: Any) -> tuple[OptimizeResult, Finish]:
    """`options` are ours and Ipopt's, and `maxiter` and `disp`."""
    try:
        x0 = np.array(stated.x0, float).ravel()
    except (TypeError, ValueError):
        raise BadArgument(f"x0 must be an array of numbers, not {stated.x0!r}") from None
    given = options.copy()
    shown = given.pop("disp", None) or 0
    defaults = {"print_level": Settings.print_level if shown is True else shown, "max_iter": given.pop("maxiter", None)}
    read = read_flat_options(defaults | given, len(x0))
    if read.notice:
        warnings.warn(read.notice, stacklevel=3)
    box = read_bounds(stated.bounds, len(x0))
    fun = _Counted(stated.fun) if callable(stated.fun) else stated.fun
    objective = objective_term(fun, stated.jac, stated.hess, box)
    program = Program(objective, constraint_terms(stated.constraints, np.clip(x0, *box), box), box, read)
    finish = program.solve(x0, None if callback is None else _watch(callback))
    status, solution = finish.outcome.result.status, finish.outcome.result.solution
    _, (gradients, _), (hessians, _) = finish.outcome.result.evaluations
    result = OptimizeResult(
        x=solution.x,
        fun=float(solution.f[0]),
        jac=finish.gradient,
        success=status.success,
        status=RETURN_CODES[status],
        message=f"{status.value}. {finish.outcome.message}".strip(),
        nit=finish.iterations,
        nfev=fun.calls,
        njev=gradients,
        nhev=hessians,
        maxcv=finish.violation,
        v=[*np.split(solution.lam_g, program.starts[1:])[:-1], *([] if stated.bounds is None else [solution.lam_x])],
    )
    return result, finish


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> OptimizeResult:
    """For `scipy.optimize.minimize(..., method=casppd.minimize)`, or to be called as that is.

    Missing first derivatives are taken by differences. Unless every Hessian is given, a limited-memory one is used.
    """
    options = (options.pop("options", None) or {}) | options
    foreign = [name for name in options if name not in (*SETTINGS, "maxiter", "disp") and not is_ipopt_option(name)]
    if foreign:  # as SciPy's own methods do it
        warnings.warn(f"Unknown solver options: {', '.join(foreign)}", OptimizeWarning, stacklevel=2)
    args = args if isinstance(args, tuple) else (args,)
    fun, jac, hess = (bound_to(each, args, None) for each in (fun, jac, hess))
    known = {name: value for name, value in options.items() if name not in foreign}
    return solve_stated(Stated(fun, x0, jac, hess, bounds, constraints), known, callback)[0]
