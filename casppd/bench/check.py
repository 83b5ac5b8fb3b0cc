"""Judging a result from the problem alone, without any code of the solver."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from casppd.arrays import Floats, largest
from casppd.bench.cases import Case

FEASIBLE = 1e-6
STATIONARY = 1e-5


class Verdict(NamedTuple):
    objective: float
    violation: float  # relative to the value and to the row's slope
    kkt_error: float  # stationarity and complementarity, relative to the gradient and the multipliers
    grad_phi: float | None  # for a penalty problem: its largest entry, with the bounds' multipliers for the barrier's

    @property
    def passes(self) -> bool:
        return self.violation <= FEASIBLE and self.kkt_error <= STATIONARY


def first_derivatives(case: Case) -> ca.Function:
    x, p, f, g = case.expressions
    return ca.Function("check", [x, p], [f, g, ca.gradient(f, x), ca.jacobian(g, x)])


def check(case: Case, result: dict[str, Floats], derivatives: ca.Function | None = None) -> Verdict:
    """For a penalty problem the conditions are the paper's (2): c = omega y, with the regulariser's gradient."""
    p, function = case.expressions.p, first_derivatives(case) if derivatives is None else derivatives
    point, lam_x, lam_g, given = result["x"], result["lam_x"], result["lam_g"], case.arguments
    objective, rows, gradient, jacobian = function(point, given["p"].reshape(p.shape, order="F"))
    rows, gradient, jacobian = rows.full().ravel(), gradient.full().ravel(), jacobian.sparse().tocoo()
    slope = np.zeros(len(rows))
    np.maximum.at(slope, jacobian.row, np.abs(jacobian.data))
    grad_phi = None
    if case.penalty is not None:
        # A row within its bounds is left as it is: it may be a simple bound, which holds exactly.
        held = (given["lbg"] < given["ubg"]) & (given["lbg"] <= rows) & (rows <= given["ubg"])
        gradient = gradient + case.penalty.rho * (case.penalty.S @ point)
        implied = np.where(given["lbg"] == given["ubg"], (rows - given["ubg"]) / case.penalty.omega, lam_g)
        grad_phi = largest(gradient + jacobian.T @ implied + lam_x)
        rows = np.where(held, rows, rows - case.penalty.omega * lam_g)

    lower, upper = np.concatenate((given["lbx"], given["lbg"])), np.concatenate((given["ubx"], given["ubg"]))
    value, lam = np.concatenate((point, rows)), np.concatenate((lam_x, lam_g))
    unit = np.maximum(np.maximum(1.0, np.abs(value)), np.concatenate((np.zeros(len(point)), slope)))
    violation = np.max(np.maximum(lower - value, value - upper) / unit, initial=0.0)
    gap = np.clip(np.where(lam > 0.0, upper - value, value - lower) / unit, 0.0, 1.0)
    residual = np.concatenate((gradient + jacobian.T @ lam_g + lam_x, lam * gap))
    size = max(1.0, largest(gradient), largest(lam))
    return Verdict(float(objective) * case.objective_unit, float(violation), largest(residual) / size, grad_phi)
