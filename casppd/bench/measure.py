"""One timed and checked solve."""

import os
from collections.abc import Callable
from time import perf_counter
from typing import Any

import casadi as ca

from casppd.bench.cases import Case
from casppd.bench.check import check
from casppd.bench.peers import Row, solver_options
from casppd.derivatives.expressions import Expressions, expanded
from casppd.frontend.nlpsol import nlpsol
from casppd.frontend.penalty_form import PenaltySolver

REPEATS = 3
REPEAT_BELOW = 1.0  # seconds; a quick solve is timed at its best


def warm_up() -> None:
    """Load both solvers, on one thread, so that no problem pays for start-up."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")  # read when CasADi loads Ipopt's BLAS
    x = ca.SX.sym("x")
    for solver in ("ppd", "ipopt"):
        plugin, options = solver_options(solver, 1e3)
        nlpsol("warm_up", plugin, {"x": x, "f": x**2}, options)(x0=1.0)


def can_expand(expressions: Expressions) -> bool:
    """CasADi expands a B-spline, but not its derivative."""
    has_spline = any(part.class_name() == "BSplineInterpolant" for part in expressions.function().find_functions())
    return not has_spline and isinstance(expanded(expressions).x, ca.SX)


def best_times(solve: Callable[[], Any]) -> tuple[Any, float, float]:
    """The result, and the seconds of the first solve and of the quickest."""
    times: list[float] = []
    while len(times) < REPEATS and sum(times) < REPEAT_BELOW:
        started = perf_counter()
        result = solve()
        times.append(perf_counter() - started)
    return result, times[0], min(times)


def measure(case: Case, solver: str, seconds: float, may_expand: bool = True) -> Row:
    plugin, options = solver_options(solver, seconds)
    arguments = case.arguments
    if plugin == "fatrop":
        options["equality"] = (arguments["lbg"] == arguments["ubg"]).tolist()
    if options.get("expand") and not (may_expand and can_expand(case.expressions)):
        options["expand"] = False
    started = perf_counter()
    function = PenaltySolver(plugin, case.expressions._asdict(), arguments, case.penalty, options)
    setup = perf_counter() - started
    result, first, best = best_times(lambda: function(arguments))
    stats, verdict = function.stats(), check(case, result)
    refused = stats["return_status"] == "Not_Enough_Degrees_Of_Freedom"  # Ipopt's iter_count is then garbage
    return {
        "variables": len(arguments["x0"]),
        "constraints": len(arguments["lbg"]),
        "status": str(stats["return_status"]),
        "solved": bool(stats["success"]) and verdict.passes,
        **verdict._asdict(),
        "iterations": 0 if refused else stats["iter_count"],
        "setup_seconds": setup + first - best,
        "solve_seconds": best,
        "phase_seconds": {
            name.removeprefix("t_wall_"): value for name, value in stats.items() if name.startswith("t_wall_")
        },
        "message": case.note or stats.get("diagnosis", {}).get("message", ""),
    }
