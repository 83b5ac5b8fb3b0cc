"""The staged method from several starts: the guess as it deserves, then more cautious ones."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from casppd.arrays import largest
from casppd.solver.staged.feasibility import Feasibility, reduce_violation
from casppd.solver.staged.run import StagedRun
from casppd.solver.staged.start import Start, cold_start, warm_start
from casppd.solver.state.form import Form
from casppd.solver.state.monitor import Monitor, StepReport
from casppd.solver.state.optimality import OptimalityTest
from casppd.solver.state.point import Point
from casppd.solver.state.status import Status, Stop

STRONG_PENALTY = 1e-11
PERTURBATIONS = (0.1, 1.0)  # relative, of the guess


def _starts(form: Form, monitor: Monitor, test: OptimalityTest) -> Iterator[Start | None]:
    yield warm_start(form, monitor, test)
    yield cold_start(form, monitor, form.guess)
    if form.m:
        yield cold_start(form, monitor, form.guess, STRONG_PENALTY)
    random = np.random.default_rng(0)
    for radius in PERTURBATIONS:
        noise = radius * random.uniform(-1.0, 1.0, form.n) * np.maximum(1.0, np.abs(form.guess))
        yield cold_start(form, monitor, form.guess + noise)


def solve_staged(form: Form, monitor: Monitor) -> Status:
    """Leaves the point to return in monitor.best."""
    test, acceptable = OptimalityTest(form), monitor.settings.acceptable_tol
    status = Status.INVALID_NUMBER
    infeasible: list[Point] = []
    for start in filter(None, _starts(form, monitor, test)):
        run = StagedRun(form, monitor, test, start)
        try:
            status = run.run(StepReport(kind="s" if monitor.history else " "))
        except Stop as stop:
            if stop.status is Status.USER_STOP:
                raise
            status = stop.status  # what earlier attempts have found still stands
            break
        if status is Status.SOLVED or (status is Status.DIVERGING and run.errors.primal <= acceptable):
            monitor.keep(run.descent.point, run.errors)
            return status
        if monitor.best_errors is not None and monitor.best_errors.error <= acceptable:
            return Status.STALLED
        if status is Status.INFEASIBLE:
            infeasible.append(run.descent.point)
    if not infeasible or any(record.violation <= acceptable for record in monitor.history):
        return Status.STALLED if status is Status.INFEASIBLE else status
    return _keep_least_violation(form, monitor, test, infeasible)


def _keep_least_violation(form: Form, monitor: Monitor, test: OptimalityTest, candidates: list[Point]) -> Status:
    """The rows' scaling has no say in which point violates the user's constraints least."""
    weight = form.units.row**2
    point = min(candidates, key=lambda candidate: float(candidate.c**2 @ (1.0 / weight)))
    outcome = Feasibility.STATIONARY
    with suppress(Stop):
        outcome = reduce_violation(form, monitor, test, point, 0.0, weight / largest(weight))
    monitor.keep(point, test.measure(point))
    return Status.STALLED if outcome is Feasibility.RESTORED else Status.INFEASIBLE
