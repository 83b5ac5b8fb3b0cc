"""The interface of cyipopt, with casppd behind it: write `from casppd import cyipopt`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from casppd.callbacks.functions import CyIpoptEvaluationError
from casppd.callbacks.problem import Problem, as_text
from casppd.callbacks.results import BAD_BOUNDS, STATUS_MESSAGES, info_of
from casppd.problem.arguments import BadArgument, EmptyRange
from casppd.problem.conventions import INFINITE_BOUND as INF

__all__ = [
    "INF", "IPOPT_VERSION", "STATUS_MESSAGES", "CyIpoptEvaluationError", "Problem", "minimize_ipopt",
    "set_logging_level",
]  # fmt: skip

# Programs test these for features, so they are the versions whose interfaces this follows.
__version__ = "1.6.1"
IPOPT_VERSION = (3, 14, 19)


def set_logging_level(level: int | None = None) -> None:
    """It has no effect: casppd writes nothing to a logger, and `print_level` sets how much it prints."""


def minimize_ipopt(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    kwargs: dict[str, Any] | None = None,
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: dict[Any, Any] | None = None,
) -> Any:
    """As scipy.optimize.minimize, to which it hands the problem if a `method` is named."""
    # SciPy is slow to import, and a Problem does not need it.
    import scipy.optimize

    from casppd.callbacks.minimize import Stated, solve_stated
    from casppd.callbacks.terms import bound_to, read_bounds, with_arguments_bound

    for name, value in (("kwargs", kwargs), ("options", options)):
        if not isinstance(value, dict | None):
            raise BadArgument(f"{name} must be a dict, not {value!r}")
    if not (jac is None or isinstance(jac, bool) or callable(jac) or method):
        raise BadArgument(f"jac must be callable, True or None, not {jac!r}")
    if not (hess is None or callable(hess) or method):
        raise BadArgument(f"hess must be callable or None, not {hess!r}")
    args = args if isinstance(args, tuple) else (args,)
    fun, jac, hess, hessp = (bound_to(each, args, kwargs) for each in (fun, jac, hess, hessp))
    if method is not None:
        box = None if bounds is None else scipy.optimize.Bounds(*read_bounds(bounds, np.size(x0)))
        rows = with_arguments_bound(constraints)
        return scipy.optimize.minimize(fun, x0, (), method, jac, hess, hessp, box, rows, tol, callback, options)
    given = {as_text(name): as_text(value) for name, value in (options or {}).items()}
    given.pop("eps", None)  # the differences choose their own steps
    try:
        result, finish = solve_stated(Stated(fun, x0, jac, hess, bounds, constraints), {"tol": tol} | given, callback)
    except EmptyRange as error:
        message = STATUS_MESSAGES[BAD_BOUNDS] + f". {error}".encode()
        return scipy.optimize.OptimizeResult(
            x=np.array(x0, float).ravel(), fun=np.nan, success=False, status=BAD_BOUNDS, message=message, nit=0
        )
    outcome = finish.outcome
    info = info_of(outcome.result.solution, outcome.sign, result.status, outcome.message)
    result.update(success=result.status == 0, message=info["status_msg"], info=info)
    return result
