"""The controller of `casppd.control`: what its step adds to the solver's time, and its real-time iteration."""

import runpy
from pathlib import Path
from statistics import geometric_mean, median
from time import perf_counter

import casadi as ca
import numpy as np

from casppd import control
from casppd.arrays import Floats
from casppd.bench.cases import Case, run_model_file
from casppd.bench.peers import Row, solver_options
from casppd.bench.plant import SECONDS, STEPS, disturbed_loop
from casppd.bench.tables import layout
from casppd.frontend.nlpsol import nlpsol

DISTURBANCE = 1e-3  # of the controller's state, at every step
BUDGETS = {"converged": None, "iterations=2": 2, "iterations=1": 1}


def measure_controller(problem: control.Problem, stages: int, state: Floats) -> tuple[float, float]:
    """The median seconds of a step, and of a call of nlpsol with the same program and arguments."""
    controller = problem.controller(control.Shooting(stages))
    function = nlpsol("mpc", "ppd", controller._runner.expressions._asdict(), solver_options("ppd", SECONDS)[1])
    random = np.random.default_rng(0)
    steps, calls = [], []
    for _ in range(1 + STEPS):
        started = perf_counter()
        controller.step(state)
        between = perf_counter()
        function(**controller._arguments._asdict())
        calls.append(perf_counter() - between)
        steps.append(between - started)
        predicted = controller._memory.guess.x[: len(state)] * controller._horizon.state_nominal
        state = predicted * (1.0 - DISTURBANCE * np.abs(random.standard_normal(len(predicted))))
    return median(steps[1:]), median(calls[1:])


def _advance(plant: ca.Function, state: Floats, controls: Floats) -> tuple[Floats, float]:
    reached, cost = plant(state, controls)
    return reached.full().ravel(), float(cost)


def _closed_loop(controller: control.Controller, plant: ca.Function, state: Floats, disturbances: list[Floats]) -> Row:
    seconds, cost, fallbacks = [], 0.0, 0
    for disturbance in disturbances:
        started = perf_counter()
        controls = controller.step(state)
        seconds.append(perf_counter() - started)
        fallbacks += controller.stats()["fallback"]
        reached, stage_cost = _advance(plant, state, controls)
        state = reached + disturbance
        cost += stage_cost
    return {"step": median(seconds[1:]), "slowest": max(seconds[1:]), "cost": cost, "fallbacks": fallbacks}


def measure_real_time(path: Path, case: Case, stages: int) -> Row:
    """For each budget, a loop under the disturbances of Ipopt's loop. Its cost is a multiple of that loop's."""
    for_controller = runpy.run_path(str(path.with_name("_stages.py")))["for_controller"]
    problem, plant = run_model_file(path)["problem"](stages, for_controller)
    loop = disturbed_loop(case)
    disturbances, ipopt_cost = [], 0.0
    for state, controls, following in zip(loop.states, loop.controls, loop.states[1:], strict=False):
        reached, stage_cost = _advance(plant, state, controls)
        disturbances.append(following - reached)
        ipopt_cost += stage_cost
    rows = {}
    for name, iterations in BUDGETS.items():
        controller = problem.controller(control.Shooting(stages), iterations=iterations)
        row = _closed_loop(controller, plant, loop.states[0], disturbances)
        rows[name] = row | {"cost": row["cost"] / ipopt_cost}
    return rows


def _cell(row: Row) -> str:
    if "cost" not in row:
        return str(row["status"])
    return f"{1e3 * row['step']:.2f}, {1e3 * row['slowest']:.2f}, {row['cost']:.4f}, {row['fallbacks']}"


def real_time_table(results: dict[str, Row]) -> str:
    lines = [["controller: median ms, slowest ms, cost over Ipopt's, fallbacks", *BUDGETS]]
    # A process that fails leaves one row for all budgets.
    lines += [[name, *(_cell(rows.get(budget, rows)) for budget in BUDGETS)] for name, rows in results.items()]
    if finished := [rows for rows in results.values() if "converged" in rows]:
        means = [geometric_mean(rows[budget]["step"] for rows in finished) for budget in BUDGETS]
        lines.append(["geometric mean of the median ms", *(f"{1e3 * each:.2f}" for each in means)])
    return layout(lines)
