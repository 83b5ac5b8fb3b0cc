"""Stages without the objective: they restore feasibility, or find the point of least violation."""

import enum
import math

import numpy as np

from casppd.arrays import Floats, largest
from casppd.solver.inner.barrier import final_tau, starting_tau
from casppd.solver.staged.curvature import MOST_SADDLES, leave_saddle, may_be_saddle
from casppd.solver.staged.descent import Descent
from casppd.solver.staged.progress import PATIENCE, SLIGHT_FALL, WINDOW
from casppd.solver.state.form import Form
from casppd.solver.state.monitor import Monitor, StepKind
from casppd.solver.state.optimality import CLEAR, OptimalityTest
from casppd.solver.state.point import Point, push_inside
from casppd.solver.state.stage import Stage
from casppd.solver.state.verdict import SAME_VIOLATION

PUSH_PER_VIOLATION = 1e-3
STATIONARY = 1e-7


class Feasibility(enum.IntEnum):
    RESTORED = enum.auto()
    STATIONARY = enum.auto()  # the violation is at a local minimum
    STALLED = enum.auto()
    CREEPING = enum.auto()


def reduce_violation(
    form: Form,
    monitor: Monitor,
    test: OptimalityTest,
    point: Point,
    reduction: float,
    may_pause: bool = True,
    weight: Floats | None = None,
) -> Feasibility:
    """Move `point` until |c / sqrt(weight)| has fallen by the factor `reduction`, or is stationary."""
    descent = Descent(form, monitor, point)
    form.objective_weight = 0.0
    try:
        _free_from_bounds(descent)
        phase = _Phase(descent, test, np.ones(form.m) if weight is None else weight / largest(weight))
        return phase.run(reduction, may_pause)
    finally:
        form.objective_weight = 1.0
        point.data[:] = descent.point.data
        form.evaluate(point)
        form.differentiate(point)


def _free_from_bounds(descent: Descent) -> None:
    """A jammed point is far closer to its bounds than the barrier would hold it, and steps free it only slowly."""
    form, point, trial = descent.form, descent.point, descent.trial
    trial.data[:] = point.data
    push_inside(form.bounds, trial.z, trial.gap, PUSH_PER_VIOLATION * min(1.0, largest(point.c)))
    if form.evaluate(trial) and form.differentiate(trial):
        descent.accept_trial()
    else:
        form.evaluate(point)
        form.differentiate(point)


class _Phase:
    def __init__(self, descent: Descent, test: OptimalityTest, weight: Floats) -> None:
        self._descent, self._test, self._weight = descent, test, weight
        point = descent.point
        tau = starting_tau(min(1.0, max(largest(point.c), STATIONARY)))
        # The damping is strong, since no objective holds a variable with one bound back.
        self._stage = Stage(np.empty(len(weight)), tau, 1.0 / (point.gap + 1.0))
        self._weigh()
        point.mu[:] = tau / point.gap
        descent.begin_stages(tau, True)

    def _violation(self) -> float:
        return float(np.sqrt(self._descent.point.c**2 @ (1.0 / self._weight)))

    def _weigh(self) -> None:
        """The penalty has the size of the violation, so that the multipliers c / penalty are of order one."""
        point, penalty = self._descent.point, self._stage.penalty
        penalty[:] = self._weight * max(largest(point.c / self._weight), STATIONARY**2)
        point.y[:] = point.c / penalty
        self._descent.line_search.forget()

    def run(self, reduction: float, may_pause: bool) -> Feasibility:
        descent, stage, monitor = self._descent, self._stage, self._descent.monitor
        lowest = before_window = self._violation()
        goal = reduction * lowest
        saddles = without_gain = in_window = 0
        while True:
            step = descent.step(stage, stage.tau)
            point = descent.point
            errors = self._test.measure(point, stage)
            if step is not None:
                # Measured without the objective, no point may pass for optimal.
                judged = errors._replace(error=max(errors.violation, 1.0), is_acceptable=False)
                monitor.record(point, judged, stage.tau, step._replace(kind=StepKind.FEASIBILITY))
            violation = self._violation()
            if violation <= goal or errors.violation <= monitor.settings.tol:
                return Feasibility.RESTORED

            without_gain += 1
            in_window += 1
            if violation < (1.0 - SLIGHT_FALL) * lowest:
                lowest, without_gain = violation, 0
            size = min(1.0, largest(point.c))
            residual = max(errors.scaled.complementarity, largest(point.c - stage.penalty * point.y))
            error = max(errors.scaled.dual, residual / size)
            if step is None or without_gain >= PATIENCE or error <= STATIONARY:
                may_leave = saddles < MOST_SADDLES and may_be_saddle(descent, stage, False)
                if not (may_leave and leave_saddle(descent, stage)):
                    return Feasibility.STATIONARY if error <= CLEAR else Feasibility.STALLED
                saddles += 1
                without_gain = 0
                self._weigh()
            elif violation < before_window / 2:
                before_window, in_window = violation, 0
                self._weigh()
            elif in_window >= WINDOW:
                if may_pause:
                    return Feasibility.CREEPING
                if math.isclose(violation, before_window, rel_tol=SAME_VIOLATION):
                    return Feasibility.STALLED
                before_window, in_window = violation, 0
            descent.barrier.prepare(error, errors.scaled.stage_error, final_tau(0.0, STATIONARY, size / 2))
