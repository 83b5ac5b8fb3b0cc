"""Stages without the objective: they restore feasibility, or find the point of least violation."""

import enum

import numpy as np

from casppd.arrays import Floats, largest
from casppd.solver.staged.curvature import MOST_SADDLES, leave_saddle
from casppd.solver.staged.descent import Descent
from casppd.solver.staged.schedule import lower_tau
from casppd.solver.state.form import Form
from casppd.solver.state.monitor import Monitor, StepKind
from casppd.solver.state.optimality import OptimalityTest
from casppd.solver.state.point import Point, push_inside
from casppd.solver.state.stage import Stage

FIRST_TAU = 1e-2  # per unit of violation
PUSH = 1e-3  # likewise
STAGE_SOLVED = 10.0  # times tau
DAMPING = 1.0  # strong, since no objective holds a variable with one bound back
STATIONARY = 1e-7
LOOSELY_STATIONARY = 1e-4  # enough where no further step can be found
PATIENCE = 30  # iterations in which the violation has to fall
SLOWEST_FALL = 1e-6


class Feasibility(enum.IntEnum):
    RESTORED = enum.auto()
    STATIONARY = enum.auto()  # the violation is at a local minimum
    STALLED = enum.auto()


def reduce_violation(
    form: Form, monitor: Monitor, test: OptimalityTest, point: Point, reduction: float, weight: Floats
) -> Feasibility:
    """Move `point` until |c / sqrt(weight)| has fallen by the factor `reduction`, or is stationary."""
    descent = Descent(form, monitor, point)
    # A jammed point is far closer to its bounds than the barrier would hold it, and each step frees it only a little.
    push_inside(form.bounds, point.z, point.gap, PUSH * min(1.0, largest(point.c)))
    form.objective_weight = 0.0
    try:
        form.evaluate(point)
        form.differentiate(point)
        return _descend(descent, test, reduction, weight)
    finally:
        form.objective_weight = 1.0
        point.data[:] = descent.point.data
        form.evaluate(point)
        form.differentiate(point)


def _descend(descent: Descent, test: OptimalityTest, reduction: float, weight: Floats) -> Feasibility:
    monitor = descent.monitor

    def violation() -> float:
        return float(np.sqrt(descent.point.c**2 @ (1.0 / weight)))

    def weigh(tau: float) -> Stage:
        # The penalty has the size of the violation, so that the multipliers c / penalty are of order one.
        penalty = weight * max(largest(descent.point.c / weight), STATIONARY**2)
        descent.point.y[:] = descent.point.c / penalty
        descent.line_search.forget()
        return Stage(penalty, np.zeros(len(weight)), tau, DAMPING)

    lowest = violation()
    goal = reduction * lowest
    stage = weigh(FIRST_TAU * min(1.0, max(largest(descent.point.c), STATIONARY)))
    descent.point.mu[:] = stage.tau / descent.point.gap
    saddles = idle = 0
    while True:
        step = descent.step(stage, stage.tau)
        errors = test.measure(descent.point, stage)
        if step is not None:
            # Measured without the objective, no point may pass for optimal.
            judged = errors._replace(error=max(errors.violation, 1.0), is_acceptable=False)
            monitor.record(descent.point, judged, stage.tau, step._replace(kind=StepKind.FEASIBILITY))
        now = violation()
        if now <= goal or errors.violation <= monitor.settings.tol:
            return Feasibility.RESTORED
        idle = 0 if now < (1.0 - SLOWEST_FALL) * lowest else idle + 1
        lowest = lowest if idle else now
        size = min(1.0, errors.primal)
        floor = STATIONARY * size / STAGE_SOLVED
        error = max(errors.dual, errors.stage_primal / size, errors.stage_complementarity / size)
        stuck = step is None or idle >= PATIENCE
        if stage.tau > floor and (stuck or max(errors.dual, errors.stage_complementarity) <= STAGE_SOLVED * stage.tau):
            stage, idle = weigh(lower_tau(stage.tau, floor / 2)), 0
        elif stuck or error <= STATIONARY:
            if saddles == MOST_SADDLES or not leave_saddle(descent, stage):
                return Feasibility.STATIONARY if error <= LOOSELY_STATIONARY else Feasibility.STALLED
            saddles, idle = saddles + 1, 0
            stage = weigh(stage.tau)
