"""Algorithm 2: Mehrotra's long-step method, which solves the subproblem to full accuracy."""

import math

import numpy as np

from casppd.linalg.kkt import Inertia
from casppd.solver.form import Form
from casppd.solver.point import Point
from casppd.solver.subproblem import Subproblem

BOUNDARY_FRACTION = 0.99  # line 23
CENTRED_GRADIENT = 0.25  # line 3
CENTRING_STEPS = 10  # line 6
MOST_STEPS = 200
PATIENCE = 5  # steps at the final tau without progress, which mean that rounding has the last word
SHORT_STEP = 0.1
OFF_CENTRE = 0.5  # of nu
CLOSEST_FRACTION = 1e-8


def start_at_centre(form: Form, point: Point, subproblem: Subproblem) -> bool:
    """Lines 2 to 9: a point near the central path for a large nu. False if a factorisation fails."""
    bounds, inner, n, m = form.bounds, subproblem.inner, form.n, form.m
    if not len(bounds.variable):
        return True
    # A variable with one bound has no centre, and starts a unit away from it or where it is.
    inner.gap[:] = np.where(bounds.width < np.inf, bounds.width / 2, np.maximum(point.gap, 1.0))
    inner.x[bounds.variable] = bounds.sign * (inner.gap - point.gap)
    inner.x[n:] = 0.0
    subproblem.linearise()
    inner.x[n : n + m] = -inner.free[n : n + m] / np.maximum(subproblem.stage.penalty, 1.0)
    subproblem.linearise()
    pull = float(np.linalg.norm(inner.free[bounds.variable] * inner.gap))
    nu = 1.0
    while pull >= CENTRED_GRADIENT * nu and nu < math.inf:
        nu *= 10.0
    inner.mu[:] = nu / inner.gap
    for _ in range(CENTRING_STEPS):
        subproblem.linearise()
        if subproblem.factorise() is not Inertia.CONVEX:
            return False
        lengths = subproblem.aim(nu, BOUNDARY_FRACTION)
        if lengths is None:
            return False
        alpha = min(lengths.primal, lengths.dual)
        subproblem.advance(alpha, alpha)
        if alpha == 1.0 and subproblem.residuals(nu).centrality <= OFF_CENTRE * nu:
            break
    return True


def follow_path(subproblem: Subproblem, tolerance: float, most_steps: int = MOST_STEPS) -> bool:
    """Lines 10 to 24: drive F_tau to zero. False if the subproblem turns out not to be convex."""
    tau = subproblem.stage.tau
    has_bounds = len(subproblem.inner.gap) > 0
    best, idle = math.inf, 0
    for step in range(most_steps):
        subproblem.linearise()
        dual, primal, centrality, nu = subproblem.residuals(tau)
        error = max(dual, primal, centrality)
        arrived = centrality <= tau * OFF_CENTRE
        idle = idle + 1 if arrived and error > OFF_CENTRE * best else 0
        best = min(best, error)
        if step > 0 and (error <= tolerance and arrived or idle == PATIENCE):
            break
        if subproblem.factorise() is not Inertia.CONVEX:
            return False
        fraction = 1.0 - max(min(1.0 - BOUNDARY_FRACTION, nu), CLOSEST_FRACTION)
        if has_bounds and not arrived:
            affine = subproblem.aim(tau, 1.0, rough=True)
            if affine is None:
                return False
            target = max(tau, nu * min(1.0, affine.mean_product / nu) ** 3)
            reach = min(affine.primal, affine.dual)
            # After a short affine step its second-order term says little.
            lengths = subproblem.aim(target, fraction, correction=1.0 if reach > SHORT_STEP else reach)
        else:
            lengths = subproblem.aim(tau, fraction)
        if lengths is None:
            return False
        alpha = min(lengths.primal, lengths.dual)
        subproblem.advance(alpha, alpha)
    return True
