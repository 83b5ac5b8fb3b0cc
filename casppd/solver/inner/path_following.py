"""Algorithm 2: Mehrotra's long-step method, which solves the subproblem to full accuracy."""

import math

import numpy as np

from casppd.arrays import NOISE
from casppd.compilation import kernel, subroutine
from casppd.solver.inner.barrier import predicted_tau
from casppd.solver.inner.moves import Move
from casppd.solver.inner.subproblem import Subproblem
from casppd.solver.state.form import Form
from casppd.solver.state.point import Point

MARGIN = 0.01  # line 23
CENTRED_GRADIENT = 0.25  # line 3
CENTRING_GROWTH = 10.0  # of nu, until line 3 holds
CENTRING_STEPS = 10  # line 6
PATIENCE = 5  # steps at the final tau without progress, which mean that rounding has the last word
DAMPINGS = (1e-14, 1e-11, NOISE)
SHORT_STEP = 0.1
HARMFUL_CORRECTION = 0.5  # of the predictor's length
OFF_CENTRE = 0.5  # of nu


@kernel
def margin_for(nu: float) -> float:
    """The share of each gap that a step leaves; it shrinks with nu, or convergence would be linear."""
    return max(min(MARGIN, nu), NOISE)


def start_at_centre(form: Form, point: Point, subproblem: Subproblem) -> bool:
    """Lines 2 to 9: a point near the central path for a large nu. False if a factorisation fails."""
    bounds, inner, n = form.bounds, subproblem.inner, form.n
    if not len(bounds.variable):
        return True
    # A variable with one bound has no centre, and starts a unit away from it or where it is.
    inner.gap[:] = np.where(bounds.width < np.inf, bounds.width / 2, np.maximum(point.gap, 1.0))
    inner.x[bounds.variable] = bounds.sign * (inner.gap - point.gap)
    inner.x[n:] = 0.0
    subproblem.linearise()
    # Line 3, with the rows' residual in place of their multipliers, which are 1 / omega times as large.
    pull = math.hypot(np.linalg.norm(inner.free[bounds.variable] * inner.gap), np.linalg.norm(inner.free[n:]))
    nu = 1.0
    while pull >= CENTRED_GRADIENT * nu and nu < math.inf:
        nu *= CENTRING_GROWTH
    inner.mu[:] = nu / inner.gap
    for _ in range(CENTRING_STEPS):
        subproblem.linearise()
        move = subproblem.refined(subproblem.aim(nu, MARGIN)) if subproblem.turns_out_convex() else None
        if move is None:
            return False
        alpha = min(move.primal, move.dual)
        subproblem.advance(move, alpha, alpha)
        if alpha == 1.0 and subproblem.residuals(nu).centrality <= OFF_CENTRE * nu:
            break
    return True


@subroutine
def _predict_and_correct(subproblem: Subproblem, nu: float) -> Move | None:
    """Lines 13 to 22."""
    tau, margin = subproblem.stage.tau, margin_for(nu)
    affine = subproblem.aim(tau, 0.0)
    if affine is None:
        return None
    return corrected(subproblem, max(tau, predicted_tau(nu, affine.mean_product)), margin, affine)


@subroutine
def corrected(subproblem: Subproblem, target: float, margin: float, predictor: Move) -> Move | None:
    """The step to the target that anticipates the predictor's second-order term, unless that does harm."""
    reach = min(predictor.primal, predictor.dual)
    # After a short predictor that term says little.
    move = subproblem.correct(target, margin, predictor, 1.0 if reach > SHORT_STEP else reach)
    if move is not None and min(move.primal, move.dual) < HARMFUL_CORRECTION * reach:
        return subproblem.aim(target, margin)
    return move


@kernel
def factorise_convex(subproblem: Subproblem) -> bool:
    """Factorise a subproblem that should be convex, damping its steps if rounding hides that."""
    if subproblem.turns_out_convex():
        return True
    if not subproblem.dual_shift:
        return False
    for amount in DAMPINGS:
        subproblem.damp(amount)
        if subproblem.turns_out_convex():
            return True
    return False


@kernel
def follow_path(subproblem: Subproblem, tolerance: float, most_steps: int) -> bool:
    """Lines 10 to 24: drive F_tau to zero. False if the subproblem turns out not to be convex."""
    tau = subproblem.stage.tau
    best, idle = math.inf, 0
    for step in range(most_steps):
        subproblem.linearise()
        dual, primal, centrality, nu = subproblem.residuals(tau)
        error = max(dual, primal, centrality * tolerance / min(tolerance, tau))
        arrived = centrality <= max(tau * OFF_CENTRE, min(tolerance, tau))
        idle = idle + 1 if arrived and error > OFF_CENTRE * best else 0
        best = min(best, error)
        if step > 0 and (error <= tolerance or idle == PATIENCE):
            break
        # Without bounds, the matrix stays as it is.
        if (step == 0 or len(subproblem.inner.gap)) and not factorise_convex(subproblem):
            return False
        move = subproblem.aim(tau, margin_for(nu)) if arrived else _predict_and_correct(subproblem, nu)
        move = subproblem.refined(move)
        if move is None:
            return False
        alpha = min(move.primal, move.dual)
        subproblem.advance(move, alpha, alpha)
    return True
