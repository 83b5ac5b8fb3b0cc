"""The MPC loop under acados, an optional peer that generates and compiles C code for each model."""

import contextlib
import io
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.bench.cases import Case
from casppd.bench.peers import Row
from casppd.bench.plant import Loop, dimensions

METHODS = {"acados": "SQP", "acados RTI": "SQP_RTI"}
TOLERANCE = 1e-8
CONDENSED_STAGES = 10
MOST_ITERATIONS = 200


def _stage_model(case: Case) -> Any:
    """All stages are alike, so the first and the last show the model, up to a constant in the cost."""
    from acados_template import AcadosModel

    states, controls, _ = dimensions(case)
    variables, parameters, cost, rows = case.expressions
    function = ca.Function("nlp", [variables, parameters], [cost, rows[:states]])
    x, u = ca.SX.sym("x", states), ca.SX.sym("u", controls)
    stage_cost, gap = function(ca.vertcat(x, u, ca.SX.zeros(variables.numel() - states - controls)), 0.0)
    final_cost, _ = function(ca.vertcat(ca.SX.zeros(variables.numel() - states), x), 0.0)
    model = AcadosModel()
    model.x, model.u = x, u
    model.disc_dyn_expr = -gap
    model.cost_expr_ext_cost = stage_cost
    model.cost_expr_ext_cost_e = final_cost
    return model


def _set_limits(constraints: Any, case: Case) -> None:
    states, controls, _ = dimensions(case)
    lower, upper = case.arguments["lbx"], case.arguments["ubx"]
    limited = np.flatnonzero(np.isfinite(lower[:states]))
    constraints.x0 = case.arguments["p"]
    constraints.idxbx = constraints.idxbx_e = limited
    constraints.lbx = constraints.lbx_e = lower[limited]
    constraints.ubx = constraints.ubx_e = upper[limited]
    constraints.idxbu = np.arange(controls)
    constraints.lbu = lower[states : states + controls]
    constraints.ubu = upper[states : states + controls]


def _build(case: Case, method: str, folder: Path) -> Any:
    from acados_template import AcadosOcp, AcadosOcpSolver

    stages = dimensions(case)[2]
    ocp = AcadosOcp()
    ocp.model = _stage_model(case)
    ocp.model.name = method.lower()
    ocp.cost.cost_type = ocp.cost.cost_type_e = "EXTERNAL"
    _set_limits(ocp.constraints, case)
    options = ocp.solver_options
    options.N_horizon = stages
    options.tf = float(stages)  # which gives each stage's cost the weight 1
    options.integrator_type = "DISCRETE"
    options.qp_solver = "PARTIAL_CONDENSING_HPIPM"
    options.qp_solver_cond_N = CONDENSED_STAGES
    options.hpipm_mode = "SPEED"
    options.hessian_approx = "EXACT"
    options.regularize_method = "CONVEXIFY"
    options.nlp_solver_type = method
    options.nlp_solver_max_iter = MOST_ITERATIONS
    options.tol = TOLERANCE
    ocp.code_gen_options.code_export_directory = str(folder)
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of CasADi versions that it has not tested
        return AcadosOcpSolver(ocp, verbose=False)


def _shift(solver: Any, name: str, stride: int) -> None:
    values = solver.get_flat(name)
    solver.set_flat(name, np.concatenate((values[stride:], values[-stride:])))


def _start_at(solver: Any, case: Case, solution: Floats) -> None:
    states, controls, _ = dimensions(case)
    stages = solution[:-states].reshape(-1, states + controls)
    solver.reset()
    solver.set_flat("x", np.append(stages[:, :states], solution[-states:]))
    solver.set_flat("u", stages[:, states:].ravel())


def acados_loop(case: Case, loop: Loop, first_solution: Floats, name: str) -> Callable[[], Row]:
    """What times one loop. It starts at the first step's solution, since a real-time iteration cannot find that."""
    states, controls, _ = dimensions(case)
    started = perf_counter()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        solver = _build(case, METHODS[name], Path(folder))
    setup = perf_counter() - started

    def run() -> Row:
        _start_at(solver, case, first_solution)
        times, iterations, failures = [], [], 0
        for state in loop.states:
            started = perf_counter()
            solver.set(0, "lbx", state)
            solver.set(0, "ubx", state)
            failures += solver.solve() != 0
            solver.get(0, "u")
            times.append(perf_counter() - started)
            iterations.append(solver.get_stats("sqp_iter"))
            _shift(solver, "x", states)
            _shift(solver, "u", controls)
            _shift(solver, "pi", states)
        # Its failures are counted but its times stand, which can only favour it.
        return {
            "solved": True,
            "failures": failures,
            "iterations": median(iterations[1:]),
            "setup_seconds": setup,
            "solve_seconds": median(times[1:]),
            "slowest_seconds": max(times[1:]),
        }

    return run
