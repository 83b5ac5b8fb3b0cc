"""A convex QP is its own subproblem, so one run of Algorithm 2 solves it."""

from typing import NamedTuple

from casppd.compilation import kernel, subroutine
from casppd.solver.inner.barrier import FINAL_TAU, final_tau
from casppd.solver.inner.path_following import factorise_convex, follow_path
from casppd.solver.staged.descent import Descent
from casppd.solver.staged.penalty import TIGHT
from casppd.solver.staged.start import LARGEST_CENTRING
from casppd.solver.state.monitor import StepKind, StepReport
from casppd.solver.state.optimality import Errors, OptimalityTest
from casppd.solver.state.point import FAR, move
from casppd.solver.state.stage import Stage

MOST_WARM_STEPS, MOST_STEPS = 12, 200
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


class _End(NamedTuple):
    change: float
    errors: Errors


@kernel
def _follow(descent: Descent, test: OptimalityTest, size: float, most_steps: int) -> _End | None:
    """Follow the path, and step to its end if that is near the solution."""
    form, subproblem, trial = descent.form, descent.subproblem, descent.trial
    if not follow_path(subproblem, FINAL_TAU * test.tol * min(1.0, size), most_steps):
        return None
    change = move(form.bounds, descent.point, subproblem.direction, 1.0, subproblem.stage.tau, trial)
    if form.evaluate(trial) and form.differentiate(trial):
        errors = test.measure_final(trial)
        if min(errors.scaled.error, errors.error) <= FAILED:
            descent.accept_trial()
            return _End(change, errors)
    form.differentiate(descent.point)
    return None


@subroutine
def _begin(descent: Descent, stage: Stage) -> None:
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
    form, tol = descent.form, test.tol
    stage.tau = final_tau(form.tau, tol, size)
    descent.monitor.begin_iteration()
    descent.convexifier.load(descent.point)
    end = None
    if is_warm:
        _begin(descent, stage)
        end = _follow(descent, test, size, MOST_WARM_STEPS)
    if end is None:
        _begin(descent, stage)
        end = _follow(descent, test, size, MOST_STEPS) if _start_afar(descent) else None
    if end is None:
        return None
    # Only now is the objective known, and with it the tau that the test asks for.
    tau = final_tau(form.tau, tol, end.errors.product_size)
    if end.errors.error > tol and tau < stage.tau / 2:
        stage.tau = tau
        descent.subproblem.begin(descent.point, stage)
        _follow(descent, test, size, MOST_WARM_STEPS)
    return StepReport(end.change, 0.0, 1.0, 1.0, 1, StepKind.QUADRATIC, False)
