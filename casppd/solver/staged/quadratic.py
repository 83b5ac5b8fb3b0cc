"""A convex QP is its own subproblem, so one run of Algorithm 2 solves it."""

import numpy as np

from casppd.compilation import kernel, subroutine
from casppd.solver.inner.barrier import FINAL_TAU, final_tau, predicted_tau
from casppd.solver.inner.moves import Move
from casppd.solver.inner.path_following import PATIENCE, corrected, factorise_convex, margin_for
from casppd.solver.staged.descent import Descent
from casppd.solver.staged.penalty import FACTOR, TIGHT
from casppd.solver.staged.start import LARGEST_CENTRING
from casppd.solver.state.monitor import StepKind, StepReport
from casppd.solver.state.optimality import OptimalityTest
from casppd.solver.state.point import FAR, NEAR_BOUND
from casppd.solver.state.point import move as move_point
from casppd.solver.state.stage import Stage

MOST_WARM_STEPS, MOST_STEPS = 12, 200
SMALLEST_DUAL_SHIFT = 2 * TIGHT**2  # which the shift passes on its way down
FAILED = 1e-5  # an error that an infeasible or unbounded QP leaves


@subroutine
def _nearness(gap: float) -> float:
    """A far bound is to be as good as none."""
    return min(1.0, FAR / gap)


@subroutine
def _start_afar(descent: Descent) -> bool:
    """As far inside the bounds as a full Newton step would end outside them (Nocedal and Wright 2006, 16.6)."""
    bounds, subproblem, gap = descent.form.bounds, descent.subproblem, descent.point.gap
    inner = subproblem.inner
    if len(gap) == 0:
        return True
    for k in range(len(gap)):
        inner.mu[k] = gap[k] * _nearness(gap[k]) ** 2
    subproblem.linearise()
    newton = subproblem.aim(0.0, 0.0) if factorise_convex(subproblem) else None
    if newton is None:
        return False
    for j in range(len(inner.x)):
        inner.x[j] += newton.x[j]

    depth = multiplier = 1.0
    for k in range(len(gap)):
        depth = max(depth, -gap[k] - newton.gap[k])
        multiplier = max(multiplier, abs(newton.mu[k]) * _nearness(gap[k]))
    for k in range(len(gap)):
        least = min(depth, LARGEST_CENTRING * bounds.width[k])
        if gap[k] + newton.gap[k] < least:
            inner.x[bounds.variable[k]] = bounds.sign[k] * (least - gap[k])
    for k in range(len(gap)):
        least = min(depth, LARGEST_CENTRING * bounds.width[k])
        inner.gap[k] = max(gap[k] + bounds.sign[k] * inner.x[bounds.variable[k]], least)
        inner.mu[k] = multiplier * _nearness(inner.gap[k] / depth)
    return True


@subroutine
def _step_to_inner_point(descent: Descent) -> float:
    """Into the trial point, whose gaps are the inner point's, since a long step would round small ones away."""
    bounds, inner, trial = descent.form.bounds, descent.subproblem.inner, descent.trial
    change = move_point(bounds, descent.point, descent.subproblem.direction, 1.0, descent.subproblem.stage.tau, trial)
    for k in range(len(trial.gap)):
        trial.mu[k] = inner.mu[k]
        if inner.gap[k] < NEAR_BOUND * descent.point.gap[k]:
            trial.gap[k] = inner.gap[k]
            trial.z[bounds.variable[k]] = bounds.value[k] + bounds.sign[k] * inner.gap[k]
    return change


@subroutine
def _find_move(descent: Descent, nu: float) -> Move | None:
    """Mehrotra's, from a point whose mean product is nu."""
    subproblem = descent.subproblem
    predictor = subproblem.aim(subproblem.stage.tau, 0.0)
    if predictor is None or len(subproblem.inner.gap) == 0:
        return subproblem.refined(predictor)
    target = max(subproblem.stage.tau, predicted_tau(nu, predictor.mean_product))
    best = corrected(subproblem, target, margin_for(nu), predictor)
    if best is not None:
        best = descent.recentred(best, target, margin_for(nu))
    return subproblem.refined(best)


@subroutine
def _advance(descent: Descent, move: Move) -> float:
    """y goes as far as the other multipliers. Return how much of the rows' residual the dual shift keeps."""
    subproblem, n = descent.subproblem, descent.form.n
    bias = 0.0
    for i in range(n, n + descent.form.m):
        bias = max(bias, subproblem.dual_shift * abs(move.x[i]))
        move.x[i] *= move.dual / move.primal
    subproblem.advance(move, move.primal, move.dual)
    return bias


@kernel
def _follow(descent: Descent, test: OptimalityTest, most_steps: int) -> StepReport | None:
    """Follow the path until the optimality test is passed or gains no more. Step there if that is near the solution."""
    form, subproblem, stage = descent.form, descent.subproblem, descent.subproblem.stage
    lowest_error, idle = np.inf, 0
    must_factorise, is_biased = True, False
    for step in range(most_steps + 1):
        subproblem.linearise()
        residuals = subproblem.residuals(stage.tau)
        is_last = step == most_steps or idle >= PATIENCE
        if step > 0 and residuals.mean_product <= max(test.tol, 2 * stage.tau) or is_last:
            change = _step_to_inner_point(descent)
            if not (form.evaluate(descent.trial) and form.differentiate(descent.trial)):
                break
            errors = test.measure_final(descent.trial)
            error = max(errors.error, errors.own_error)
            if (error <= test.tol or is_last) and min(errors.scaled.error, errors.error) <= FAILED:
                descent.accept_trial()
                return StepReport(change, 0.0, 1.0, 1.0, 1, StepKind.QUADRATIC, False)
            if is_last:
                break
            form.differentiate(descent.point)
            idle = 0 if error < lowest_error / 2 or is_biased else idle + 1
            lowest_error = min(lowest_error, error)
            # Only now is the objective known, and with it the tau that the test asks for.
            stage.tau = final_tau(form.tau, test.tol, errors.product_size)

        if must_factorise and not factorise_convex(subproblem):
            break
        move = _find_move(descent, residuals.mean_product)
        if move is None:
            break
        is_biased = _advance(descent, move) > max(residuals.primal / 2, FINAL_TAU * stage.tau)
        if is_biased and subproblem.dual_shift <= SMALLEST_DUAL_SHIFT:
            is_biased = False
            idle += 1  # the rows seem to conflict
        elif is_biased:
            subproblem.dual_shift /= FACTOR
        must_factorise = is_biased or len(descent.point.gap) > 0
    form.differentiate(descent.point)
    return None


@subroutine
def _begin(descent: Descent, stage: Stage, tau: float) -> None:
    stage.tau = tau
    descent.subproblem.begin(descent.point, stage)
    descent.subproblem.shift = 0.0
    descent.subproblem.dual_shift = TIGHT


@kernel
def solve_in_one_pass(
    descent: Descent, test: OptimalityTest, stage: Stage, size: float, is_warm: bool
) -> StepReport | None:
    """Move the iterate to the solution, or leave it and return None.

    The stage has the user's penalty and no shift, and is given its tau here. `size` is the objective's.
    """
    tau = final_tau(descent.form.tau, test.tol, size)
    descent.monitor.begin_iteration()
    descent.convexifier.load(descent.point)
    if is_warm:
        _begin(descent, stage, tau)
        step = _follow(descent, test, MOST_WARM_STEPS)
        if step is not None:
            return step
    _begin(descent, stage, tau)
    return _follow(descent, test, MOST_STEPS) if _start_afar(descent) else None
