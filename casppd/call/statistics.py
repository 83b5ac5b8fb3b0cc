"""The outcome of a call, and its statistics under CasADi's names."""

from typing import Any, NamedTuple

from casppd.derivatives.functions import Functions
from casppd.engine.engine import Result

# CasADi's names for the columns of the monitor's history.
HISTORY_NAMES = ("obj", "inf_pr", "inf_du", "mu", "d_norm", "regularization_size", "alpha_pr", "alpha_du")
PHASES = ("analysis", "evaluation", "factorisation", "back_solve", "projection", "other")
# The statistics after a call that raised.
RAISED = {"success": False, "return_status": "NonIpopt_Exception_Thrown", "unified_return_status": "SOLVER_RET_UNKNOWN"}


class Outcome(NamedTuple):
    result: Result
    message: str  # the diagnosis, in the front end's words
    functions: Functions
    sign: float  # of the objective in what was minimised
    hooks: tuple[int, float]  # their calls and seconds
    process_time: float

    def statistics(self) -> dict[str, Any]:
        return _statistics(self)


def _statistics(outcome: Outcome) -> dict[str, Any]:
    result, functions = outcome.result, outcome.functions
    diagnosis = result.diagnosis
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
        "diagnosis": {
            "rows": diagnosis.rows.copy(),
            "variables": diagnosis.variables.copy(),
            "message": outcome.message,
        },
        "iterations": dict(zip(HISTORY_NAMES, tally.history.T.tolist(), strict=True)),
    }
    stats["iterations"]["obj"] = [outcome.sign * value for value in stats["iterations"]["obj"]]
    if tally.gradient_norm is not None:
        stats["grad_phi_norm"] = tally.gradient_norm

    # f and g are one function here, and so are their derivatives; the time stands under the constraints' name.
    values, first, second = result.evaluations
    timers = {
        "nlp_f": (values[0], 0.0), "nlp_g": values, "nlp_grad_f": (first[0], 0.0), "nlp_jac_g": first,
        "nlp_hess_l": second, "nlp_grad": (0, 0.0), "callback_fun": outcome.hooks, "total": (1, result.total_time),
    }  # fmt: skip
    for name, (calls, seconds) in timers.items():
        stats[f"n_call_{name}"] = calls
        stats[f"t_wall_{name}"] = stats[f"t_proc_{name}"] = seconds
    stats["t_proc_total"] = outcome.process_time
    evaluation = values[1] + first[1] + second[1]
    phases = (result.analysis_time, evaluation, tally.factorisation_time, tally.solve_time, tally.projection_time)
    for name, seconds in zip(PHASES, (*phases, max(0.0, result.total_time - sum(phases))), strict=True):
        stats[f"t_wall_{name}"] = seconds
    return stats


def timings(stats: dict[str, Any]) -> str:
    return "\n".join(f"{name:>14}: {1e3 * stats[f't_wall_{name}']:10.3f} ms" for name in (*PHASES, "total"))
