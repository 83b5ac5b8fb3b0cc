"""Timing a nonlinear MPC loop in which each solve starts from the shifted solution of the last."""

import functools
import importlib.util
from collections.abc import Callable
from statistics import median
from time import perf_counter
from typing import Any

from casppd.arrays import Floats
from casppd.bench import acados
from casppd.bench.cases import Case
from casppd.bench.check import check, first_derivatives
from casppd.bench.peers import IPOPT_SETTINGS, TUNED, Row, first_seconds, solver_options
from casppd.bench.plant import SECONDS, Loop, disturbed_loop, shifted_guess
from casppd.call.options.ipopt import warm_start_options
from casppd.frontend.nlpsol import nlpsol

LOOPS = 5
IPOPT_BARRIERS = (1e-3, 1e-5, 1e-7, 1e-9)  # each of Ipopt's settings is tried with each of these


def mpc_solvers() -> tuple[str, ...]:
    has_acados = importlib.util.find_spec("acados_template") is not None
    return ("ppd", "ipopt", TUNED, *(acados.METHODS if has_acados else ()))


def _time_loop(case: Case, loop: Loop, solver: str, own_options: dict[str, Any]) -> Row:
    plugin, options = solver_options(solver, SECONDS)
    options[plugin] |= own_options
    options.pop("detect_simple_bounds", None)  # it would move the multipliers that the loop shifts
    started = perf_counter()
    function = nlpsol("mpc", plugin, case.expressions._asdict(), options)
    setup = perf_counter() - started
    arguments = case.arguments
    times, iterations, steps = [], [], []
    for state in loop.states:
        arguments = arguments | {"p": state}
        started = perf_counter()
        outputs = function(**arguments)
        times.append(perf_counter() - started)
        result = {name: value.full().ravel() for name, value in outputs.items()}
        stats = function.stats()
        iterations.append(stats["iter_count"])
        steps.append((stats["success"], case._replace(arguments=arguments), result))
        arguments = arguments | shifted_guess(case, result)
    derivatives = first_derivatives(case)
    return {
        "solved": all(success and check(step, result, derivatives).passes for success, step, result in steps),
        "iterations": median(iterations[1:]),
        "setup_seconds": setup,
        "solve_seconds": median(times[1:]),
        "slowest_seconds": max(times[1:]),
        "moving_steps": loop.moving_steps,
    }


def tuned_loop(case: Case, loop: Loop) -> tuple[Callable[[], Row], float]:
    """The fastest warm start of Ipopt, and the least seconds of any for the set-up and a step."""
    loops = [
        functools.partial(_time_loop, case, loop, setting, warm_start_options(barrier))
        for setting in IPOPT_SETTINGS
        for barrier in IPOPT_BARRIERS
    ]
    trials = {run: run() for run in loops}
    best = min(trials, key=lambda run: (not trials[run]["solved"], trials[run]["solve_seconds"]))
    return best, min(map(first_seconds, trials.values()))


def first_solution(case: Case) -> Floats:
    solver = nlpsol("first", "ipopt", case.expressions._asdict(), solver_options("ipopt", SECONDS)[1])
    return solver(**case.arguments)["x"].full().ravel()


def measure_mpc(case: Case) -> dict[str, Row]:
    """The solvers take turns, and each one's median loop counts. Set-up is that of its first."""
    loop = disturbed_loop(case)
    runs: dict[str, Callable[[], Row]] = {}
    for solver in mpc_solvers():
        if solver == TUNED:
            runs[solver], tuned_first = tuned_loop(case, loop)
        elif solver in acados.METHODS:
            runs[solver] = acados.acados_loop(case, loop, first_solution(case), solver)
        else:
            runs[solver] = functools.partial(_time_loop, case, loop, solver, {})
    rounds = [{solver: run() for solver, run in runs.items()} for _ in range(LOOPS)]
    rows = {}
    for solver in runs:
        in_order = sorted((each[solver] for each in rounds), key=lambda row: row["solve_seconds"])
        rows[solver] = in_order[LOOPS // 2] | {"setup_seconds": rounds[0][solver]["setup_seconds"]}
    rows[TUNED]["setup_seconds"] = tuned_first - rows[TUNED]["solve_seconds"]
    return rows
