"""A result as cyipopt reports it, with the return codes of Ipopt's C interface."""

from typing import Any

import numpy as np

from casppd.engine.engine import Solution
from casppd.solver.state.status import Status

RETURN_CODES = {
    Status.SOLVED: 0, Status.ACCEPTABLE: 1, Status.INFEASIBLE: 2, Status.STALLED: 3, Status.DIVERGING: 4,
    Status.USER_STOP: 5, Status.ITERATION_LIMIT: -1, Status.STEP_FAILED: -3, Status.TIME_LIMIT: -4,
    Status.INVALID_NUMBER: -13, Status.OUT_OF_MEMORY: -102,
}  # fmt: skip
BAD_BOUNDS, BAD_HESSIAN_STRUCTURE, BAD_JACOBIAN_STRUCTURE = -11, -12, -100
STATUS_MESSAGES = {code: status.value.encode() for status, code in RETURN_CODES.items()} | {
    BAD_BOUNDS: b"Invalid_Problem_Definition",
    BAD_HESSIAN_STRUCTURE: b"Invalid_Option",
    BAD_JACOBIAN_STRUCTURE: b"Unrecoverable_Exception",
}


def iterate_of(solution: Solution, sign: float) -> dict[str, Any]:
    """The multipliers of the bounds have the objective's sign, and grad f + J' mult_g - mult_x_L + mult_x_U = 0."""
    is_upper = sign * solution.lam_x > 0.0
    return {
        "x": solution.x,
        "g": solution.g,
        "mult_g": solution.lam_g,
        "mult_x_L": np.where(is_upper, 0.0, -solution.lam_x),
        "mult_x_U": np.where(is_upper, solution.lam_x, 0.0),
    }


def info_of(solution: Solution, sign: float, code: int, message: str) -> dict[str, Any]:
    text = STATUS_MESSAGES[code] + (f". {message}".encode() if message else b"")
    return iterate_of(solution, sign) | {"obj_val": float(solution.f[0]), "status": code, "status_msg": text}
