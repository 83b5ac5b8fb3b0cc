"""What a solve reports: CasADi's statistics, and the lines before and after the iteration log."""

import copy
from typing import Any

from casppd.derivatives.functions import Functions
from casppd.engine.engine import Result
from casppd.solver.state.settings import Settings

SUMMARY_LEVEL, LOG_LEVEL = 1, 5  # of print_level
# CasADi's names for the columns of the monitor's history.
HISTORY_NAMES = ("obj", "inf_pr", "inf_du", "mu", "d_norm", "regularization_size", "alpha_pr", "alpha_du")
PHASES = ("analysis", "evaluation", "factorisation", "back_solve", "projection", "other")
# The statistics after a call that raised.
RAISED = {"success": False, "return_status": "NonIpopt_Exception_Thrown", "unified_return_status": "SOLVER_RET_UNKNOWN"}


def statistics(
    functions: Functions, result: Result, callbacks: tuple[int, float], process_time: float
) -> dict[str, Any]:
    tally, status = result.tally, result.status
    stats: dict[str, Any] = {
        "success": status.success,
        "return_status": status.value,
        "unified_return_status": status.unified,
        "iter_count": tally.iterations,
        "inner_iter_count": tally.inner_iterations,
        "factorisation_count": tally.factorisations,
        "kkt_error": tally.errors.error if tally.errors else float("nan"),
        "hessian_approximation": "exact" if functions.second else "limited-memory",
        "evaluation": functions.description,
        "diagnosis": {name: copy.copy(value) for name, value in result.diagnosis._asdict().items()},
        "iterations": dict(zip(HISTORY_NAMES, tally.history.T.tolist(), strict=True)),
    }
    if tally.gradient_norm is not None:
        stats["grad_phi_norm"] = tally.gradient_norm

    # f and g are one function here, and so are their derivatives; the time stands under the constraints' name.
    values, first, second = result.evaluations
    timers = {
        "nlp_f": (values[0], 0.0), "nlp_g": values, "nlp_grad_f": (first[0], 0.0), "nlp_jac_g": first,
        "nlp_hess_l": second, "nlp_grad": (0, 0.0), "callback_fun": callbacks, "total": (1, result.total_time),
    }  # fmt: skip
    for name, (calls, seconds) in timers.items():
        stats[f"n_call_{name}"] = calls
        stats[f"t_wall_{name}"] = stats[f"t_proc_{name}"] = seconds
    stats["t_proc_total"] = process_time
    evaluation = values[1] + first[1] + second[1]
    phases = (result.analysis_time, evaluation, tally.factorisation_time, tally.solve_time, tally.projection_time)
    for name, seconds in zip(PHASES, (*phases, max(0.0, result.total_time - sum(phases))), strict=True):
        stats[f"t_wall_{name}"] = seconds
    return stats


def heading(functions: Functions, settings: Settings) -> str:
    hessian = f"{len(functions.hessian)} in the Hessian" if functions.second else "limited-memory Hessian"
    return (
        f"casppd, method {settings.method}: {functions.n} variables, {functions.m} constraints, "
        f"{len(functions.jacobian)} non-zeros in the Jacobian, {hessian}\n"
        f"Evaluation by {functions.description}\n"
    )


def summary(result: Result) -> str:
    tally, errors = result.tally, result.tally.errors
    lines = [
        "",
        f"Number of Iterations....: {tally.iterations} "
        f"({tally.inner_iterations} inner, {tally.factorisations} factorisations)",
        f"Objective...............: {result.solution.f[0]:.12e}",
    ]
    if errors is not None:
        lines += [
            f"Constraint violation....: {errors.violation:.2e}",
            f"Dual infeasibility......: {errors.stationarity:.2e}",
            f"Overall NLP error.......: {errors.error:.2e}",
        ]
    if tally.gradient_norm is not None:
        lines.append(f"Norm of grad phi........: {tally.gradient_norm:.2e}")
    return "\n".join([*lines, "", f"EXIT: {result.status.value}", *filter(None, [result.diagnosis.message])])


def timings(stats: dict[str, Any]) -> str:
    return "\n".join(f"{name:>14}: {1e3 * stats[f't_wall_{name}']:10.3f} ms" for name in (*PHASES, "total"))
