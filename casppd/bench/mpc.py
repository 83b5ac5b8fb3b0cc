"""Timing a nonlinear MPC loop in which each solve starts from the shifted solution of the last."""

from statistics import median
from time import perf_counter

import numpy as np

from casppd import control
from casppd.arrays import Floats
from casppd.bench.cases import Case
from casppd.bench.check import check
from casppd.bench.measure import Row, solver_options
from casppd.frontend.nlpsol import nlpsol
from casppd.frontend.options.ipopt import warm_start_options

STEPS, LOOPS = 30, 5
DISTURBANCE = 1e-3  # of the state, at every step
IPOPT_BARRIERS = (1e-3, 1e-5, 1e-7, 1e-9)  # Ipopt is timed at the best of these


def _shifted(values: Floats, stride: int) -> Floats:
    return np.concatenate((values[stride:], values[-stride:]))


def _loop(case: Case, solver: str, own_options: dict[str, object]) -> Row:
    """The case is ordered as in models/shooting: the initial state is p, and is the second block of g."""
    plugin, options = solver_options(solver, 60.0)
    options[plugin] |= own_options
    options.pop("detect_simple_bounds", None)  # it would move the multipliers that the loop shifts
    started = perf_counter()
    function = nlpsol("mpc", plugin, case.expressions._asdict(), options)
    setup = perf_counter() - started
    arguments, states = dict(case.arguments), len(case.arguments["p"])
    stride = (len(arguments["x0"]) - states) // (len(arguments["lbg"]) // states - 1)
    random = np.random.default_rng(0)
    times, iterations, steps = [], [], []
    for _ in range(1 + STEPS):
        started = perf_counter()
        outputs = function(**arguments)
        times.append(perf_counter() - started)
        result = {name: value.full().ravel() for name, value in outputs.items()}
        iterations.append(function.stats()["iter_count"])
        steps.append((function.stats()["success"], case._replace(arguments=dict(arguments)), result))
        gaps = _shifted(np.delete(result["lam_g"], np.s_[states : 2 * states]), states)
        arguments["lam_g0"] = np.insert(gaps, states, result["lam_g"][:states])
        arguments["x0"], arguments["lam_x0"] = _shifted(result["x"], stride), _shifted(result["lam_x"], stride)
        # Towards zero, which is away from the limits: pushed against one, the problem may have no solution.
        arguments["p"] = arguments["x0"][:states] * (1.0 - DISTURBANCE * np.abs(random.standard_normal(states)))
    solved = all(success and check(step, result).passes for success, step, result in steps)
    seconds = {"setup_seconds": setup, "solve_seconds": median(times[1:]), "slowest_seconds": max(times[1:])}
    return {"solved": solved, "iterations": median(iterations[1:])} | seconds


def measure_mpc(case: Case, solvers: tuple[str, ...]) -> dict[str, Row]:
    """The solvers take turns, and each one's median loop counts. Set-up is that of its first."""
    trials = [(_loop(case, "tuned", options), options) for options in map(warm_start_options, IPOPT_BARRIERS)]
    warm = min(trials, key=lambda trial: (not trial[0]["solved"], trial[0]["solve_seconds"]))[1]
    rounds = [[_loop(case, solver, warm if solver == "tuned" else {}) for solver in solvers] for _ in range(LOOPS)]
    return {
        solver: sorted(rows, key=lambda row: row["solve_seconds"])[LOOPS // 2]
        | {"setup_seconds": rows[0]["setup_seconds"]}
        for solver, rows in zip(solvers, zip(*rounds, strict=True), strict=True)
    }


def measure_controller(problem: control.Problem, stages: int, state: Floats) -> tuple[float, float]:
    """The median seconds of a step, and of a call of nlpsol with the same program and arguments."""
    controller, random = problem.controller(control.Shooting(stages)), np.random.default_rng(0)
    function = nlpsol("mpc", "ppd", controller._runner.expressions._asdict(), solver_options("ppd", 60.0)[1])
    steps, calls = [], []
    for _ in range(1 + STEPS):
        arguments = controller._next  # into which the step writes the measurement
        started = perf_counter()
        controller.step(state)
        between = perf_counter()
        function(**arguments._asdict())
        calls.append(perf_counter() - between)
        steps.append(between - started)
        predicted = controller._next.x0[controller._first_state] * controller._state_nominal
        state = predicted * (1.0 - DISTURBANCE * np.abs(random.standard_normal(len(predicted))))
    return median(steps[1:]), median(calls[1:])
